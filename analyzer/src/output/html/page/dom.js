// Builds elements. Text only ever enters the page as text nodes, so no name can become markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number>} Attributes */

/**
 * @param {Element} parent
 * @param {Child[]} children
 */
export function fill(parent, ...children) {
  parent.replaceChildren(...children.flatMap((child) => child || []));
}

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function furnish(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  fill(element, ...children);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function html(tag, attributes = {}, ...children) {
  return furnish(document.createElement(tag), attributes, children);
}

/**
 * @template {keyof SVGElementTagNameMap} T
 * @param {T} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return furnish(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * @param {string} text
 * @param {() => void} action
 * @param {Attributes} attributes
 */
export function button(text, action, attributes = {}) {
  const element = html("button", { type: "button", ...attributes }, text);
  element.addEventListener("click", action);
  return element;
}

/**
 * Buttons of which one is pressed, at first the one at `initial`.
 * @template {{name: string}} T
 * @param {string} label
 * @param {T[]} options
 * @param {(option: T) => void} choose
 */
export function choice(label, options, choose, initial = options[0]) {
  const buttons = options.map((option, index) => {
    const press = () => {
      buttons.forEach((other, at) => other.setAttribute("aria-pressed", `${at === index}`));
      choose(option);
    };
    return button(option.name, press, { "aria-pressed": `${option === initial}` });
  });
  return html("div", { class: "choice", role: "group", "aria-label": label }, ...buttons);
}

/**
 * @param {string} title
 * @param {Child[]} controls
 */
export function heading(title, ...controls) {
  const tools = html("div", { class: "controls" }, ...controls);
  return html("div", { class: "heading" }, html("h2", {}, title), tools);
}

/** @param {Child[]} children */
export function hint(...children) {
  return html("p", { class: "hint" }, ...children);
}

/** @param {string} text whose commands, in backticks, and settings are set as code */
export function prose(text) {
  const parts = text.split(/(`(?:analyze |--)[^`]*`|\b[A-Z_]+=[\w:]+|malloc_trim\(0\))/);
  return parts.map((part, at) => (at % 2 ? html("code", {}, part.replaceAll("`", "")) : part));
}

/** @param {string} text what the trace lacks, and how to get it */
export function missing(text) {
  return html("p", { class: "missing" }, ...prose(text));
}

/** @param {string} colour the name of a colour in theme.css */
export function swatch(colour, shape = "") {
  return html("span", { class: `swatch ${shape}`, style: `--colour: var(--${colour})` });
}

/**
 * A table whose first column names its rows.
 * @param {string[]} headings
 * @param {Child[][]} rows
 */
export function table(headings, rows) {
  const head = html("tr", {}, ...headings.map((text) => html("th", { scope: "col" }, text)));
  const body = rows.map((row) => html("tr", {}, ...row.map((cell) => html("td", {}, cell))));
  const whole = html("table", {}, html("thead", {}, head), html("tbody", {}, ...body));
  return html("div", { class: "scroll" }, whole);
}

/**
 * Calls `draw` once `element` has a width, and whenever that changes.
 * @param {Element} element
 * @param {() => void} draw
 */
export function onWidth(element, draw) {
  let width = 0;
  new ResizeObserver(() => {
    if (element.clientWidth === width || element.clientWidth === 0) return;
    width = element.clientWidth;
    // Drawing changes heights, which an observer must not do while it is being told of a change.
    requestAnimationFrame(draw);
  }).observe(element);
}
