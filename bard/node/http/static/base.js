// What the dashboard and `bard browse` share. Strings become text nodes and never markup, whoever wrote them.

const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("--")) node.style.setProperty(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const soft = (...children) => html("div", { class: "soft" }, ...children);
const pill = (tone, text) => html("span", { class: `pill ${tone}` }, text);

// bard's sentences put commands between backquotes.
const sentence = (text) => text.split("`").map((part, i) => (i % 2 ? html("code", {}, part) : part));
const number = (count) => count.toLocaleString("en");
const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

function ago(ms) {
  if (ms < -3_600_000) return "dated ahead";
  for (const [noun, unit] of [["day", 86_400_000], ["hour", 3_600_000], ["minute", 60_000]]) {
    if (ms >= unit) return `${plural(Math.floor(ms / unit), noun)} ago`;
  }
  return "just now";
}

const token = new URLSearchParams(location.search).get("token");

byId("theme").addEventListener("click", () => {
  const { dataset } = document.documentElement;
  const isDark = dataset.theme ? dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  dataset.theme = isDark ? "light" : "dark";
  localStorage.setItem("theme", dataset.theme);
});
if (localStorage.getItem("theme")) document.documentElement.dataset.theme = localStorage.getItem("theme");
