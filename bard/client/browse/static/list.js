// A list of any length. Only the rows in view exist in the document.

const MOST_PIXELS = 8e6; // a browser refuses a much taller element, so a longer list is scaled
const PHONE = matchMedia("(max-width: 720px)");
const list = { hasPaths: false, count: 0, cursor: 0, rowAt: () => undefined, draw: () => [], linkOf: () => "" };
const rowPixels = () => parseFloat(getComputedStyle(byId("list")).getPropertyValue("--row"));

// How many pixels of rows pass for each pixel that is scrolled.
function scrollScale() {
  const whole = list.count * rowPixels(), visible = byId("list").clientHeight;
  return whole > MOST_PIXELS ? (whole - visible) / (MOST_PIXELS - visible) : 1;
}

function drawRow(at, chosen) {
  const row = list.rowAt(at);
  const attributes = { id: `row-${at}`, role: "option", "aria-selected": at === list.cursor, "aria-posinset": at + 1, "aria-setsize": list.count };
  if (row === undefined) return html("div", { ...attributes, class: "row waiting" });
  if (row === null) return html("div", { ...attributes, class: "row soft" }, "This entry cannot be read.");
  const isChosen = row.key === chosen.file && (!chosen.words || at === list.cursor);
  const state = { class: `row ${isChosen ? "chosen" : ""}`, href: list.linkOf(row), tabindex: -1, "data-at": at };
  return html("a", { ...attributes, ...state }, list.draw(row));
}

function drawList() {
  byId("list").classList.toggle("tall", list.hasPaths || PHONE.matches);
  const height = rowPixels(), chosen = here();
  byId("sheet").style.height = `${Math.min(list.count * height, MOST_PIXELS)}px`;
  const { scrollTop, clientHeight } = byId("list"), top = scrollTop * scrollScale();
  const first = Math.max(0, Math.floor(top / height) - 6);
  const end = Math.min(list.count, Math.ceil((top + clientHeight) / height) + 6);
  byId("rows").style.top = `${scrollTop + first * height - top}px`;
  // A row that looks the same stays, so that a press or a touch on it is not lost.
  const wanted = Array.from({ length: Math.max(0, end - first) }, (_, at) => {
    const fresh = drawRow(first + at, chosen), old = byId(fresh.id);
    return old?.isEqualNode(fresh) ? old : fresh;
  });
  for (const old of [...byId("rows").children]) if (!wanted.includes(old)) old.remove();
  wanted.forEach((row, at) => row.isConnected || byId("rows").insertBefore(row, byId("rows").children[at] ?? null));
  byId("list").setAttribute("aria-activedescendant", `row-${list.cursor}`);
}

function moveCursor(to, { centres = false } = {}) {
  list.cursor = Math.max(0, Math.min(to, list.count - 1));
  const box = byId("list"), height = rowPixels(), scale = scrollScale();
  const top = list.cursor * height, lowest = top + height - box.clientHeight;
  if (centres && lowest > 0) box.scrollTop = (top + lowest) / 2 / scale;
  else if (top < box.scrollTop * scale) box.scrollTop = Math.floor(top / scale);
  else if (lowest > box.scrollTop * scale) box.scrollTop = Math.ceil(lowest / scale);
  drawList();
}

function resetList(source) {
  Object.assign(list, { count: 0, cursor: 0, hasPaths: false }, source);
  byId("list").scrollTop = 0;
  drawList();
}

on(byId("list"), "scroll", drawList);
new ResizeObserver(drawList).observe(byId("list"));
