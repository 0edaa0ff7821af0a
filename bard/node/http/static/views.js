// One function for each part of the page. `seen` is the node's dashboard.json.

const CODES_SHOWN = 5;
const SAMPLES = 60;

const HEADLINES = {
  safe: ["good", "Your backups are ", "safe."],
  empty: ["cool", "Ready for your ", "first backup."],
  "at-risk": ["warn", "Your backups are ", "at risk."],
  unavailable: ["bad", "Some backups are ", "unavailable."],
  lost: ["bad", "Some backups are ", "lost."],
};

// The node judges; the reasons for any other verdict are first in `attention`.
function detailOf({ verdict, backups }) {
  if (verdict === "empty") return "Run `bard backup PATH`, and watch it spread.";
  if (verdict !== "safe") return "";
  return `They can lose any ${plural(backups.tolerates, "more member")}, and still restore every byte.`;
}

function drawHero(seen) {
  const [tone, start, end] = HEADLINES[seen.verdict];
  const fact = (value, label) => html("div", {}, html("b", {}, value), soft(label));
  const last = seen.backups.last_good;
  document.title = `${seen.attention.length ? "(!) " : ""}${seen.member} · bard`;
  show("who", `${seen.member} · group ${seen.group.slice(0, 8)}`);
  show("verdict", html("h1", { class: tone, "data-verdict": seen.verdict }, start, html("em", {}, end)), html("p", {}, sentence(detailOf(seen))));
  show(
    "facts",
    fact(size(seen.backups.bytes), `in ${plural(seen.backups.objects, "object")}`),
    fact(`${seen.members.filter(isPresent).length} of ${seen.members.length}`, "members present"),
    last && fact(ago(last.age_ms), "last complete backup"),
  );
  show("attention", seen.attention.map((text) => html("li", {}, sentence(text))));
}

function drawProofs(seen) {
  const card = (proof) => {
    const basis = `Kind: ${proof.kind}, at log entry ${number(proof.height)}.`;
    const advice = "`bard evidence export` gives a proof that anyone can check.";
    return html(
      "div",
      { class: "card proof" },
      html("span", { class: "stamp" }, "Caught"),
      html("div", {}, html("p", {}, proof.text), soft(sentence(`${basis} ${advice}`))),
    );
  };
  show("proofs", seen.evidence.map(card));
}

function drawLog(seen, before) {
  const tile = (entry) => {
    const kinds = [...new Set(entry.commands.map((one) => one.kind))].join(", ");
    const what = entry.rescue ? "rescue" : entry.timed_out ? "timed out" : kinds || "heartbeat";
    const look = entry.timed_out ? "missed" : kinds ? "work" : "";
    return html(
      "li",
      { ...coloured(seen, entry.sender, look), title: `${what}\n${entry.hash}` },
      html("b", {}, number(entry.height)),
      html("span", {}, entry.sender),
      html("small", {}, what),
    );
  };
  const state = seen.log.stalled ? pill("warn", "stalled") : !seen.log.in_step && pill("cool", "catching up");
  show("height", state, ` ${number(seen.height)} agreed so far`);
  show("log", [...seen.entries].reverse().map(tile));
  if (before && before.height !== seen.height) byId("log").firstChild?.classList.add("new");
}

function table(headings, rows) {
  // A phone has no room for the third column.
  const row = (tag) => (cells) =>
    html("tr", {}, cells.map((cell, place) => html(tag, place === 2 ? { class: "extra" } : {}, cell)));
  return html("table", {}, html("thead", {}, row("th")(headings)), html("tbody", {}, rows.map(row("td"))));
}

function drawMembers(seen) {
  const routes = new Map(Object.entries(seen.routes));
  const cells = (one) => {
    const isMe = one.name === seen.member;
    const route = routes.get(one.name) ?? "";
    const notes = [isMe && "you", one.note, route.startsWith("via") && route, one.slow_path && "slow path"];
    const who = [
      html("b", coloured(seen, one.name, "name"), one.name),
      html("span", { class: `pill ${one.state}`, "data-member": one.name }, one.state),
      " ",
      html("small", {}, notes.filter(Boolean).join(" · ")),
    ];
    return [who, ...[one.holds_for_me, one.held_by_me, one.debt].map((bytes) => (bytes ? size(bytes) : "–"))];
  };
  show("strength", seen.f ? `up to ${seen.f} may be broken or malicious` : "withstands crashes, but no malice");
  show("members", table(["Member", "Holds for you", "You hold", "Debt"], seen.members.map(cells)));
}

