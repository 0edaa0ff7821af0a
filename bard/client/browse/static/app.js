// The snapshots, the keys, and drawing the page from its address.

const TYPING_MS = 250;
let snapshots = []; // newest first
let shown = {}; // what `render` drew last

const snapshotBy = (id) => snapshots.find((one) => one.id === id);
const sourcesOf = (one) => one.sources.map(({ path }) => nameOf(path) || "/").join(", ");
const seriesOf = (one) => JSON.stringify([one?.host, one?.sources]);
const isWithin = (key, folder) => !folder || `${key}/`.startsWith(`${folder}/`);
const mayHold = (one, key) => one.sources?.some((source) => isWithin(key, source.key) || isWithin(source.key, key));

function predecessorOf(id) {
  const older = snapshots.slice(snapshots.indexOf(snapshotBy(id)) + 1).filter((one) => !one.error);
  return older.find((one) => seriesOf(one) === seriesOf(snapshotBy(id))) ?? older[0];
}

// The deepest folder that holds all that was backed up, as far as the paths tell.
async function startOf(snapshot) {
  const [first = "", ...others] = snapshotBy(snapshot)?.sources?.map(({ key }) => key) ?? [];
  let folder = first;
  while (!others.every((key) => isWithin(key, folder))) folder = parentOf(folder);
  const entry = await ask("entry", { snapshot, path: folder }).catch(() => null);
  return entry?.type === "dir" ? folder : parentOf(folder);
}

// The same place in another snapshot, if it can be there.
function linkTo(one) {
  const { folder, file, old, words } = here();
  if (old && !words) return link({ snapshot: one.id, old: predecessorOf(one.id)?.id });
  return link(mayHold(one, folder ?? "") ? { snapshot: one.id, folder, file: words ? null : file } : { snapshot: one.id });
}

function snapshotOptions(chosen) {
  return snapshots.map((one) => html("option", { value: one.id, ...(one.id === chosen && { selected: "" }) },
    one.error ? `${one.id.slice(0, 8)} cannot be read` : `${moment(one.time_ms)} · ${sourcesOf(one)} · ${one.host}`));
}

function drawTimeline() {
  const days = { [day(Date.now())]: "Today", [day(Date.now() - 86_400_000)]: "Yesterday" };
  let last;
  put("timeline", snapshots.flatMap((one) => {
    const attributes = { href: link({ snapshot: one.id }), "data-snapshot": one.id, tabindex: -1 };
    if (one.error) return html("a", { ...attributes, title: one.error }, html("code", {}, one.id.slice(0, 8)), " ", pill("bad", "unreadable"));
    const date = day(one.time_ms), heading = date !== last && html("h3", {}, days[date] ?? date);
    last = date;
    const title = [`Snapshot ${one.id.slice(0, 8)}`, ...one.sources.map(({ path }) => path || "/")].join("\n");
    return [heading, html("a", { ...attributes, title },
      html("div", { class: "line" }, html("b", {}, clock(one.time_ms)), html("span", { class: "cut" }, sourcesOf(one))),
      html("div", { class: "soft cut" }, `${one.host} · ${plural(one.files, "file")} · ${size(one.size)}`),
      one.gaps > 0 && pill("warn", "incomplete"), one.tags.length > 0 && html("div", { class: "soft cut" }, one.tags.map((tag) => `#${tag}`).join(" ")))];
  }));
  put("choice", snapshotOptions(here().snapshot));
}

function markSnapshot(id) {
  byId("choice").value = id;
  for (const item of byId("timeline").querySelectorAll("a")) {
    const isCurrent = item.dataset.snapshot === id;
    item.tabIndex = isCurrent ? 0 : -1;
    if (isCurrent) item.setAttribute("aria-current", true), item.scrollIntoView({ block: "nearest" });
    else item.removeAttribute("aria-current");
  }
}

async function render() {
  const state = here(), { hash } = location, before = shown;
  if (!snapshots.length) return setBlank("No snapshots yet", remark(sentence("Make one with `bard backup PATH`.")));
  if (!state.snapshot || state.folder === undefined) {
    const snapshot = state.snapshot ?? snapshots[0].id, folder = await startOf(snapshot);
    if (location.hash === hash) go(linkWith({ snapshot, folder }), { replaces: true });
    return;
  }
  const place = JSON.stringify(state.words ?? [state.snapshot, state.old ?? [state.folder, sorting]]);
  const detail = state.file === undefined ? "" : JSON.stringify([place, state.file, state.version]);
  shown = { place, detail, folder: state.folder };
  if (state.words || document.activeElement !== byId("words")) {
    if (byId("words").value.trim() !== (state.words ?? "")) byId("words").value = state.words ?? "";
  }
  if (place !== before.place) {
    markSnapshot(state.snapshot);
    put("notes");
    setBlank("");
    setBusy(true);
    const cameFrom = before.folder && parentOf(before.folder) === state.folder ? before.folder : "";
    const draw = state.words ? drawSearch : state.old ? drawChanges : drawFolder;
    showPlace((signal) => draw(state, nameOf(state.file ?? cameFrom), signal));
  } else drawList();
  if (byId("detail").hidden) put("detail");
  byId("detail").hidden = !detail;
  if (detail !== before.detail) showDetail((signal) => detail && drawDetail(state, signal));
}

