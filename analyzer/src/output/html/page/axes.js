// Scales, ticks and the labelled frame that every chart is drawn in.

import { svg } from "./dom.js";
import { bytes, count, duration } from "./format.js";

/**
 * @typedef {object} Unit
 * @property {(value: number) => string} show
 * @property {number} base the ratio between one of `names` and the next
 * @property {string[]} names
 */
/** @typedef {{label: string, unit: Unit, min: number, max: number, log?: boolean, lastTick?: number}} Axis */
/** @typedef {ReturnType<typeof plotFrame>} Plot */

/** @type {Unit} */
export const BYTES = {
  show: bytes,
  base: 1024,
  names: [" B", " KiB", " MiB", " GiB", " TiB", " PiB", " EiB"],
};
/** @type {Unit} */
export const NANOS = { show: duration, base: 1000, names: [" ns", " µs", " ms", " s"] };
/** @type {Unit} */
export const COUNT = { show: count, base: 1000, names: ["", "k", "M", "G"] };

/**
 * The power of the unit's base in which `value` is best written.
 * @param {Unit} unit
 * @param {number} value
 */
function magnitude({ base, names }, value) {
  const power = Math.floor(Math.log(Math.max(value, 1)) / Math.log(base) + 1e-9);
  return Math.min(power, names.length - 1);
}

/**
 * With all the digits that a round value has.
 * @param {Unit} unit
 * @param {number} value
 */
export function tickLabel(unit, value, power = magnitude(unit, value)) {
  return value
    ? `${Number((value / unit.base ** power).toPrecision(10))}${unit.names[power]}`
    : "0";
}

/**
 * @param {Axis} axis
 * @param {number} wanted about how many
 * @returns {[number, string][]}
 */
function ticks({ unit, min, max, log, lastTick = max }, wanted) {
  const values = [];
  if (log) {
    const base = unit === BYTES ? 2 : 10;
    const stride = Math.max(1, Math.ceil(Math.log(max / min) / Math.log(base) / wanted));
    for (let value = 1; value <= max; value *= base ** stride) if (value >= min) values.push(value);
    return values.map((value) => [value, tickLabel(unit, value)]);
  }
  const power = magnitude(unit, max);
  const rough = Math.max((max - min) / wanted, 1, max / 1e9) / unit.base ** power;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const round = [1, 2, 5].find((factor) => factor * decade >= rough * 0.8) ?? 10;
  const step = round * decade * unit.base ** power;
  for (let index = Math.ceil(min / step); index * step <= Math.min(max, lastTick); index++)
    values.push(index * step);
  return values.map((value) => [value, tickLabel(unit, value, power)]);
}

/**
 * @param {Axis} axis
 * @param {number} from the pixel of its minimum
 * @param {number} to
 */
function scale({ min, max, log }, from, to) {
  const warp = log ? Math.log : Number;
  /** @param {number} value */
  return (value) => from + ((warp(value) - warp(min)) / (warp(max) - warp(min))) * (to - from);
}

/**
 * Replaces the contents of `host` with empty axes. An `x` without a unit gets no ticks.
 * @param {HTMLElement} host
 * @param {Axis | {label: string}} x
 * @param {Axis} y
 */
export function plotFrame(host, x, y) {
  const [width, height] = [host.clientWidth, host.clientHeight];
  const [left, right, top, bottom] = [58, width - 12, 28, height - 40];
  const toX = scale("unit" in x ? x : { ...x, unit: COUNT, min: 0, max: 1 }, left, right);
  const toY = scale(y, bottom, top);
  const root = svg("svg", { width, height, role: "img", "aria-label": `${y.label} by ${x.label}` });
  for (const [value, text] of ticks(y, (bottom - top) / 45)) {
    root.append(
      svg("path", { class: "grid", d: `M${left} ${toY(value)}H${right}` }),
      svg("text", { class: "end", x: left - 6, y: toY(value) + 4 }, text),
    );
  }
  for (const [value, text] of "unit" in x ? ticks(x, (right - left) / 85) : []) {
    const at = Math.min(toX(value), width - text.length * 3.4);
    root.append(
      svg("path", { class: "axis", d: `M${toX(value)} ${bottom}v4` }),
      svg("text", { class: "middle x-tick", x: at, y: bottom + 17 }, text),
    );
  }
  root.append(
    svg("path", { class: "axis", d: `M${left} ${bottom}H${right}` }),
    svg("text", { class: "middle label", x: (left + right) / 2, y: height - 5 }, x.label),
    svg("text", { class: "label", x: 0, y: 12 }, y.label),
  );
  host.replaceChildren(root);
  return { root, left, right, top, bottom, toX, toY };
}
