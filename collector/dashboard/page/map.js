// The nodes and links, and the disc of a disaster.

import { clipped, size, svg } from "./dom.js";
import { HEIGHT, WIDTH, layOut } from "./layout.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const MOST_LABELS = 64;
const DISC_STEP = 25;
// An idle link's hellos stay below this.
const BUSY_BYTES_PER_S = 100;

export class MeshMap {
  selected = null;
  #nodes = new Map();
  #lines = new Map();
  #links = svg("g");
  #drawnFor = null;
  #aim = { x: WIDTH / 2, y: HEIGHT / 2, radius: 0 };
  #disc = svg("circle", {
    class: "disc",
    tabindex: 0,
    role: "application",
    "aria-label": "The disaster's disc. Arrow keys move it.",
  });
  #root;
  #onChange;

  constructor(root, onChange) {
    this.#root = root;
    this.#onChange = onChange;
    root.setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);
    root.addEventListener("pointerdown", (event) => this.#drag(event));
    root.addEventListener("pointermove", (event) => this.#drag(event));
    root.addEventListener("click", ({ target }) => target === root && this.#select(null));
    root.addEventListener("keydown", ({ key }) => key === "Escape" && this.#select(null));
    this.#disc.addEventListener("keydown", (event) => this.#nudge(event));
    this.setRadius(0);
  }

  // The ids under the disc.
  get doomed() {
    const { x, y, radius } = this.#aim;
    const isHit = (node) => radius > 0 && Math.hypot(node.x - x, node.y - y) <= radius;
    return [...this.#nodes.values()].filter(isHit).map((node) => node.id);
  }

  // Zero hides the disc.
  setRadius(radius) {
    this.#root.classList.toggle("aiming", radius > 0);
    this.#disc.setAttribute("display", radius > 0 ? "inline" : "none");
    this.#moveDisc({ radius });
  }

  focusDisc() {
    this.#disc.focus({ preventScroll: true });
  }

  update({ nodes, links }) {
    const shape = JSON.stringify(nodes.map((node) => [node.id, node.position]));
    if (shape !== this.#drawnFor) this.#draw(nodes, links);
    this.#drawnFor = shape;
    const doomed = new Set(this.doomed);
    for (const { id, state, storage } of nodes) {
      const marks = ["node", state, storage ? "" : "bare", doomed.has(id) ? "doomed" : ""];
      const { element } = this.#nodes.get(id);
      element.setAttribute("class", marks.join(" "));
      element.setAttribute("aria-label", `Node ${id}, ${state}`);
    }
    this.#updateLinks(links);
  }

  #draw(nodes, links) {
    const places = layOut(nodes, links);
    const radius = Math.max(4, Math.min(15, 72 / Math.sqrt(nodes.length)));
    this.#nodes = new Map(
      nodes.map(({ id }, at) => [id, { id, ...places[at], element: mark(id, places[at], radius) }]),
    );
    for (const node of this.#nodes.values()) {
      node.element.addEventListener("click", () => this.#select(node));
      node.element.addEventListener("focus", () => this.#select(node));
      node.element.addEventListener("keydown", (event) => this.#walk(event, node));
    }
    const elements = [...this.#nodes.values()].map((node) => node.element);
    elements[0].setAttribute("tabindex", 0);
    this.selected = null;
    this.#lines.clear();
    this.#links.replaceChildren();
    this.#root.classList.toggle("crowded", nodes.length > MOST_LABELS);
    this.#root.replaceChildren(this.#links, this.#disc, ...elements);
  }

  #updateLinks(links) {
    const stale = new Set(this.#lines.keys());
    const thinnest = Math.min(1.5, 25 / Math.sqrt(links.length));
    for (const link of links) {
      const key = JSON.stringify(link.nodes);
      if (!stale.delete(key)) {
        const [one, other] = link.nodes.map((id) => this.#nodes.get(id));
        const line = svg("line", { x1: one.x, y1: one.y, x2: other.x, y2: other.y }, svg("title"));
        this.#lines.set(key, this.#links.appendChild(line));
      }
      const line = this.#lines.get(key);
      const load = Math.log10(Math.max(1, link.bytes_per_s / BUSY_BYTES_PER_S));
      const state = link.up ? `${size(link.bytes_per_s)}/s` : "down";
      line.setAttribute("class", `link ${!link.up ? "broken" : load > 0 ? "busy" : ""}`);
      line.setAttribute("stroke-width", (thinnest * (1 + 2 * load)).toFixed(1));
      line.firstChild.textContent = `${link.nodes.join(" and ")}: ${state}`;
    }
    for (const key of stale) {
      this.#lines.get(key).remove();
      this.#lines.delete(key);
    }
  }

  #select(chosen) {
    this.selected = chosen?.id ?? null;
    for (const node of this.#nodes.values()) {
      if (chosen) node.element.setAttribute("tabindex", node === chosen ? 0 : -1);
      node.element.setAttribute("aria-pressed", node === chosen);
    }
    this.#onChange();
  }

  // Arrows go to the nearest node that way. Page keys go through all, for those that coincide.
  #walk(event, from) {
    const all = [...this.#nodes.values()];
    const turn = { PageDown: 1, PageUp: -1 }[event.key];
    if (!turn && !ARROWS[event.key]) return;
    event.preventDefault();
    if (turn) return all.at((all.indexOf(from) + turn) % all.length).element.focus();
    const [dx, dy] = ARROWS[event.key];
    const ahead = (node) => (node.x - from.x) * dx + (node.y - from.y) * dy;
    const aside = (node) => Math.abs((node.x - from.x) * dy - (node.y - from.y) * dx);
    const cost = (node) => ahead(node) + 2 * aside(node);
    all.filter((node) => ahead(node) > 0.5).sort((a, b) => cost(a) - cost(b))[0]?.element.focus();
  }

  #drag(event) {
    if (!this.#aim.radius || event.buttons !== 1) return;
    if (event.type === "pointerdown") this.#root.setPointerCapture(event.pointerId);
    else if (!this.#root.hasPointerCapture(event.pointerId)) return;
    const toMap = this.#root.getScreenCTM().inverse();
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(toMap);
    this.#moveDisc({ x, y });
    this.#onChange();
  }

  #nudge(event) {
    if (!ARROWS[event.key]) return;
    event.preventDefault();
    const [dx, dy] = ARROWS[event.key];
    this.#moveDisc({ x: this.#aim.x + dx * DISC_STEP, y: this.#aim.y + dy * DISC_STEP });
    this.#onChange();
  }

  #moveDisc(change) {
    const aim = Object.assign(this.#aim, change);
    aim.x = Math.max(0, Math.min(WIDTH, aim.x));
    aim.y = Math.max(0, Math.min(HEIGHT, aim.y));
    for (const [name, value] of Object.entries({ cx: aim.x, cy: aim.y, r: aim.radius })) {
      this.#disc.setAttribute(name, value);
    }
    const doomed = new Set(this.doomed);
    for (const { id, element } of this.#nodes.values()) {
      element.classList.toggle("doomed", doomed.has(id));
    }
  }
}

function mark(id, { x, y }, radius) {
  const arm = radius * 0.65;
  const cross = `M${-arm} ${-arm}L${arm} ${arm}M${-arm} ${arm}L${arm} ${-arm}`;
  return svg(
    "g",
    { transform: `translate(${x} ${y})`, role: "button", tabindex: -1, "aria-pressed": false },
    svg("title", {}, id),
    svg("circle", { class: "ring", r: radius + 5 }),
    svg("circle", { class: "body", r: radius }),
    svg("path", { class: "cross", d: cross }),
    svg("text", { y: radius + 23 }, clipped(id, 14)),
  );
}
