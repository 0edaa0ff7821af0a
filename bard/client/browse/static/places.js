// The three things that the list can hold: a folder, what a search found, and what changed.

const PAGE_ROWS = 200;
const KEPT_PAGES = 50;
const COLUMNS = { name: "Name", size: "Size", time: "Changed" };
const CHANGES = {
  added: ["good", "added"], removed: ["bad", "removed"], modified: ["cool", "changed"],
  type: ["warn", "new type"], metadata: ["plain", "metadata"],
};
const sorting = { order: "name", reverse: 0 };

const note = (tone, text) => byId("notes").append(html("p", { class: tone }, sentence(text)));
const setBusy = (isBusy) => document.querySelector("main").classList.toggle("busy", isBusy);

function setBlank(title, ...children) {
  byId("blank").hidden = !title;
  put("blank", html("h2", {}, title), ...children);
}

const showPlace = latestOnly((error) => {
  setBusy(false);
  note("bad", error.message);
});

function cells(row, name, where, label) {
  const when = moment(row.time_ms);
  return [
    html("span", { class: "line" }, iconOf(row), html("span", { class: "name cut", title: row.path }, name), label,
      html("span", { class: "where soft cut", "data-when": when }, where)),
    html("span", { class: "soft" }, sizeOf(row)),
    html("span", { class: "soft when" }, when),
  ];
}

function drawColumns(canSort) {
  put("columns", Object.entries(COLUMNS).map(([order, title]) => {
    if (!canSort) return html("span", { class: order === "time" ? "when" : "" }, title);
    const isUsed = sorting.order === order, arrow = isUsed && (sorting.reverse ? " ↓" : " ↑");
    return on(html("button", { type: "button", "aria-pressed": isUsed }, title, arrow), "click", () => {
      Object.assign(sorting, { order, reverse: Number(isUsed ? !sorting.reverse : order !== "name") });
      render();
      byId("list").focus();
    });
  }));
}

function drawCrumbs(snapshot, folder, path) {
  const keys = folder ? folder.split("/") : [], names = path.split("/");
  const top = html("a", { href: link({ snapshot, folder: "" }), "aria-label": "The top of the snapshot" }, keys.length ? icon("top") : "All files");
  const crumb = (_, at) => [html("span", {}, "/"), html("a", { href: link({ snapshot, folder: keys.slice(0, at + 1).join("/") }) }, names[at])];
  put("title", html("nav", { id: "crumbs", "aria-label": "Path" }, top, keys.flatMap(crumb)));
  byId("crumbs").scrollLeft = byId("crumbs").scrollWidth;
}

const plainPath = (key) => key.replace(/(%[0-9A-F]{2})+/g, (run) =>
  new TextDecoder().decode(Uint8Array.from(run.slice(1).split("%"), (pair) => parseInt(pair, 16))));

// `from` is the entry to put the cursor on.
async function drawFolder({ snapshot, folder }, from, signal) {
  const query = { snapshot, path: folder, ...sorting, count: PAGE_ROWS }, pages = new Map();
  const old = predecessorOf(snapshot);
  let first;
  try {
    first = await ask("folder", { ...query, at: from }, signal);
  } catch (error) {
    signal.throwIfAborted();
    drawCrumbs(snapshot, folder, plainPath(folder));
    for (const id of ["actions", "columns", "status"]) put(id);
    resetList({});
    setBusy(false);
    const way = button({ href: link({ snapshot }) }, "See what it holds");
    return setBlank(error.isAbsent ? "Not in this snapshot" : "Cannot be read", remark(sentence(error.message)), error.isAbsent && way);
  }
  pages.set(0, first.rows);

  function rowAt(at) {
    const page = Math.floor(at / PAGE_ROWS);
    if (!pages.has(page) && !signal.aborted) {
      pages.set(page, []);
      if (pages.size > KEPT_PAGES) pages.delete(pages.keys().next().value);
      ask("folder", { ...query, start: page * PAGE_ROWS }, signal).then(
        ({ rows }) => (pages.set(page, rows), drawList()),
        (error) => signal.aborted || put("notes", html("p", { class: "bad" }, sentence(error.message))));
    }
    return pages.get(page)?.[at % PAGE_ROWS];
  }

  put("actions",
    old && button({ href: link({ snapshot, folder, old: old.id }) }, icon("changes"), "Changes"),
    button({ id: "zip", href: downloadOf(snapshot, folder), download: "", title: "Download this folder, to open anywhere" }, icon("save"), "zip"),
    button({ id: "tar", href: downloadOf(snapshot, folder, "tar"), download: "", title: "Download this folder with owners, hard links and exact names" }, icon("save"), "tar"));
  drawCrumbs(snapshot, folder, first.path);
  drawColumns(first.is_sorted);
  resetList({
    count: first.total,
    rowAt,
    draw: (row) => cells(row, nameOf(row.path), row.target && `→ ${row.target}`),
    linkOf: (row) => link(row.type === "dir" ? { snapshot, folder: row.key } : { snapshot, folder, file: row.key }),
  });
  moveCursor(first.at, { centres: true });
  const { gaps, time_ms } = snapshotBy(snapshot) ?? {};
  put("status", `${plural(first.total, "item")} · as of ${moment(time_ms)}`);
  if (gaps) note("warn", `This backup could not read ${plural(gaps, "path")}, so something may be missing here.`);
  if (first.loss) note("bad", `Some entries of this folder cannot be read. ${first.loss}`);
  else if (!first.total) setBlank("This folder is empty");
  setBusy(false);
}

