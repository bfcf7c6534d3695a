// The one tooltip that all figures share.

import { byId, fill, html } from "./dom.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {{clientX: number, clientY: number}} Pointer */
/** @typedef {{title: string, text?: string, rows: [Child, string, string][]}} Tip */

/**
 * @param {Pointer} pointer
 * @param {Tip | undefined} tip whose rows are a swatch, a name and a value
 */
export function showTip({ clientX, clientY }, tip) {
  const [box, gap] = [byId("tooltip"), 14];
  box.hidden = !tip;
  if (!tip) return;
  const rows = tip.rows.map(([mark, name, value]) =>
    html("div", { class: "row" }, html("span", {}, mark, name), html("b", {}, value)),
  );
  fill(box, html("strong", {}, tip.title), tip.text && html("p", {}, tip.text), ...rows);
  const { clientWidth, clientHeight } = document.documentElement;
  /** @type {(at: number, size: number, room: number) => number} */
  const place = (at, size, room) =>
    at + gap + size < room ? at + gap : Math.max(4, at - gap - size);
  const left = place(clientX, box.offsetWidth, clientWidth);
  box.style.translate = `${left}px ${place(clientY, box.offsetHeight, clientHeight)}px`;
}

export function hideTip() {
  byId("tooltip").hidden = true;
}

/**
 * Shows what `describe` says under the mouse, or where a finger touched.
 * @param {HTMLElement} element
 * @param {(event: PointerEvent) => Tip | undefined} describe
 */
export function onPointing(element, describe) {
  /** @param {PointerEvent} event */
  const show = (event) => showTip(event, describe(event));
  element.addEventListener("pointermove", show);
  element.addEventListener("pointerdown", show);
  element.addEventListener("pointerleave", (event) => event.pointerType === "touch" || hideTip());
}
