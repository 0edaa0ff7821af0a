// The dashboard's building blocks.

const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS(byId("map").namespaceURI, tag), attributes, children);

// Redraws only what would look different, so that a selection or an animation is left alone.
const drawn = new Map();
function show(id, ...children) {
  const nodes = [...html("div", {}, ...children).childNodes];
  const look = nodes.map((node) => node.outerHTML ?? node.data).join("");
  if (drawn.get(id) === look) return;
  drawn.set(id, look);
  byId(id).replaceChildren(...nodes);
}

// Each member keeps one colour across the page. Red and amber are left for trouble.
function coloured(seen, name, classes = "") {
  const place = Math.max(0, seen.members.findIndex((one) => one.name === name));
  const hue = 125 + Math.round(((place * 0.618 + 0.2) % 1) * 220);
  return { class: `own ${classes}`, "--hue": hue };
}

const isPresent = (member) => member?.state === "active" || member?.state === "recovering";
