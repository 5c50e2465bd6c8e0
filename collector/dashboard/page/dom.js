// Everything from the mesh enters the page as text nodes and attributes, never as markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Writing the same text again would make a screen reader repeat it.
export function say(id, message, className = null) {
  const element = byId(id);
  // Messages mark commands as a terminal shows them.
  const text = message.replace(/`(anyk [^`]*)`/g, "“$1”");
  if (element.textContent !== text) element.textContent = text;
  if (className !== null) element.className = className;
}

// Wraps a function of JSON values so that it runs only when they change.
export function onChange(draw) {
  let last;
  return (...values) => {
    const key = JSON.stringify(values);
    if (key !== last) draw(...values);
    last = key;
  };
}

export const whole = (number) => number.toLocaleString("en");
export const count = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
export const short = (number, digits = 6) => String(Number(number.toPrecision(digits)));
export const clipped = (text, length) =>
  text.length > length ? `${text.slice(0, length - 1)}…` : text;

export function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  return `${short(bytes / 1000 ** power, 3)} ${["B", "kB", "MB", "GB"][power]}`;
}

export const isDark = () =>
  (document.documentElement.dataset.theme ??
    (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light")) === "dark";

// One of the style sheet's colours, as a canvas needs it.
export function themed(name) {
  const probe = document.body.appendChild(html("span"));
  probe.style.color = `var(${name})`;
  const { color } = getComputedStyle(probe);
  probe.remove();
  return color;
}

export const naturally = new Intl.Collator("en", { numeric: true }).compare;
