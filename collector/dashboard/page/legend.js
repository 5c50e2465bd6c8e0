// The sources' colours, and the legend in which lines are picked.

import { clipped, html, isDark } from "./dom.js";

const GOLDEN_ANGLE = 137.508;
const LIGHTNESS = { light: [0.55, 0.68, 0.45], dark: [0.74, 0.84, 0.64] };

// By the source's place in the mesh, so that it is the same for every field, range and visit.
export function colourOf(source, nodeIds) {
  const hash = () => [...source].reduce((sum, each) => (sum * 31 + each.codePointAt(0)) % 997, 0);
  const place = nodeIds.includes(source) ? nodeIds.indexOf(source) : hash();
  const lightness = LIGHTNESS[isDark() ? "dark" : "light"][Math.floor(place / 5) % 3];
  return `oklch(${lightness} 0.15 ${((255 + place * GOLDEN_ANGLE) % 360).toFixed(0)})`;
}

export function swatch({ colour, dash = [] }) {
  const mark = html("span", { class: dash.length ? "swatch dashed" : "swatch" });
  mark.style.color = colour;
  return mark;
}

// One tab stop, with arrow keys between its buttons. With none picked, every line is shown.
export class Legend {
  picked = new Set();
  #root;
  #keys = [];
  #drawn;

  constructor(root, onPick) {
    this.#root = root;
    root.addEventListener("click", ({ target }) => {
      const at = [...root.children].indexOf(target.closest("button"));
      if (at < 0) return;
      if (!this.picked.delete(this.#keys[at])) this.picked.add(this.#keys[at]);
      onPick();
    });
    root.addEventListener("focusin", ({ target }) => {
      for (const each of root.children) each.tabIndex = each === target ? 0 : -1;
    });
    root.addEventListener("keydown", (event) => {
      const side = { ArrowLeft: "previousSibling", ArrowRight: "nextSibling" }[event.key];
      if (side) event.target[side]?.focus();
    });
  }

  // Returns the lines that are to be shown.
  update(lines) {
    const looks = JSON.stringify(lines.map(({ key, label, colour, dash }) => [key, label, colour, dash]));
    if (looks !== this.#drawn) this.#rebuild(lines);
    this.#drawn = looks;
    const picked = lines.filter((line) => this.picked.has(line.key));
    this.#root.classList.toggle("picking", picked.length > 0);
    this.#keys.forEach((key, at) => (this.#root.children[at].ariaPressed = this.picked.has(key)));
    return picked.length ? picked : lines;
  }

  #rebuild(lines) {
    const focused = this.#keys[[...this.#root.children].indexOf(document.activeElement)];
    this.#keys = lines.map((line) => line.key);
    this.#root.replaceChildren(
      ...lines.map((line, at) => {
        const attributes = { type: "button", title: line.label, tabindex: at ? -1 : 0 };
        return html("button", attributes, swatch(line), clipped(line.label, 40));
      }),
    );
    this.#root.children[this.#keys.indexOf(focused)]?.focus();
  }
}
