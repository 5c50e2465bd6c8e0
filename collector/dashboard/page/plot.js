// A line chart on a canvas, drawn by Chart.js. Each line is { colour, dash, width, points, gap },
// with points [{ x, y }, ...] in order of x. A line is broken where x jumps by more than `gap`.

import { short, themed } from "./dom.js";

const [MINUTE, HOUR, DAY] = [60e3, 3600e3, 86400e3];
const CLOCK_STEPS = [
  ...[1, 10, 100, 1e3, 5e3, 15e3, 30e3],
  ...[1, 2, 5, 10, 15, 30].map((each) => each * MINUTE),
  ...[1, 2, 3, 6, 12].map((each) => each * HOUR),
  ...[1, 2, 7, 14].map((each) => each * DAY),
];
const TICK_PX = 85;

export class Plot {
  #chart;

  constructor(canvas) {
    this.#chart = new Chart(canvas, { type: "line", options: { events: [] }, plugins: [extras] });
  }

  get area() {
    return this.#chart.chartArea;
  }

  get scales() {
    return this.#chart.scales;
  }

  // `range` is the least and the greatest x, either of which may be undefined.
  draw(lines, { title, xLabel, yLabel = "", isTime = false, isWhole = false, range = [], empty }) {
    const [color, rule] = [themed("--quiet"), themed("--rule")];
    const axis = (text, ticks) => ({
      type: "linear",
      display: lines.length > 0,
      title: { display: Boolean(text), text, color, padding: 2 },
      grid: { color: rule, borderColor: rule },
      ticks: { color, maxRotation: 0, includeBounds: false, ...ticks },
    });
    const x = isTime
      ? { ...axis(xLabel, { callback: clockLabel, autoSkip: false }), afterBuildTicks: clockTicks }
      : axis(xLabel, { maxTicksLimit: 8, precision: isWhole ? 0 : undefined });
    this.#chart.canvas.setAttribute("aria-label", lines.length ? title : empty);
    this.#chart.data.datasets = lines.map(({ colour, dash = [], width, points, gap }) => ({
      data: points,
      borderColor: colour,
      borderDash: dash,
      borderWidth: width,
      spanGaps: gap ?? true,
    }));
    this.#chart.options = {
      animation: false,
      events: [],
      parsing: false,
      normalized: true,
      maintainAspectRatio: false,
      elements: { point: { radius: 0 }, line: { borderJoinStyle: "bevel" } },
      plugins: { legend: false, tooltip: false, extras: { empty, color } },
      scales: {
        x: { ...x, bounds: isTime ? "data" : "ticks", min: range[0], max: range[1] },
        y: axis(yLabel, { callback: brief }),
      },
    };
    this.#chart.update();
  }
}

// What Chart.js leaves out: a point with no neighbour, and a word on an empty chart.
const extras = {
  id: "extras",
  afterDatasetDraw({ ctx }, { meta: { dataset: line } }) {
    ctx.fillStyle = line.options.borderColor;
    for (const { start } of line.segments.filter((each) => each.start === each.end)) {
      ctx.beginPath();
      ctx.arc(line.points[start].x, line.points[start].y, 1 + line.options.borderWidth, 0, 7);
      ctx.fill();
    }
  },
  afterDraw({ ctx, data, width, height }, _, { empty, color }) {
    if (data.datasets.length || !empty) return;
    Object.assign(ctx, { fillStyle: color, textAlign: "center", font: "13px system-ui" });
    ctx.fillText(empty, width / 2, height / 2, width);
  },
};

const brief = (value) => (short(value, 9).length > 10 ? value.toExponential(3) : short(value, 9));

// Ticks at round times of the browser's zone.
function clockTicks(scale) {
  const least = (scale.max - scale.min) / Math.max(2, scale.chart.width / TICK_PX - 1);
  const step = CLOCK_STEPS.find((each) => each >= least);
  const months = [1, 2, 3, 6].find((n) => n * 31 * DAY >= least) ?? 12 * Math.ceil(least / 365 / DAY);
  const first = new Date(scale.min);
  const [year, month, day] = [first.getFullYear(), first.getMonth(), first.getDate()];
  const skipped = Math.floor((first - new Date(year, month, day)) / step);
  const at = (n) => {
    if (!step) return new Date(year, month - (month % months) + n * months);
    if (step >= HOUR) return new Date(year, month, day, ((skipped + n) * step) / HOUR);
    return new Date(year, month, day).getTime() + (skipped + n) * step;
  };
  const values = new Set(Array.from({ length: 40 }, (_, n) => Number(at(n))));
  scale.ticks = [...values]
    .filter((value) => value >= scale.min && value <= scale.max)
    .map((value) => ({ value, step: step ?? Infinity }));
}

function clockLabel(value, at, ticks) {
  const [moment, { step }] = [new Date(value), ticks[at]];
  const before = new Date(ticks[at - 1]?.value);
  const date = moment.toLocaleDateString([], { month: "short", day: "numeric" });
  const year = moment.getFullYear() === before.getFullYear() ? "" : String(moment.getFullYear());
  if (step >= DAY) return [date, year];
  const time = moment.toLocaleTimeString([], {
    hourCycle: "h23",
    hour: "2-digit",
    minute: "2-digit",
    second: step < MINUTE ? "2-digit" : undefined,
    fractionalSecondDigits: step < 1e3 ? 3 : undefined,
  });
  return [time, moment.getDate() === before.getDate() ? "" : `${date} ${year}`.trim()];
}