function drawSpace(seen) {
  const gauge = (label, { used, limit }, tone) => {
    const part = used ? Math.min(100, Math.max(1.5, (100 * used) / Math.max(1, limit))) : 0;
    return html(
      "div",
      { class: `gauge ${tone}` },
      html("div", { class: "spread" }, label, soft(`${size(used)} of ${size(limit)}`)),
      html("div", { class: "bar" }, html("div", { "--part": `${part}%` })),
    );
  };
  const isTight = seen.quota.used > 0.9 * seen.quota.limit;
  const held = seen.quota.held_back ? ` (${size(seen.quota.held_back)} in the trash)` : "";
  show("space", gauge(`Your quota${held}`, seen.quota, isTight ? "warn" : "good"), gauge("Disk you lend", seen.lent, "cool"));
}

function drawTraffic(seen, history) {
  const peak = Math.max(16_384, ...history.flatMap((one) => [one.sent, one.received]));
  const left = SAMPLES - history.length;
  const curve = (way, tone) => {
    const points = history.map((one, place) => `${left + place},${40 - (38 * one[way]) / peak}`);
    return svg("polyline", { class: tone, points: [`${left},41`, ...points, `${SAMPLES},41`].join(" ") });
  };
  const figure = (way, tone, arrow) => {
    const total = Object.values(seen.traffic).reduce((sum, one) => sum + one[way], 0);
    const rate = html("span", { class: `rate ${tone}` }, `${arrow} ${size(history.at(-1)?.[way] ?? 0)}/s`);
    return html("div", {}, rate, soft(`${size(total)} ${way}`));
  };
  const frame = { class: "chart", viewBox: `0 0 ${SAMPLES - 1} 40`, preserveAspectRatio: "none", "aria-hidden": true };
  show(
    "traffic",
    svg("svg", frame, curve("sent", "good"), curve("received", "cool")),
    html("div", { class: "spread" }, figure("sent", "good", "↑"), figure("received", "cool", "↓")),
  );
}

function drawSnapshots(seen) {
  const cells = (one) => {
    const id = html("code", {}, one.id.slice(0, 8));
    if (!one.paths) return [[id, soft("not read from the group yet")], "", "", ""];
    const paths = one.paths.join(", ") + (one.more_paths ? ` and ${one.more_paths} more` : "");
    const gaps = one.unreadable > 0 && pill("warn", `${number(one.unreadable)} unreadable`);
    const what = [html("b", {}, paths || "/"), soft(id, ` from ${one.host} `, gaps)];
    return [what, ago(seen.now_ms - one.time_ms), number(one.files), size(one.bytes)];
  };
  const { count, latest } = seen.snapshots;
  show("count", plural(count, "snapshot"));
  show("snapshots", count ? table(["Snapshot", "Made", "Files", "Size"], latest.map(cells)) : soft("None yet."));
}

const TONES = { ok: "good", finished: "cool", running: "cool", failed: "bad" };

function drawSources(seen) {
  const since = (time) => (time ? ago(seen.now_ms - Date.parse(time)) : "never");
  const until = (time) => {
    const waitMs = Date.parse(time) - seen.now_ms;
    return waitMs < 60_000 ? "soon" : `in ${ago(waitMs).replace(" ago", "")}`;
  };
  const row = (title, detail, state) =>
    html("div", { class: "spread item" }, html("div", {}, html("b", {}, title), soft(detail)), state && pill(TONES[state] ?? "warn", state));
  const sources = seen.backups.sources.map((one) =>
    row(one.paths.slice(0, 4).join(", "), `on ${one.host} · last complete ${since(one.last_complete)}`, one.state),
  );
  const jobs = seen.schedules.flatMap(({ name, jobs }) =>
    jobs.map((job) => row(`${name}: ${job.kind}`, `last ${since(job.last)} · next ${until(job.next)}`, job.outcome)),
  );
  show("sources", sources.length ? sources : soft("None yet."));
  show("schedules", jobs.length ? jobs : soft(sentence("None. `bard schedule add NAME PATH --every 1h` makes one.")));
}

function drawShards(seen) {
  const tile = (name) => {
    const member = seen.members.find((one) => one.name === name);
    return html("span", { ...coloured(seen, name, isPresent(member) ? "" : "out"), title: member?.state ?? "left" }, name);
  };
  const row = ({ k, holders, objects, bytes, tolerates }) => {
    const tone = tolerates < 0 ? "bad" : tolerates < seen.backups.parity ? "warn" : "good";
    const margin = pill(tone, tolerates < 0 ? "out of reach" : `can lose ${tolerates}`);
    return html(
      "div",
      { class: "code" },
      html("div", { class: "spread" }, `${plural(objects, "object")}, ${size(bytes)}`, margin),
      html("div", { class: "tiles" }, holders.map(tile)),
      soft(`Any ${plural(k, "different shard")} will do to restore.`),
    );
  };
  const { codes } = seen.backups;
  show(
    "shards",
    codes.slice(0, CODES_SHOWN).map(row),
    codes.length > CODES_SHOWN && soft("These are the weakest. The rest can lose at least as many."),
    !codes.length && soft("Each object is coded into shards, one for every other member."),
  );
}
