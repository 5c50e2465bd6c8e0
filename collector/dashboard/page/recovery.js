// The table of packets, and the verdict of the last fresh collection.

import { byId, count, html, onChange, say, whole } from "./dom.js";

export function showRecovery({ drill, generations, sources }, nodes) {
  showVerdict(drill, nodes);
  showTable(generations, sources);
}

function showVerdict(drill, nodes) {
  if (!drill) {
    const hint = "Collecting afresh shows what the nodes in reach would give without the archive.";
    return say("verdict", hint, "idle");
  }
  const readings = count(drill.recovered, "reading");
  if (drill.state === "running") return say("verdict", `Collecting: ${readings} so far…`, "");
  const time = new Date(drill.time_us / 1000).toLocaleTimeString();
  const found = `${readings} recovered from ${count(drill.nodes_read.length, "node")} at ${time}`;
  if (drill.state === "complete") {
    const isGone = ({ id, state }) => state === "down" && drill.nodes_read.includes(id);
    if (!nodes.some(isGone)) return say("verdict", `All ${found}.`, "good");
    return say("verdict", `${found}, but some of those are out of reach now.`, "idle");
  }
  const gap = drill.missing ? `${whole(drill.missing)} in the archive did not come` : "More may exist";
  const need = drill.nodes_read.length < drill.nodes_needed ? `; it takes ${drill.nodes_needed}` : "";
  say("verdict", [`${found}${need}.`, `${gap}.`, ...drill.problems].slice(0, 3).join(" "), "bad");
}

const showTable = onChange((generations, sources) => {
  const span = generations.length > 1 ? `Generations ${generations[0]} to ` : "Generation ";
  const heading = html(
    "tr",
    {},
    html("th", {}, "Source"),
    html("th", {}, "Readings"),
    html("th", { colspan: 100 }, generations.length ? span + generations.at(-1) : ""),
  );
  const rows = sources.map(({ id, readings, packets }) =>
    html(
      "tr",
      {},
      html("th", { scope: "row", title: id }, id),
      html("td", { class: "total" }, whole(readings)),
      ...packets.map((state, at) => {
        const title = `Generation ${generations[at]}: ${state ?? "nothing"}`;
        return html("td", { class: state ?? "", title });
      }),
    ),
  );
  byId("packets").replaceChildren(html("thead", {}, heading), html("tbody", {}, ...rows));
});
