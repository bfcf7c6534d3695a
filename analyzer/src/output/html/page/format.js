// Numbers as the terminal commands print them.

const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/** @param {number} value */
function threeDigits(value) {
  return value.toFixed(Number(value < 99.95) + Number(value < 9.995));
}

/** @param {number} value */
export function bytes(value) {
  if (value < 1024) return `${Math.round(value)} B`;
  const power = Math.min(Math.floor(Math.log2(value) / 10), BYTE_UNITS.length - 1);
  return `${threeDigits(value / 1024 ** power)} ${BYTE_UNITS[power]}`;
}

/** @param {number} nanos */
export function duration(nanos) {
  if (nanos < 999.5) return `${Math.round(nanos)} ns`;
  if (nanos < 999_500) return `${threeDigits(nanos / 1e3)} µs`;
  if (nanos < 999_500_000) return `${threeDigits(nanos / 1e6)} ms`;
  return `${threeDigits(nanos / 1e9)} s`;
}

/** @param {number} value */
export function count(value) {
  return Math.round(value).toLocaleString("en-US");
}

/**
 * @param {number} value
 * @param {string} noun in the singular
 */
export function counted(value, noun) {
  return `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
}

/** @param {number} fraction */
export function percent(fraction) {
  return fraction >= 0.9995 ? `${count(fraction * 100)}%` : `${(fraction * 100).toFixed(1)}%`;
}

/**
 * @param {number | null} value
 * @param {(value: number) => string} show
 */
export function orUnknown(value, show) {
  return value === null ? "unknown" : show(value);
}

/** @param {Data.Point} point */
export function when(point) {
  const calls = `after ${counted(point.calls, "call")}`;
  return point.time_ns === null ? calls : `${duration(point.time_ns)}, ${calls}`;
}
