// Pointer, touch and keys on a plot: reads off a point, and asks for another range.
// It draws over the canvas, so that moving it never redraws the lines.

import { html } from "./dom.js";

const LEAST_DRAG_PX = 8;
const KEYS_TO_RANGE = { "+": "in", "=": "in", "-": "out", PageUp: "earlier", PageDown: "later", Home: "reset" };

export class Cursor {
  #plot;
  #root;
  #actions;
  #lines = [];
  #at = null;
  #dragFrom = null;
  #spot = html("div", { class: "spot", hidden: "" });
  #band = html("div", { class: "band", hidden: "" });
  #tip = html("div", { class: "tip", role: "status", hidden: "" });

  // The actions are describe(line, point), zoom(from, to) and move(name, aroundX).
  constructor(root, plot, actions) {
    [this.#root, this.#plot, this.#actions] = [root, plot, actions];
    root.append(this.#band, this.#spot, this.#tip);
    root.addEventListener("pointerdown", (event) => {
      if (event.button) return;
      root.setPointerCapture(event.pointerId);
      this.#dragFrom = this.#place(event).x;
      this.#point(event);
    });
    root.addEventListener("pointermove", (event) => this.#point(event));
    root.addEventListener("pointerup", (event) => this.#release(event));
    root.addEventListener("pointercancel", () => this.#release(null));
    root.addEventListener("pointerleave", (event) => event.pointerType === "touch" || this.#show(null));
    root.addEventListener("blur", () => this.#show(null));
    root.addEventListener("dblclick", () => actions.move("reset"));
    root.addEventListener("keydown", (event) => this.#press(event));
  }

  // Stays on its line, if that is still there.
  setLines(lines) {
    const line = lines.find((each) => each.key === this.#at?.line.key);
    this.#lines = lines;
    this.#show(line && { line, index: nearest(line.points, this.#x) });
  }

  get #x() {
    return this.#at?.line.points[this.#at.index].x;
  }

  #place({ clientX, clientY }) {
    const [box, { left, right }] = [this.#root.getBoundingClientRect(), this.#plot.area];
    return { x: Math.max(left, Math.min(right, clientX - box.left)), y: clientY - box.top };
  }

  #point(event) {
    if (!this.#lines.length) return;
    const [{ x, y }, { scales, area }] = [this.#place(event), this.#plot];
    if (this.#dragFrom !== null) {
      const width = Math.abs(x - this.#dragFrom);
      this.#band.hidden = width < LEAST_DRAG_PX;
      put(this.#band, { left: Math.min(x, this.#dragFrom), top: area.top, width, height: area.height });
    }
    let best = { distance: Infinity };
    for (const line of this.#lines) {
      const middle = nearest(line.points, scales.x.getValueForPixel(x));
      // A few to either side, so that a narrow peak can be hit.
      const end = Math.min(line.points.length, middle + 5);
      for (let index = Math.max(0, middle - 4); index < end; index++) {
        const [left, top] = this.#pixels(line.points[index]);
        const distance = Math.hypot(left - x, top - y);
        if (distance < best.distance) best = { distance, line, index };
      }
    }
    this.#show(best.line && best);
  }

  #release(event) {
    if (event && !this.#band.hidden) {
      const ends = [this.#dragFrom, this.#place(event).x].sort((a, b) => a - b);
      this.#show(null);
      this.#actions.zoom(...ends.map((each) => this.#plot.scales.x.getValueForPixel(each)));
    }
    [this.#dragFrom, this.#band.hidden] = [null, true];
  }

  #press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const along = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    const across = { ArrowUp: -1, ArrowDown: 1 }[event.key];
    const [lines, at] = [this.#lines, this.#at];
    if (Object.hasOwn(KEYS_TO_RANGE, event.key)) {
      this.#actions.move(KEYS_TO_RANGE[event.key], this.#x);
    } else if (event.key === "Escape") {
      this.#show(null);
    } else if (!(along || across) || !lines.length) {
      return;
    } else if (!at) {
      this.#show({ line: lines[0], index: lines[0].points.length - 1 });
    } else if (along) {
      const index = at.index + along * (event.shiftKey ? 20 : 1);
      this.#show({ line: at.line, index: Math.max(0, Math.min(at.line.points.length - 1, index)) });
    } else {
      const line = lines.at((lines.indexOf(at.line) + across) % lines.length);
      this.#show({ line, index: nearest(line.points, this.#x) });
    }
    event.preventDefault();
  }

  #pixels({ x, y }) {
    return [this.#plot.scales.x.getPixelForValue(x), this.#plot.scales.y.getPixelForValue(y)];
  }

  #show(at) {
    this.#at = at;
    this.#spot.hidden = this.#tip.hidden = !at;
    if (!at) return;
    const point = at.line.points[at.index];
    const [left, top] = this.#pixels(point);
    const text = this.#actions.describe(at.line, point);
    if (this.#tip.textContent !== text) this.#tip.textContent = text;
    this.#root.style.setProperty("--mark", at.line.colour);
    put(this.#spot, { left, top });
    const { offsetWidth: width, offsetHeight: height } = this.#tip;
    put(this.#tip, {
      left: Math.max(0, Math.min(this.#root.clientWidth - width, left - width / 2)),
      top: top > height + 14 ? top - height - 14 : top + 14,
    });
  }
}

function put(element, pixels) {
  for (const [name, value] of Object.entries(pixels)) element.style[name] = `${value}px`;
}

// The index of the point whose x is closest.
function nearest(points, x) {
  let [low, high] = [0, points.length - 1];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (points[middle].x < x) low = middle;
    else high = middle;
  }
  return x - points[low].x <= points[high].x - x ? low : high;
}
