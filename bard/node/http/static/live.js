// Asks the node once a second while the page is in view. A hidden or closed page costs it nothing.

const PERIOD_MS = 1000;
const PATIENCE_MS = 8000;
let samples = [];
let before = null;

function ratesSince(earlier, seen) {
  const rates = new Map();
  const seconds = (seen.now_ms - earlier.now_ms) / 1000;
  const old = new Map(Object.entries(earlier.traffic));
  for (const [name, now] of Object.entries(seen.traffic)) {
    const rate = (way) => Math.max(0, now[way] - (old.get(name)?.[way] ?? 0)) / seconds;
    rates.set(name, { sent: rate("sent"), received: rate("received") });
  }
  return rates;
}

function draw(seen) {
  if (seen.now_ms === before?.now_ms) return;
  const rates = before ? ratesSince(before, seen) : new Map();
  const total = (way) => [...rates.values()].reduce((sum, one) => sum + one[way], 0);
  if (before) samples = [...samples, { sent: total("sent"), received: total("received") }].slice(-SAMPLES);
  drawHero(seen);
  drawMap(seen, rates);
  drawProofs(seen);
  drawLog(seen, before);
  drawMembers(seen);
  drawSpace(seen);
  drawTraffic(seen, samples);
  drawSnapshots(seen);
  drawSources(seen);
  drawShards(seen);
  document.querySelector("main").hidden = false;
  before = seen;
}

function setTrouble(text) {
  byId("offline").hidden = !text;
  byId("live").className = text ? "bad" : "good";
  show("live", text ? "offline" : "● live");
  show("offline", sentence(text));
}

async function refresh() {
  let seen;
  try {
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const answer = await fetch("dashboard.json", { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
    if (answer.status === 401) return setTrouble("The token has changed. `bard dashboard` prints the new address.");
    seen = await answer.json();
  } catch {
    return setTrouble("The node does not answer, so this page is out of date. It resumes when the node is back.");
  }
  setTrouble("");
  draw(seen);
}

async function keepFresh() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(keepFresh, PERIOD_MS);
  }
}

keepFresh();
