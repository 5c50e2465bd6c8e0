// The table of packets, and the verdict of the last fresh collection.

import { byId, count, html, onChange, say, whole } from "./dom.js";

export function showRecovery({ drill, generations, sources }) {
  showVerdict(drill);
  showTable(generations, sources);
}

function showVerdict(drill) {
  if (!drill) {
    const hint = "Collecting afresh shows what the nodes in reach would give without the archive.";
    return say("verdict", hint, "idle");
  }
  const readings = count(drill.recovered, "reading");
  const nodes = count(drill.nodes_read.length, "node");
  if (drill.state === "running") return say("verdict", `Collecting: ${readings} so far…`, "");
  if (drill.state === "complete") {
    return say("verdict", `All ${readings} recovered from ${nodes}.`, "good");
  }
  const gap = drill.missing ? `${whole(drill.missing)} in the archive did not come` : "More may exist";
  const need = drill.nodes_read.length < drill.nodes_needed ? `; it takes ${drill.nodes_needed}` : "";
  const words = [`${readings} recovered from ${nodes}${need}.`, `${gap}.`, ...drill.problems];
  say("verdict", words.slice(0, 3).join(" "), "bad");
}

const showTable = onChange((generations, sources) => {
  const span = generations.length > 1 ? `Epochs ${generations[0]} to ` : "Epoch ";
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
      ...packets.map((state, at) =>
        html("td", { class: state ?? "", title: `Epoch ${generations[at]}: ${state ?? "nothing"}` }),
      ),
    ),
  );
  byId("packets").replaceChildren(html("thead", {}, heading), html("tbody", {}, ...rows));
});
