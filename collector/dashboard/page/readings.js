// The readings that came last, and the course of an average.

import { byId, count, html, onChange, say, short, themed } from "./dom.js";
import { Plot } from "./plot.js";
import { nameOf } from "./values.js";

const convergence = new Plot(byId("convergence"));

export const showLatest = onChange(({ readings }) => {
  byId("readings").replaceChildren(
    ...readings.map(({ source, sequence, time_us, topic, text, size_bytes }) => {
      const cut = size_bytes > new TextEncoder().encode(text).length ? "…" : "";
      const time = new Date(time_us / 1000).toLocaleString().replaceAll(" ", "\u00a0");
      const cells = [source, sequence, time, topic ?? "", text + cut];
      return html("tr", {}, ...cells.map((cell) => html("td", {}, cell)));
    }),
  );
});

// The theme is an argument so that a new one draws the chart again.
export const showAverage = onChange((average, nodeCount, _theme) => {
  const points = (average?.estimates ?? []).map(([x, y]) => ({ x, y }));
  const mean = average?.result?.mean ?? null;
  const lines = points.length ? [{ colour: themed("--blue"), width: 2, points }] : [];
  if (mean !== null && points.length) {
    const level = [points[0], points.at(-1)].map(({ x }) => ({ x, y: mean }));
    lines.push({ colour: themed("--green"), width: 2, dash: [5, 5], points: level });
  }
  convergence.draw(lines, {
    title: "The estimate of the node that was asked, over time",
    xLabel: "Seconds since the question",
    empty: "The nodes work out the mean among themselves.",
  });
  say("average", average ? inWords(average, nodeCount) : "");
});

function inWords({ state, via, field, result, problem }, nodeCount) {
  if (state === "failed") return `It failed: ${problem}.`;
  if (state === "running") return `Node ${via}'s estimate of ${nameOf(field)}, while they gossip.`;
  if (result.mean === null) return `No source's latest reading has a number for ${nameOf(field)}.`;
  const error = result.error ? `within ${result.error.toExponential(0)}` : "and all agree";
  const mean = `a mean ${nameOf(field)} of ${short(result.mean)} over ${count(result.count, "source")}`;
  const reach = result.nodes < nodeCount ? ` It reached ${result.nodes} of ${nodeCount} nodes.` : "";
  return `Node ${via} finds ${mean}, ${result.converged ? error : "but time ran out"}.${reach}`;
}
