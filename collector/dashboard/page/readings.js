// The latest readings, their chart, and the course of an average.

import { drawChart } from "./chart.js";
import { byId, clipped, count, html, onChange, say, short } from "./dom.js";

const TINTS = 6;
const LEAST_SPAN_US = 2e6;

const nameOf = (field) => (/^[0-9]+$/.test(field) ? `column ${field}` : field);

export const showLatest = onChange(({ fields, readings }) => {
  const menu = byId("field");
  const known = new Set([...menu.options].map((option) => option.value));
  for (const field of fields.filter((each) => !known.has(each))) {
    menu.append(html("option", { value: field }, nameOf(field)));
  }
  byId("ask").disabled = menu.disabled = !menu.value;
  byId("readings").replaceChildren(
    ...readings.map(({ source, sequence, time_us, topic, text, size_bytes }) => {
      const cut = size_bytes > new TextEncoder().encode(text).length ? "…" : "";
      const time = new Date(time_us / 1000).toLocaleString().replaceAll(" ", "\u00a0");
      const cells = [source, sequence, time, topic ?? "", text + cut];
      return html("tr", {}, ...cells.map((cell) => html("td", {}, cell)));
    }),
  );
});

// The width is an argument so that a new one draws the chart again.
export const showSeries = onChange(({ field, series }, selected, _width) => {
  const isTime = isSpreadInTime(series);
  const isFew = series.length <= TINTS;
  const lines = series.map(({ source, points }, at) => ({
    label: source,
    className: isFew ? `tint-${at}` : source === selected ? "tint-1" : "faint",
    points: points.map(([sequence, time, value]) => [isTime ? time / 1e6 : sequence, value]),
  }));
  const named = lines.filter((line) => line.className !== "faint");
  const faint = lines.filter((line) => line.className === "faint");
  drawChart(byId("chart"), [...faint, ...named], {
    title: `The latest values of ${nameOf(field)} from ${count(series.length, "source")}`,
    xLabel: isTime ? "Time" : "Reading number",
    isTime,
    empty: "No reading with a number has arrived yet.",
  });
  const keys = named.map((line) => [line.className, clipped(line.label, 24)]);
  if (!isFew) keys.push(["faint", `${count(faint.length, "source")}; pick one on the map`]);
  byId("chart-legend").replaceChildren(
    ...keys.map(([className, label]) => html("span", { class: `line ${className}` }, label)),
  );
});

// Readings sent from a file all carry the time of sending.
function isSpreadInTime(series) {
  const times = series.map(({ points }) => points.map((point) => point[1]));
  const moves = times.flatMap((each) => each.slice(1).map((time, at) => time !== each[at]));
  const span = Math.max(...times.flat()) - Math.min(...times.flat());
  return span >= LEAST_SPAN_US && moves.filter(Boolean).length >= moves.length / 2;
}

export const showAverage = onChange((average, nodeCount, _width) => {
  const points = average?.estimates ?? [];
  const mean = average?.result?.mean ?? null;
  const lines = [{ label: "Estimate", className: "tint-0", points }];
  if (mean !== null && points.length) {
    const level = [points[0], points.at(-1)].map(([seconds]) => [seconds, mean]);
    lines.unshift({ label: "Result", className: "final", points: level });
  }
  drawChart(byId("convergence"), lines, {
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