// Fills the list as the rows of a long answer arrive. Returns how many there were.
async function drawSeries(route, query, signal, draw, summary) {
  const found = [];
  let done = 0, isCut = false, hasWarned = false;
  drawColumns(false);
  put("status");
  const linkOf = (row) => linkWith({ file: row.key, version: row.snapshot });
  resetList({ hasPaths: true, rowAt: (at) => found[at], draw, linkOf });
  for await (const rows of askSeries(route, query, signal)) {
    for (const row of rows) {
      if (row.key) found.push(row);
      if (row.warning && !hasWarned) note("warn", (hasWarned = row.warning));
      done = row.done ?? done;
      isCut ||= row.is_cut;
    }
    list.count = found.length;
    drawList();
    put("status", `${summary(found)} so far`, done > 0 && ` · ${Math.floor(done * 100)}%`);
  }
  put("status", isCut ? `Only the first ${number(found.length)} are shown` : summary(found));
  setBusy(false);
  return found.length;
}

function marked(name, words) {
  const at = name.toLowerCase().indexOf(words.toLowerCase()), end = at + words.length;
  return at < 0 ? name : [name.slice(0, at), html("mark", {}, name.slice(at, end)), name.slice(end)];
}

const backToFiles = () => button({ href: link({ snapshot: here().snapshot, folder: here().folder }) }, "Back to files");

async function drawSearch({ words }, _, signal) {
  put("title", html("h2", { class: "cut" }, `“${words}” in ${plural(snapshots.length, "snapshot")}`));
  put("actions", backToFiles());
  const hasHosts = new Set(snapshots.map((one) => one.host)).size > 1;
  const where = (row) => [hasHosts && snapshotBy(row.snapshot)?.host, parentOf(row.path)].filter(Boolean).join(" · ");
  const draw = (row) => cells(row, marked(nameOf(row.path), words), where(row), row.is_gone && pill("bad", "deleted"));
  if (!(await drawSeries("search", { words }, signal, draw, (found) => `${number(found.length)} found`))) {
    setBlank("No name matches", remark(sentence("Try a shorter part of it, or a pattern such as `*2024*.jpg`.")));
  }
}

async function drawChanges({ snapshot, old }, _, signal) {
  const choice = html("select", { id: "old", "aria-label": "The snapshot to compare with" }, snapshotOptions(old));
  put("title", html("h2", { class: "since" }, "Changes since"), on(choice, "change", () => go(linkWith({ old: choice.value, file: null, version: null }))));
  put("actions", backToFiles());
  const draw = (row) => cells(row, nameOf(row.path), parentOf(row.path), pill(...CHANGES[row.change]));
  const summary = (found) => Object.entries(CHANGES)
    .map(([kind, [, word]]) => [found.filter((row) => row.change === kind).length, word])
    .filter(([count]) => count).map(([count, word]) => `${number(count)} ${word}`).join(" · ") || "No changes";
  if ([snapshot, old].some((id) => snapshotBy(id)?.gaps)) note("warn", "One of these backups is incomplete. What it could not read is missing from it.");
  if (!(await drawSeries("changes", { snapshot, old }, signal, draw, summary))) setBlank("Nothing changed");
}
