// The group as a wheel: you at the hub, each spoke as thick as what that member holds for you.

const HUB = { x: 220, y: 170 };
const RIM = { x: 165, y: 112 };
const BUSY_BYTES_PER_S = 32_768; // above what votes alone amount to
const LABELLED = 12;

function mark(member) {
  if (member.state === "evicted") return "✕";
  return /\d{1,2}$/.exec(member.name)?.[0] ?? [...member.name][0].toUpperCase();
}

function disc(x, y, r, text) {
  return [
    svg("circle", { class: "halo", cx: x, cy: y, r }),
    svg("circle", { class: "body", cx: x, cy: y, r }),
    svg("text", { class: "mark", x, y }, text),
  ];
}

function spoke(seen, member, angle, count, most) {
  const x = HUB.x + RIM.x * Math.cos(angle);
  const y = HUB.y + RIM.y * Math.sin(angle);
  const r = count > LABELLED ? 14 : 22;
  const line = { x1: HUB.x, y1: HUB.y, x2: x, y2: y };
  const top = y < HUB.y - 1 ? y - r - 20 : y + r + 15;
  const holds = size(member.holds_for_me);
  const name = member.name.length > 12 ? `${member.name.slice(0, 11)}…` : member.name;
  const width = 1.5 + Math.round(((r / 3) * member.holds_for_me) / most);
  return svg(
    "g",
    { ...coloured(seen, member.name, member.state), "data-name": member.name },
    svg("title", {}, `${member.name} is ${member.state}, and holds ${holds} for you`),
    svg("line", { class: "spoke", ...line, "stroke-width": width }),
    svg("line", { class: "flow", ...line }),
    disc(x, y, r, mark(member)),
    count <= LABELLED && [
      svg("text", { x, y: top }, name),
      svg("text", { class: "soft", x, y: top + 15 }, member.state === "active" ? holds : member.state),
    ],
  );
}

function drawMap(seen, rates) {
  const others = seen.members.filter((one) => one.name !== seen.member);
  const me = seen.members.find((one) => one.name === seen.member);
  const most = Math.max(1, ...others.map((one) => one.holds_for_me));
  const angle = (place) => (2 * Math.PI * (place + 0.5)) / others.length - Math.PI / 2;
  const hub = { ...coloured(seen, seen.member, me?.state), "data-name": seen.member };
  show(
    "map",
    svg("ellipse", { class: "orbit", cx: HUB.x, cy: HUB.y, rx: RIM.x, ry: RIM.y }),
    others.map((one, place) => spoke(seen, one, angle(place), others.length, most)),
    svg("g", hub, disc(HUB.x, HUB.y, 32, "you")),
  );
  for (const group of byId("map").querySelectorAll("g")) {
    const { sent = 0, received = 0 } = rates.get(group.dataset.name) ?? {};
    group.classList.toggle("busy", sent + received > BUSY_BYTES_PER_S);
    group.classList.toggle("inward", received > sent);
    const last = seen.entries.at(-1);
    group.classList.toggle("speaking", last?.sender === group.dataset.name && !last.timed_out);
  }
}
