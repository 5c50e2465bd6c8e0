// The table of each source's and topic's latest values, with their age.

import { byId, clipped, html, naturally, onChange, whole } from "./dom.js";
import { colourOf, swatch } from "./legend.js";

const COLUMNS = 24;
const SPANS = [[86400 * 365.25, "years"], [86400, "days"], [3600, "h"], [60, "min"], [1, "s"]];

export const nameOf = (field) => (/^[0-9]+$/.test(field) ? `column ${field}` : field);
export const withUnit = (name, unit) => (!unit || name.includes(unit) ? name : `${name} (${unit})`);

export function duration(seconds) {
  const [length, unit] = SPANS.find(([each]) => seconds >= 2 * each) ?? SPANS.at(-1);
  return `${Math.floor(seconds / length)} ${unit}`;
}

export const inOrder = (a, b) =>
  naturally(a.source, b.source) || naturally(a.topic ?? "", b.topic ?? "");

export function showValues({ fields, series, has_more_series, now_us }, field, nodeIds, theme) {
  const rows = series.toSorted(inOrder);
  const first = [field, ...fields.map((each) => each.name)];
  showRows(rows, first, has_more_series, nodeIds, theme);
  byId("value-table").querySelectorAll(".age").forEach((cell, at) => {
    const seconds = (now_us - rows[at].time_us) / 1e6;
    const text = seconds < -2 ? `${duration(-seconds)} ahead` : duration(Math.max(0, seconds));
    if (cell.textContent !== text) cell.textContent = text;
  });
}

const showRows = onChange((rows, first, hasMore, nodeIds, _theme) => {
  const present = new Set(rows.flatMap((row) => row.values.map(([name]) => name)));
  const names = [...new Set([...first.filter((name) => present.has(name)), ...present])];
  const columns = names.slice(0, COLUMNS);
  const ifTopics = (cell) => (rows.some((row) => row.topic !== null) ? [cell] : []);
  const heading = (text, kind = "") => html("th", { scope: "col", class: kind }, text);
  const body = rows.map(({ source, topic, time_us, values }) => {
    const texts = new Map(
      values.map(([name, value, unit]) => [name, value === null ? "" : `${value} ${unit}`.trim()]),
    );
    return html(
      "tr",
      {},
      html("th", { scope: "row" }, swatch({ colour: colourOf(source, nodeIds) }), source),
      ...ifTopics(html("td", {}, topic ?? "")),
      html("td", { class: "age", title: new Date(time_us / 1000).toLocaleString() }),
      ...columns.map((name) => html("td", { class: "number" }, clipped(texts.get(name) ?? "", 40))),
    );
  });
  const notes = [
    hasMore ? `Only the first ${whole(rows.length)} are listed.` : "",
    names.length > COLUMNS ? "Choose a field above to bring its column in." : "",
  ];
  const headings = [
    ...[heading("Source"), ...ifTopics(heading("Topic")), heading("Age")],
    ...columns.map((name) => heading(clipped(nameOf(name), 30), "number")),
  ];
  byId("value-table").replaceChildren(
    html("caption", {}, notes.join(" ").trim()),
    html("thead", {}, html("tr", {}, ...headings)),
    html("tbody", {}, ...body),
  );
});
