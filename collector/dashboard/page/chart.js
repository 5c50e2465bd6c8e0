// A line chart. Each line is { label, className, points: [[x, y], ...] }.

import { short, svg } from "./dom.js";

const PAD = { left: 62, right: 30, top: 10, bottom: 38 };
const CLOCK_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 10800, 21600, 86400];

export function drawChart(root, lines, { title, xLabel, isTime = false, empty }) {
  const { width, height } = root.getBoundingClientRect();
  const points = lines.flatMap((line) => line.points);
  root.setAttribute("aria-label", points.length ? title : empty);
  if (!points.length) {
    root.replaceChildren(text(width / 2, height / 2, "middle", empty));
    return;
  }
  const [right, bottom] = [width - PAD.right, height - PAD.bottom];
  const x = scale(points.map((point) => point[0]), PAD.left, right, 0);
  const y = scale(points.map((point) => point[1]), bottom, PAD.top, 0.06);
  const xStep = (isTime ? clockStep : roundStep)(x.span / Math.max(2, width / 130));
  const xText = isTime ? (seconds) => clock(seconds, xStep) : (value) => short(value, 9);
  root.replaceChildren(
    ...ticks(y, roundStep(y.span / 7)).flatMap((value) => [
      svg("line", { class: "rule", x1: PAD.left, x2: right, y1: y.at(value), y2: y.at(value) }),
      text(PAD.left - 8, y.at(value) + 4, "end", brief(value)),
    ]),
    ...ticks(x, xStep).map((value) => text(x.at(value), bottom + 16, "middle", xText(value))),
    text((PAD.left + right) / 2, height - 4, "middle", xLabel),
    ...lines.map(({ label, className, points: its }) => {
      const steps = its.map(([a, b]) => `${x.at(a).toFixed(1)} ${y.at(b).toFixed(1)}`);
      const marks = `series ${className} ${its.length === 1 ? "single" : ""}`;
      return svg("path", { class: marks, d: `M${steps.join("L")}h0` }, svg("title", {}, label));
    }),
  );
}

const text = (x, y, anchor, words) => svg("text", { x, y, "text-anchor": anchor }, words);
const brief = (value) => (short(value, 7).length > 8 ? value.toExponential(2) : short(value, 7));

function scale(values, from, to, slack) {
  let [low, high] = [Math.min(...values), Math.max(...values)];
  const isFlat = high - low <= 1e-12 * Math.abs(high);
  const room = isFlat ? Math.min(1, Math.abs(high)) || 1 : (high - low) * slack;
  [low, high] = [low - room, high + room];
  const span = high - low;
  return { low, high, span, at: (value) => from + ((value - low) / span) * (to - from) || from };
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((each) => each * power >= least) ?? 10);
}

const clockStep = (least) =>
  CLOCK_STEPS.find((step) => step >= least) ?? 86400 * roundStep(least / 86400);

function clock(seconds, step) {
  const moment = new Date(1000 * seconds);
  if (step >= 86400) return moment.toLocaleDateString();
  return moment.toLocaleTimeString([], { timeStyle: step < 60 ? "medium" : "short" });
}

function ticks({ low, high }, step) {
  const first = Math.ceil(low / step);
  const length = Math.min(12, Math.floor(high / step) - first + 1) || 0;
  return Array.from({ length }, (_, index) => (first + index) * step);
}