async function loadSnapshots() {
  let warning;
  try {
    const answer = await ask("snapshots", {}), isNew = JSON.stringify(answer.snapshots) !== JSON.stringify(snapshots);
    ({ snapshots, warning } = answer);
    byId("past").hidden = answer.as_of_ms === null;
    put("past", `The backups as they stood on ${moment(answer.as_of_ms)}, deleted ones included.`);
    if (isNew) drawTimeline(), markSnapshot(here().snapshot);
    render();
  } catch (error) {
    warning = error.message;
  }
  byId("doubt").hidden = !warning;
  put("doubt", sentence(warning));
}

function step(by) {
  moveCursor(list.cursor + by);
  const row = list.rowAt(list.cursor), { file, words, old } = here();
  if (file !== undefined && row && (row.type !== "dir" || words || old)) go(list.linkOf(row), { replaces: true });
  byId("list").focus();
}

function openRow() {
  const row = list.rowAt(list.cursor);
  if (row) go(list.linkOf(row));
}

function goUp() {
  const { snapshot, folder, words, old } = here();
  if (words || old || folder) go(link({ snapshot, folder: words || old ? folder : parentOf(folder) }));
}

function travel(by) {
  const current = snapshotBy(here().snapshot), at = snapshots.indexOf(current);
  const others = by > 0 ? snapshots.slice(at + 1) : snapshots.slice(0, at).reverse();
  const next = others.find((one) => one.host === current?.host && mayHold(one, here().folder)) ?? others[0];
  if (next) go(linkTo(next));
}

function compare() {
  const { snapshot, folder, old } = here(), before = predecessorOf(snapshot);
  if (old) goUp();
  else if (before) go(link({ snapshot, folder, old: before.id }));
}

function download() {
  const row = list.rowAt(list.cursor), { file, snapshot, version } = here();
  const save = (id, key) => button({ href: downloadOf(id ?? snapshot, key), download: "" }).click();
  if (file !== undefined) byId("save") && save(version, file);
  else if (row && hasContent(row)) save(row.snapshot, row.key);
}

const pageRows = () => Math.max(1, Math.floor(byId("list").clientHeight / rowPixels()) - 1);
const KEYS = {
  ArrowDown: () => step(1), j: () => step(1), ArrowUp: () => step(-1), k: () => step(-1),
  PageDown: () => step(pageRows()), PageUp: () => step(-pageRows()),
  End: () => step(list.count), Home: () => step(-list.count),
  Enter: openRow, ArrowRight: openRow, Backspace: goUp, ArrowLeft: goUp,
  "[": () => travel(1), "]": () => travel(-1),
  "/": () => (byId("words").focus(), byId("words").select()),
  "?": () => byId("keys").showModal(),
  c: compare,
  d: download,
  Escape: () => (here().file !== undefined ? closeDetail() : (here().words || here().old) && goUp()),
};

let typing;
function search() {
  clearTimeout(typing);
  const words = byId("words").value.trim(), { snapshot, folder, words: before } = here();
  if (words !== (before ?? "")) go(link({ snapshot, folder, words: words || null }), { replaces: Boolean(before) });
}

on(byId("words"), "input", () => {
  clearTimeout(typing);
  typing = setTimeout(search, TYPING_MS);
});

on(byId("words"), "keydown", (event) => {
  if (event.isComposing || !["Enter", "ArrowDown", "Escape"].includes(event.key)) return;
  event.preventDefault();
  if (event.key === "Escape") byId("words").value = "";
  search();
  byId("list").focus();
});

on(document, "keydown", (event) => {
  const { target, key } = event, isChord = event.metaKey || (key.length > 1 ? event.ctrlKey || event.altKey : event.ctrlKey && !event.altKey);
  if (isChord || !Object.hasOwn(KEYS, key) || byId("keys").open || target.matches("input, select")) return;
  if (key === "Enter" && target.matches("a:not(.row), button")) return;
  if (target.matches("pre") && key.length > 1 && key !== "Escape") return;
  event.preventDefault();
  KEYS[key]();
});

on(document, "click", (event) => {
  const anchor = event.target.closest("a[href^='#']");
  if (!anchor || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  const { at, snapshot, replaces } = anchor.dataset;
  if (at) list.cursor = Number(at);
  go(snapshot ? linkTo(snapshotBy(snapshot)) : anchor.getAttribute("href"), { replaces: replaces !== undefined });
  byId("list").focus({ preventScroll: true });
});

on(byId("choice"), "change", () => go(linkTo(snapshotBy(byId("choice").value))));
on(byId("help"), "click", KEYS["?"]);
on(byId("keys"), "click", () => byId("keys").close());
on(window, "popstate", render);
on(window, "focus", loadSnapshots);
byId("finder").prepend(icon("search"));
byId("list").focus();
loadSnapshots();
