// The chosen file: its preview, its download and its versions.

const TYPES = { fifo: "A named pipe", socket: "A socket", chardev: "A device", blockdev: "A device" };
const SETTLE_MS = 120; // so that running down a list fetches nothing
const remark = (...children) => html("p", {}, ...children);
const showDetail = latestOnly((error) => put("versions", soft(sentence(error.message))));

async function drawDetail(state, signal) {
  const snapshot = state.version ?? state.snapshot, query = { snapshot, path: state.file };
  let row, failure;
  try {
    row = await ask("entry", query, signal);
  } catch (error) {
    signal.throwIfAborted();
    failure = error;
  }
  const close = html("button", { class: "round", type: "button", "aria-label": "Close" }, icon("close"));
  const facts = row && [sizeOf(row), `changed ${moment(row.time_ms)}`].filter(Boolean).join(" · ");
  const name = row ? nameOf(row.path) : failure.isAbsent ? "Not in this snapshot" : "Cannot be read";
  const isElsewhere = state.words || state.old || snapshot !== state.snapshot;
  const inFolder = row?.type === "dir" ? { folder: state.file } : { folder: parentOf(state.file), file: state.file };
  put(
    "detail",
    html("div", { class: "head" }, html("div", {}, html("h2", {}, name), soft(facts)), on(close, "click", closeDetail)),
    html("div", { id: "preview" }, remark(row ? "…" : sentence(failure.message))),
    row?.is_unstable && html("p", { class: "banner warn" }, "It kept changing while it was saved."),
    row && html("div", { class: "buttons" },
      hasContent(row) && button({ id: "save", class: "button main", href: downloadOf(snapshot, state.file), download: "" }, icon("save"), "Download"),
      isElsewhere && button({ id: "reveal", href: link({ snapshot, ...inFolder }) }, "Show in folder")),
    html("div", { id: "versions" }),
    row && soft(html("code", {}, row.mode), ` ${row.owner} · snapshot `, html("code", {}, snapshot.slice(0, 8))),
  );
  await new Promise((resolve) => setTimeout(resolve, SETTLE_MS));
  signal.throwIfAborted();
  if (row) drawPreview(row, query, signal);
  const { versions } = await ask("versions", query, signal);
  const count = versions.filter((one) => one.key).length;
  put("versions", html("h3", {}, plural(count, "version")), versions.map((one) => drawVersion(one, snapshot)));
}

async function drawPreview(row, query, signal) {
  const box = byId("preview"), tell = (...words) => box.replaceChildren(remark(...words));
  if (row.type === "symlink") return tell("A link to ", html("code", {}, row.target));
  if (row.type === "dir") return tell(`A folder with ${sizeOf(row)}`);
  if (row.type !== "file") return tell(`${TYPES[row.type]}, which has no content.`);
  if (!row.size) return tell("This file is empty.");
  if (row.is_picture) {
    const picture = html("img", { src: address("/picture", query), alt: nameOf(row.path) });
    on(signal, "abort", () => picture.complete || picture.removeAttribute("src"));
    return box.replaceChildren(on(picture, "error", () => tell("This picture cannot be shown.")));
  }
  try {
    const { text, is_cut } = await ask("text", query, signal);
    if (text === null) return tell("There is no preview of this kind of file.");
    box.replaceChildren(html("pre", { tabindex: 0 }, text), is_cut ? remark("The download has the rest.") : "");
  } catch (error) {
    if (!signal.aborted) tell(sentence(error.message));
  }
}

function drawVersion(version, shown) {
  if (version.warning) return html("p", { class: "banner warn" }, sentence(version.warning));
  const ids = version.snapshots, first = snapshotBy(ids[0]);
  const since = first ? moment(first.time_ms) : ids[0].slice(0, 8);
  const state = { class: "version", ...(ids.includes(shown) && { "aria-current": true }) };
  if (version.is_gone) {
    return html("div", state, html("div", { class: "line" }, pill("bad", "deleted"), soft(`missing since ${since}`)));
  }
  const facts = `${sizeOf(version) || version.type} · ${ids.length > 1 ? `in ${ids.length} snapshots since` : "saved"} ${day(first?.time_ms)}`;
  const save = { class: "save", href: downloadOf(ids.at(-1), version.key), download: "", "aria-label": "Download this version" };
  return html("div", state,
    html("a", { href: linkWith({ version: ids.at(-1) }), "data-replaces": "" }, moment(version.time_ms), soft(facts)),
    hasContent(version) && html("a", save, icon("save")));
}

function closeDetail() {
  go(linkWith({ file: null, version: null }), { replaces: true });
  byId("list").focus();
}
