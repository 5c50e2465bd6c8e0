// The chart of a field's history: what the user has chosen, and the fetching of its lines.
// It keeps its own pace, so that a long history holds up nothing else on the page.

import { get } from "./api.js";
import { Cursor } from "./cursor.js";
import { byId, count, html, isDark, naturally, say, whole } from "./dom.js";
import { downloadCsv } from "./download.js";
import { Legend, colourOf } from "./legend.js";
import { Plot } from "./plot.js";
import { Range } from "./range.js";
import { duration, inOrder, nameOf, showValues, withUnit } from "./values.js";

const PX_PER_BIN = 3;
// Beyond this, the chart opens on the last day.
const MANY_READINGS = 1e6;
const DASHES = [[], [7, 3], [2, 3], [9, 3, 2, 3]];
// A line is broken at a silence so many times its usual step.
const GAP_STEPS = 20;
// News is fetched and drawn for at most this share of the time.
const BUSY_SHARE = 0.15;

export class History {
  #plot = new Plot(byId("chart").querySelector("canvas"));
  #legend = new Legend(byId("chart-legend"), () => this.#draw());
  #range = new Range(() => this.#shownEnds(), () => this.#choose());
  #cursor = new Cursor(byId("chart"), this.#plot, {
    describe: (line, point) => this.#describe(line, point),
    zoom: (since, until) => this.#range.zoom(since, until),
    move: (name, around) => this.#range.move(name, around),
  });
  #mesh = null;
  #latest = null;
  #chart = { field: "", axis: "time", lines: [], ends: [], share_read: 1 };
  #shown = [];
  #stressed = null;
  #looks = null;
  #news = null;
  #hasChosen = false;
  #isWanted = false;
  #isFetching = false;
  #restsUntil = 0;
  #drawsAt = 0;

  constructor() {
    for (const id of ["field", "source", "topic"]) {
      byId(id).addEventListener("change", () => this.#choose());
    }
    byId("axis").addEventListener("change", () => this.#range.reset(Infinity));
    byId("download").addEventListener("click", () => this.#download());
  }

  // What to ask the nodes, for an average of the chosen field.
  get question() {
    const { value, selectedOptions } = byId("field");
    return { field: selectedOptions[0]?.dataset.averageAs ?? value, topic: byId("topic").value || null };
  }

  // `news` changes whenever the archive does.
  update(mesh, news) {
    this.#mesh = mesh;
    const looks = JSON.stringify([isDark(), this.#nodeIds]);
    if (looks !== this.#looks) this.#draw();
    this.#looks = looks;
    const state = `${news} ${innerWidth}`;
    if (state !== this.#news && Date.now() >= this.#restsUntil) {
      [this.#news, this.#isWanted] = [state, true];
    }
    this.#fetch();
  }

  stress(source) {
    if (source === this.#stressed) return;
    this.#stressed = source;
    this.#draw();
  }

  get #nodeIds() {
    return this.#mesh.nodes.map((node) => node.id);
  }

  #shownEnds() {
    const { x } = this.#plot.scales;
    return this.#shown.length ? [x.min, x.max] : [NaN, NaN];
  }

  #choose() {
    this.#isWanted = this.#hasChosen = true;
    byId("chart").ariaBusy = true;
    this.#fetch();
  }

  // One request at a time. What is chosen meanwhile is fetched next.
  async #fetch() {
    if (this.#isFetching) return;
    this.#isFetching = true;
    try {
      this.#showLatest(await get("latest"));
      while (this.#isWanted && byId("field").value && !document.hidden) {
        const began = Date.now();
        this.#isWanted = false;
        this.#chart = await this.#fetchChart();
        this.#isWanted ||= this.#chart.share_read < 1;
        if (this.#chart.share_read < 1 && Date.now() < this.#drawsAt) {
          say("chart-note", this.#note());
          continue;
        }
        const fetched = Date.now();
        this.#draw();
        this.#drawsAt = fetched + (Date.now() - fetched) / BUSY_SHARE;
        this.#restsUntil = began + (Date.now() - began) / BUSY_SHARE;
      }
    } catch (error) {
      this.#isWanted = true;
      say("chart-note", error.message);
    }
    this.#isFetching = false;
  }

  async #fetchChart() {
    const [field, axis, source, topic] = ["field", "axis", "source", "topic"].map(
      (id) => byId(id).value,
    );
    const { series, now_us } = this.#latest;
    const chosen = series.filter(
      (each) => (!source || each.source === source) && (!topic || each.topic === topic),
    );
    const withField = chosen.filter((each) => each.values.some(([name]) => name === field));
    const times = (withField.length ? withField : series).map((each) => each.time_us);
    const ends = this.#range.ends(Math.min(now_us, Math.max(...times)) / 1000);
    const scale = axis === "time" ? 1000 : 1;
    const [since, until] = ends.map((each) => BigInt(Math.round(each * scale)));
    const bins = Math.max(50, Math.round(byId("chart").clientWidth / PX_PER_BIN));
    const query = Object.entries({ field, axis, source, topic, since, until, bins });
    const chart = await get("chart", query.filter(([, value]) => (value ?? "") !== ""));
    return { ...chart, ends, lines: linesOf(chart, scale) };
  }

  #showLatest(latest) {
    this.#latest = latest;
    const { fields, series } = latest;
    const names = (key) => [...new Set(series.flatMap((each) => each[key] ?? []))].sort(naturally);
    offer("field", fields.map(({ name, unit, average_as }) => [
      name, withUnit(nameOf(name), unit), { "data-average-as": average_as },
    ]));
    for (const id of ["source", "topic"]) {
      offer(id, [["", "all"], ...names(id).map((name) => [name, name])]);
      byId(id).parentElement.hidden = byId(id).length < 2;
    }
    byId("ask").disabled = byId("field").disabled = !byId("field").value;
    if (!this.#hasChosen && fields.length) {
      const isLong = latest.has_own_times && this.#mesh.archived > MANY_READINGS;
      byId("axis").value = latest.has_own_times ? "time" : "number";
      this.#range.hours = isLong ? 24 : Infinity;
    }
    showValues(latest, byId("field").value, this.#nodeIds, isDark());
  }

  #draw() {
    const { field, axis, lines, ends } = this.#chart;
    const [isTime, nodeIds] = [axis === "time", this.#nodeIds];
    for (const line of lines) line.colour = colourOf(line.source, nodeIds);
    this.#shown = this.#legend.update(lines);
    const stressed = this.#shown.filter((line) => line.source === this.#stressed);
    const others = this.#shown.filter((line) => line.source !== this.#stressed);
    const width = this.#shown.length > 12 ? 1 : 1.8;
    const units = [...new Set(this.#shown.map((line) => line.unit))].filter(Boolean).join(", ");
    const faded = (colour) => (stressed.length ? colour.replace(")", " / 0.3)") : colour);
    this.#plot.draw(
      [
        ...stressed.map((line) => ({ ...line, width: 2.5 })),
        ...others.map((line) => ({ ...line, width, colour: faded(line.colour) })),
      ],
      {
        title: `${nameOf(field)}, in ${count(this.#shown.length, "line")}`,
        xLabel: isTime ? "" : "Reading number",
        yLabel: withUnit(nameOf(field), units),
        isTime,
        isWhole: true,
        range: ends,
        empty: field ? "No value in this range." : "No reading with a number has arrived yet.",
      },
    );
    this.#cursor.setLines(this.#shown);
    this.#range.show(isTime);
    byId("download").disabled = !this.#shown.length;
    byId("chart").ariaBusy = this.#isWanted;
    say("chart-note", this.#note());
  }

  #note() {
    const { axis, bin, share_read, has_more_lines, lines } = this.#chart;
    if (share_read < 1) return `Reading the archive: ${Math.floor(100 * share_read)}%.`;
    if (!lines.length) return "";
    const points = this.#shown.reduce((sum, line) => sum + line.points.length, 0);
    const span = axis === "time" ? duration(Math.max(1, bin / 1e6)) : count(bin ?? 0, "reading");
    return [
      bin ? `The lowest and highest value of every ${span}.` : `All ${count(points, "value")}.`,
      has_more_lines ? `Only ${whole(lines.length)} lines: choose a source or topic.` : "",
      axis === "time" ? `Times in ${Intl.DateTimeFormat().resolvedOptions().timeZone}.` : "",
      "Drag to zoom.",
    ].join(" ");
  }

  #describe({ label, unit }, { x, y }) {
    const when = this.#chart.axis === "time" ? new Date(x).toLocaleString() : `Reading ${whole(x)}`;
    return `${`${y} ${unit}`.trim()}\nSource ${label}\n${when}`;
  }

  #download() {
    const { field, axis } = this.#chart;
    const rows = this.#shown.flatMap(({ source, topic, unit, x, y }) =>
      x.map((each, at) => [axis === "time" ? isoTime(each) : each, source, topic, field, y[at], unit]),
    );
    const heading = [axis === "time" ? "time" : "sequence", "source", "topic", "field", "value", "unit"];
    downloadCsv("readings.csv", [heading, ...rows]);
  }
}

function linesOf({ lines, bin }, scale) {
  const varies = (key) => new Set(lines.map((line) => line[key])).size > 1;
  const [hasTopics, hasUnits] = [varies("topic"), varies("unit")];
  const seen = new Map();
  const byName = (a, b) => inOrder(a, b) || naturally(a.unit, b.unit) || a.incarnation - b.incarnation;
  return lines.sort(byName).map((line) => {
    const { source, topic, unit, incarnation, x, y } = line;
    const label = [source, hasTopics && topic, hasUnits && unit].filter(Boolean).join(" · ");
    const place = seen.get(source) ?? 0;
    seen.set(source, place + 1);
    const steps = Float64Array.from(x.slice(1), (each, at) => each - x[at]).filter(Boolean).sort();
    return {
      ...line,
      key: JSON.stringify([source, topic, unit, incarnation]),
      label,
      dash: DASHES[place % DASHES.length],
      points: x.map((each, at) => ({ x: each / scale, y: y[at] })),
      gap: steps.length ? Math.max(GAP_STEPS * steps[steps.length >> 1], 3 * bin) / scale : null,
    };
  });
}

// Adds the options that a menu lacks, and leaves the choice as it is.
function offer(id, options) {
  const known = new Set([...byId(id).options].map((option) => option.value));
  for (const [value, text, attributes] of options.filter(([each]) => !known.has(each))) {
    byId(id).append(html("option", { value, ...attributes }, text));
  }
}

function isoTime(time_us) {
  const rest = ((time_us % 1000) + 1000) % 1000;
  return new Date((time_us - rest) / 1000).toJSON()?.replace("Z", `${String(rest).padStart(3, "0")}Z`);
}
