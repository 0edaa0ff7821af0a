// Requests, the address, and small pieces that the whole page uses.

const address = (route, query) => `${route}?${new URLSearchParams({ ...query, token })}`;

async function request(route, query, signal) {
  const response = await fetch(address(route, query), { signal }).catch((error) => {
    throw signal?.aborted ? error : new Error("`bard browse` has stopped. Run it again, and open its new address.");
  });
  if (response.ok) return response;
  throw Object.assign(new Error((await response.text()).trim()), { isAbsent: response.status === 404 });
}

const ask = async (route, query, signal) => (await request(`/api/${route}`, query, signal)).json();

// Yields the rows of a long answer in batches, and fails if its end is missing.
async function* askSeries(route, query, signal) {
  const reader = (await request(`/api/${route}`, query, signal)).body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", part; !(part = await reader.read()).done; ) {
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    const rows = lines.map((line) => JSON.parse(line));
    signal.throwIfAborted();
    yield rows;
    if (rows.at(-1)?.error) throw new Error(rows.at(-1).error);
    if (rows.at(-1)?.is_over) return;
  }
  throw new Error("The answer broke off. Is `bard browse` still running?");
}

// Runs one task at a time: starting the next abandons the last.
function latestOnly(onFailure) {
  let controller;
  return async (task) => {
    controller?.abort();
    const { signal } = (controller = new AbortController());
    try {
      await task(signal);
    } catch (error) {
      if (!signal.aborted) onFailure(error);
    }
  };
}

// All that the page shows follows from the address's fragment, so Back and reloading work.
//   snapshot, folder   the place;   words   a search;   old   the snapshot to compare with
//   file, version      the chosen entry, and its snapshot if that is another
const here = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
const link = (state) => `#${new URLSearchParams(Object.entries(state).filter(([, value]) => value != null))}`;
const linkWith = (changes) => link({ ...here(), ...changes });

function go(target, { replaces = false } = {}) {
  history[replaces ? "replaceState" : "pushState"](null, "", target);
  render();
}

const nameOf = (path) => path.slice(path.lastIndexOf("/") + 1);
const parentOf = (path) => path.slice(0, Math.max(0, path.lastIndexOf("/")));
const downloadOf = (snapshot, path, format = "zip") => address("/download", { snapshot, path, format });
const hasContent = (row) => row.type === "file" || row.type === "dir";
const sizeOf = (row) => (row.type === "file" ? size(row.size) : row.type === "dir" ? plural(row.size, "item") : "");

function formatter(options) {
  const format = new Intl.DateTimeFormat(undefined, options);
  return (ms) => (Math.abs(ms) < 8.6e15 ? format.format(ms) : "no date");
}
const clock = formatter({ timeStyle: "short" });
const day = formatter({ dateStyle: "medium" });
const moment = formatter({ dateStyle: "medium", timeStyle: "short" });

const SHAPES = {
  dir: "M3 7a2 2 0 0 1 2-2h4.5l2 2.5H19a2 2 0 0 1 2 2V17a2 2 0 0 1-2 2H5a2 2 0 0 1-2-2z",
  file: "M7 3h7l5 5v11.5a1.5 1.5 0 0 1-1.5 1.5H7a1.5 1.5 0 0 1-1.5-1.5v-15A1.5 1.5 0 0 1 7 3zM14 3v5h5",
  picture: "M5 5h14a1.5 1.5 0 0 1 1.5 1.5v11A1.5 1.5 0 0 1 19 19H5a1.5 1.5 0 0 1-1.5-1.5v-11A1.5 1.5 0 0 1 5 5zM4 16l5-5 5 5 2.5-2.5L20 17M15.5 9h.5",
  symlink: "M5 19v-4a6 6 0 0 1 6-6h8M15 5l4 4-4 4",
  save: "M12 4v11M7.5 11l4.5 4.5 4.5-4.5M5 20h14",
  search: "M4 10.5a6.5 6.5 0 1 0 13 0 6.5 6.5 0 1 0-13 0M15.5 15.5L20 20",
  close: "M7 7l10 10M17 7L7 17",
  top: "M4 11.5L12 4.5l8 7M6.5 10v9.5h11V10",
  changes: "M8 4v8M4 8h8M13 18h7M18.5 5.5l-13 13",
};

function icon(name) {
  const make = (tag, attributes, ...children) =>
    fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
  return make("svg", { class: `icon ${name}`, viewBox: "0 0 24 24", "aria-hidden": true }, make("path", { d: SHAPES[name] }));
}

const iconOf = (row) => icon(row.is_picture ? "picture" : row.type in SHAPES ? row.type : "file");
const button = (attributes, ...children) => html("a", { class: "button", ...attributes }, ...children);
const put = (id, ...children) => byId(id).replaceChildren(...html("div", {}, ...children).childNodes);

function on(node, event, action) {
  node.addEventListener(event, action);
  return node;
}
