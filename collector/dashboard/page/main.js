// Asks the collector for news every second, and carries out what the user asks for.

import { TokenNeeded, get, post, setToken } from "./api.js";
import { byId, count, html, isDark, onChange, say, size, whole } from "./dom.js";
import { History } from "./history.js";
import { MeshMap } from "./map.js";
import { showAverage, showLatest } from "./readings.js";
import { showRecovery } from "./recovery.js";

const PAUSE_MS = 1000;
const HURRIED_PAUSE_MS = 250;
const REFUSAL_SHOWN_MS = 10_000;

const map = new MeshMap(byId("map"), showControls);
const history = new History();
let mesh = null;
let refusal = { text: "", until: 0 };
let wake = () => {};

const nodeOf = (id) => mesh.nodes.find((node) => node.id === id);
const victims = () => map.doomed.filter((id) => nodeOf(id).allows_faults);
const fallen = () =>
  mesh.nodes.filter((node) => node.state === "down" && node.allows_faults).map((node) => node.id);

function healingInWords() {
  const now = mesh.any_now && mesh.any_now !== mesh.any ? `Any ${mesh.any_now} now suffice.` : "";
  if (!mesh.healing) return now;
  const percent = Math.floor(100 * mesh.healing.share_done);
  return `${now} Healing, so that any ${mesh.healing.any} suffice: ${percent}% done.`;
}

function showFigures() {
  const margins = Object.values(mesh.can_lose).filter((each) => each !== null);
  const margin = Math.min(...margins);
  const words = margin < 0 ? `${count(-margin, "node")} short` : count(margin, "node");
  const isPromised = mesh.can_lose.readings !== null;
  say("guarantee", `Scheme ${mesh.scheme}: ${mesh.guarantee}.`);
  say("up", `${whole(mesh.up)} of ${whole(mesh.nodes.length)}`);
  say("margin", isPromised ? words : "No promise", isPromised && margin < 1 ? "bad" : "");
  const kinds = Object.values(mesh.least_margin);
  const least = (isPromised && kinds.find((each) => each.can_lose === margin)) || kinds[0];
  say("least", `${healingInWords()} ${least.data} ${least.remedy}`.trim());
  say("archived", whole(mesh.archived));
  say("pending", whole(mesh.pending));
  const traffic = mesh.links.reduce((total, link) => total + link.bytes_per_s, 0);
  say("traffic", `Thicker links carry more: ${size(traffic)}/s in all.`);
  showSuspects(mesh.suspects);
}

const showSuspects = onChange((suspects) => {
  byId("suspects").hidden = !suspects.length;
  const items = suspects.map(({ id, is_counted, evidence }) => {
    const shares = is_counted ? "" : ", and its shares are not counted";
    return html("li", {}, `Node ${id} may be lying${shares}. ${evidence.join(" ")}`);
  });
  byId("suspect-list").replaceChildren(...items);
});

function showControls() {
  const node = nodeOf(map.selected);
  say("node-text", node ? inWords(node) : "Click a node, or tab to the map and use the arrow keys.");
  byId("kill").hidden = byId("restart").hidden = !node?.allows_faults;
  byId("kill").disabled = node?.state === "down";
  byId("faults").hidden = !mesh.nodes.some((each) => each.allows_faults);
  byId("strike").disabled = !victims().length;
  say("strike", `Destroy ${count(victims().length, "node")} and wipe their disks`);
  byId("revive").hidden = !fallen().length;
  say("revive", `Restart ${count(fallen().length, "node")}`);
  history.stress(map.selected);
}

function inWords({ id, state, storage, acknowledged, pending, disk_bytes, problems }) {
  if (state === "down") return `Node ${id} is down or out of reach.`;
  const facts = [storage ? `stores ${size(disk_bytes)}` : "keeps no rows", ...problems];
  if (acknowledged !== null) {
    facts.unshift(`${count(acknowledged, "reading")}, ${whole(pending)} pending`);
  }
  return `Node ${id} is ${state}: ${facts.join("; ")}.`;
}

function showTrouble(text) {
  say("trouble", text);
  byId("trouble").hidden = !text;
}

// Returns whether something is under way that is worth watching closely.
async function refresh() {
  const names = ["mesh", "recovery", "readings", "average"];
  const [state, recovery, latest, average] = await Promise.all(names.map((name) => get(name)));
  byId("login").hidden = true;
  document.querySelector("main").hidden = false;
  mesh = state;
  map.update(mesh);
  showFigures();
  showRecovery(recovery, mesh.nodes);
  showLatest(latest);
  showAverage(average, mesh.nodes.length, isDark());
  history.update(mesh, JSON.stringify([mesh.archived, latest.readings[0]]));
  showControls();
  const problems = mesh.problems.map((text) => `The collector: ${text}.`).join(" ");
  showTrouble(Date.now() < refusal.until ? refusal.text : problems);
  return [recovery.drill?.state, average?.state].includes("running");
}

async function follow() {
  for (;;) {
    let pause = PAUSE_MS;
    try {
      if (!document.hidden && (await refresh())) pause = HURRIED_PAUSE_MS;
    } catch (error) {
      if (error instanceof TokenNeeded) {
        byId("login").hidden = false;
        document.querySelector("main").hidden = true;
      }
      showTrouble(error.message);
    }
    await new Promise((resolve) => setTimeout((wake = resolve), pause));
  }
}

function on(id, event, action) {
  byId(id).addEventListener(event, async (details) => {
    try {
      await action(details);
    } catch (error) {
      refusal = { text: error.message, until: Date.now() + REFUSAL_SHOWN_MS };
    }
    wake();
  });
}

async function inject(verb, nodes) {
  await post("faults", { do: verb, nodes });
  await post("drill");
}

function aim(isOn) {
  byId("aim").setAttribute("aria-pressed", isOn);
  byId("disaster").hidden = !isOn;
  map.setRadius(isOn ? byId("radius").valueAsNumber : 0);
  showControls();
}

on("aim", "click", () => {
  aim(byId("disaster").hidden);
  map.focusDisc();
});
on("radius", "input", () => aim(true));
on("strike", "click", () => {
  const nodes = victims();
  aim(false);
  byId("aim").focus();
  return inject("destroy", nodes);
});
on("kill", "click", () => {
  // This button is about to be disabled, and would lose the focus.
  byId("restart").focus();
  return inject("kill", [map.selected]);
});
on("restart", "click", () => inject("restart", [map.selected]));
on("revive", "click", () => inject("restart", fallen()));
on("drill", "click", () => post("drill"));
on("ask", "click", () => post("average", history.question));
on("login", "submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
});
on("theme", "click", () => {
  document.documentElement.dataset.theme = isDark() ? "light" : "dark";
});

follow();
