// The range that the chart shows: the last so many hours, or fixed ends. Times are in ms.

import { byId } from "./dom.js";

const HOUR = 3600e3;
// The years 1 and 9999.
const [EARLIEST, LATEST] = [-62135596800e3, 253402300799e3];

export class Range {
  hours = Infinity;
  #ends = null;
  #onChange;

  // `shown` gives the ends that are on the screen.
  constructor(shown, onChange) {
    [this.shown, this.#onChange] = [shown, onChange];
    for (const button of byId("presets").children) {
      button.addEventListener("click", () => this.reset(Number(button.dataset.hours)));
    }
    for (const button of byId("moves").children) {
      button.addEventListener("click", () => this.move(button.dataset.move));
    }
    const inputs = [byId("since"), byId("until")];
    for (const input of inputs) {
      input.addEventListener("change", () => {
        const [since, until] = inputs.map((each) => new Date(each.value).getTime());
        if (since < until) this.zoom(since, until);
      });
    }
  }

  // A preset counts back from `newest`, and has no end, so that it follows what arrives.
  ends(newest) {
    if (this.#ends) return this.#ends;
    return Number.isFinite(this.hours) ? [newest - this.hours * HOUR] : [];
  }

  reset(hours = this.hours) {
    [this.hours, this.#ends] = [hours, null];
    this.#onChange();
  }

  zoom(since, until) {
    const start = Math.min(LATEST - 2, Math.max(EARLIEST, Math.floor(since)));
    this.#ends = [start, Math.min(LATEST, Math.max(start + 2, Math.ceil(until)))];
    this.#onChange();
  }

  move(name, around) {
    if (name === "reset") return this.reset();
    const [since, until] = this.#ends ?? this.shown();
    const [span, middle] = [until - since, (since + until) / 2];
    const [centre, reach] = {
      in: [around ?? middle, span / 4],
      out: [middle, span],
      earlier: [since, span / 2],
      later: [until, span / 2],
    }[name];
    if (Number.isFinite(span)) this.zoom(centre - reach, centre + reach);
  }

  show(isTime) {
    for (const button of byId("presets").children) {
      const hours = Number(button.dataset.hours);
      button.ariaPressed = !this.#ends && hours === this.hours;
      button.hidden = !isTime && Number.isFinite(hours);
    }
    byId("dates").hidden = !isTime;
    // Not while somebody types there.
    if (!isTime || byId("dates").contains(document.activeElement)) return;
    [byId("since").value, byId("until").value] = (this.#ends ?? this.shown()).map(localText);
  }
}

function localText(time) {
  const shifted = new Date(time - new Date(time).getTimezoneOffset() * 60e3);
  return shifted.toJSON()?.slice(0, 16) ?? "";
}
