// Curves over one axis, with values on hover and zoom.

import { plotFrame } from "./axes.js";
import { button, html, onWidth, svg, swatch } from "./dom.js";
import { onPointing } from "./tooltip.js";

/**
 * @typedef {object} Curve
 * @property {string} name
 * @property {string} colour the name of a colour in theme.css
 * @property {string} [style] `dashed`, `dotted`, `thin` or `area`
 * @property {[number, number][]} points in order of x; each value holds until the next
 *
 * @typedef {object} Figure
 * @property {{label: string, unit: import("./axes.js").Unit}} x
 * @property {{label: string, unit: import("./axes.js").Unit, log?: boolean}} y
 * @property {Curve[]} curves
 * @property {(plot: import("./axes.js").Plot) => void} [annotate]
 * @property {(x: number) => void} [onPick]
 * @property {boolean} [tail] whether to draw the last values on for a stretch, so that they show
 */

/** A drag of fewer pixels is a click. */
const MIN_DRAG = 6;
/** As a share of the run. */
const TAIL = 0.1;

/**
 * The index of the last point that is not after `x`, or -1.
 * @param {[number, number][]} points
 * @param {number} x
 */
function indexAt(points, x) {
  return points.findLastIndex((point) => point[0] <= x);
}

/** @param {Curve[]} curves */
export function legend(curves) {
  const keys = curves.map(({ colour, style, name }) =>
    html("span", {}, swatch(colour, `line ${style ?? ""}`), name),
  );
  return html("div", { class: "legend" }, ...keys);
}

export class Chart {
  element = html("div", { class: "chart zoomable" });
  #reset = button("Reset zoom", () => this.#zoom(undefined), { hidden: "" });
  controls = html(
    "div",
    { class: "controls" },
    this.#reset,
    button("+", () => this.#zoomBy(0.5), { "aria-label": "Zoom in" }),
    button("−", () => this.#zoomBy(2), { "aria-label": "Zoom out" }),
  );
  #brush = svg("rect", { class: "brush" });
  /** The x of the last point, and that at which the axis ends. */
  #last = 1;
  #end = 1;
  #view = [0, 1];
  /** @type {import("./axes.js").Plot | undefined} */
  #plot;
  /** @type {number | undefined} the pixel at which a drag began */
  #dragStart;

  /** @param {Figure} figure */
  constructor(figure) {
    this.figure = figure;
    this.show(figure);
    onWidth(this.element, () => this.draw());
    this.element.addEventListener("pointerdown", (event) => {
      this.#dragStart = this.#pixel(event);
      this.element.setPointerCapture(event.pointerId);
    });
    this.element.addEventListener("pointerup", (event) => this.#endDrag(this.#pixel(event)));
    this.element.addEventListener("pointercancel", () => (this.#dragStart = undefined));
    this.element.addEventListener("pointerleave", () => this.#brush.remove());
    onPointing(this.element, (event) => this.#point(this.#pixel(event)));
  }

  /** @param {Figure} figure */
  show(figure) {
    this.figure = figure;
    this.#last = Math.max(1, ...figure.curves.map(({ points }) => points.at(-1)?.[0] ?? 0));
    this.#end = this.#last * (figure.tail ? 1 + TAIL : 1);
    this.#zoom(undefined);
  }

  draw() {
    if (!this.element.clientWidth) return;
    const { x, y, curves, annotate } = this.figure;
    const [min, max] = this.#view;
    const parts = curves.map(({ points }) =>
      points.slice(Math.max(0, indexAt(points, min - 0.5)), indexAt(points, max) + 1),
    );
    const values = parts.flat().map((point) => point[1]);
    const highest = values.reduce((one, other) => Math.max(one, other), 2);
    const range = y.log ? { min: 1, max: highest * 2 } : { min: 0, max: highest * 1.12 };
    const plot = plotFrame(
      this.element,
      { ...x, min, max, lastTick: this.#last },
      { ...y, ...range },
    );
    curves.forEach(({ colour, style }, index) => {
      const points = parts[index].map(([at, value]) =>
        [plot.toX(Math.max(at, min)), plot.toY(Math.max(value, range.min))].map(tenths),
      );
      if (!points.length) return;
      const steps = points.map(([left, top]) => `H${left}V${top}`).join("");
      const [line, paint] = [`M${points[0]}${steps}H${plot.right}`, `--colour: var(--${colour})`];
      if (style === "area") {
        const d = `${line}V${plot.bottom}H${points[0][0]}Z`;
        plot.root.append(svg("path", { class: "fill", style: paint, d }));
      }
      plot.root.append(svg("path", { class: `curve ${style ?? ""}`, style: paint, d: line }));
    });
    if (max > this.#last) {
      const left = Math.max(plot.toX(this.#last), plot.left);
      const label = { class: "middle", x: (left + plot.right) / 2, y: plot.top + 6 };
      plot.root.append(svg("text", label, "end"));
    }
    annotate?.(plot);
    this.#plot = plot;
  }

  /** @param {[number, number] | undefined} view */
  #zoom(view) {
    const [min, max] = view ?? [0, this.#end];
    if (view && max - min < Math.max(4, max / 1e7)) return;
    this.#view = [Math.max(0, min), Math.min(this.#end, max)];
    this.#reset.hidden = min <= 0 && max >= this.#end;
    this.draw();
  }

  /** @param {number} factor */
  #zoomBy(factor) {
    const [min, max] = this.#view;
    const [middle, half] = [(min + max) / 2, ((max - min) / 2) * factor];
    this.#zoom([middle - half, middle + half]);
  }

  /** @param {PointerEvent} event */
  #pixel(event) {
    const pixel = event.clientX - this.element.getBoundingClientRect().left;
    return Math.min(Math.max(pixel, this.#plot?.left ?? 0), this.#plot?.right ?? 0);
  }

  /** @param {number} pixel */
  #valueAt(pixel) {
    const [[min, max], { left = 0, right = 1 } = {}] = [this.#view, this.#plot];
    return min + ((pixel - left) / (right - left)) * (max - min);
  }

  /** @param {number} pixel */
  #endDrag(pixel) {
    const start = this.#dragStart;
    this.#dragStart = undefined;
    if (start === undefined) return;
    const [one, other] = [this.#valueAt(start), this.#valueAt(pixel)];
    if (Math.abs(pixel - start) < MIN_DRAG) this.figure.onPick?.(other);
    else this.#zoom([Math.min(one, other), Math.max(one, other)]);
  }

  /**
   * @param {number} pixel
   * @returns {import("./tooltip.js").Tip | undefined}
   */
  #point(pixel) {
    if (!this.#plot) return undefined;
    const [{ root, top, bottom }, start] = [this.#plot, this.#dragStart ?? pixel];
    const box = { x: Math.min(start, pixel), y: top, width: Math.abs(pixel - start) || 1 };
    this.#brush.remove();
    this.#brush = svg("rect", { class: "brush", ...box, height: bottom - top });
    root.append(this.#brush);
    const [{ x, y, curves }, at] = [this.figure, this.#valueAt(pixel)];
    const known = curves.filter(({ points }) => indexAt(points, at) >= 0);
    return {
      title: at > this.#last ? "At the end" : `${x.label}: ${x.unit.show(at)}`,
      rows: known.map(({ colour, style, name, points }) => [
        swatch(colour, `line ${style ?? ""}`),
        name,
        y.unit.show(points[indexAt(points, at)][1]),
      ]),
    };
  }
}

/** @param {number} value */
function tenths(value) {
  return Math.round(value * 10) / 10;
}
