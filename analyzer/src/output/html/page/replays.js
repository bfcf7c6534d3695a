// The same calls on other allocators: their table, and their curves together.

import { BYTES, COUNT, NANOS } from "./axes.js";
import { Chart, legend } from "./chart.js";
import { byId, fill, heading, hint, html, missing, swatch, table } from "./dom.js";
import { bytes, count, duration, orUnknown, percent } from "./format.js";

/** @typedef {import("./chart.js").Curve} Curve */
/** @typedef {Data.Replay & {name: string, colour: string, style: string}} Rival */

/** Lines differ in their dashes too, for readers who cannot tell the colours apart. */
const RIVAL_COLOURS = ["pinned", "live", "good", "half", "rounding", "gold", "ink"];
const RIVAL_STYLES = ["", "dashed", "dotted"];

/** @param {Data.Replays} replays */
export function showReplays(replays) {
  const rows = [replays.baseline ?? [], replays.results].flat();
  const rivals = rows.map((row, index) => ({
    ...row,
    name: row.allocator,
    colour: RIVAL_COLOURS[index % RIVAL_COLOURS.length],
    style: RIVAL_STYLES[index % RIVAL_STYLES.length],
  }));
  const problems = rows.flatMap(({ allocator, problem, failed_allocations: failed }) => {
    const text = problem ?? (failed && `${count(failed)} of its allocations failed`);
    return text ? `${allocator}: ${text}` : [];
  });
  fill(
    byId("replays"),
    heading("The same calls on other allocators"),
    rivalTable(replays, rivals),
    hint(
      "Fragmentation is the peak heap's excess over the peak of the live bytes. Final RSS leaves out code and files.",
    ),
    ...[...problems, ...replays.warnings].map((text) => html("p", { class: "caveat" }, text)),
    html("div", { class: "pairs" }, ...rivalCharts(replays, rivals)),
  );
}

/**
 * @param {Data.Replays} replays
 * @param {Rival[]} rivals
 */
function rivalTable({ recorded, peak_live_bytes, final_live_bytes }, rivals) {
  /** @param {Data.Outcome} row */
  const figures = (row) => [
    ...[row.peak_rss_bytes, row.final_rss_bytes, row.peak_heap_bytes].map((it) =>
      orUnknown(it, bytes),
    ),
    orUnknown(row.fragmentation.peak_to_peak, percent),
  ];
  const rows = rivals.map((rival) => {
    const name = html("span", {}, swatch(rival.colour, `line ${rival.style}`), rival.name);
    if (rival.status !== "completed")
      return [name, rival.status.replaceAll("_", " "), "", "", "", ""];
    return [name, ...figures(rival), orUnknown(rival.allocator_nanos, duration)];
  });
  const [peak, last] = [bytes(peak_live_bytes), bytes(final_live_bytes)];
  return table(
    ["Allocator", "Peak RSS", "Final RSS", "Peak heap", "Fragmentation", "Time in calls"],
    [
      ["Live bytes (lower bound)", peak, last, peak, "", ""],
      [
        `Recorded${recorded.allocator ? ` on ${recorded.allocator}` : ""}`,
        ...figures(recorded),
        "",
      ],
      ...rows,
    ],
  );
}

/**
 * @param {Data.Replays} replays
 * @param {Rival[]} rivals
 */
function rivalCharts({ room }, rivals) {
  /** @type {(key: keyof Data.ReplayPoint) => Curve[]} */
  const curves = (key) =>
    rivals.map((rival) => {
      const known = rival.curve.filter((point) => point[key] !== null);
      return { ...rival, points: known.map((point) => [point.operations, point[key] ?? 0]) };
    });
  const live = curves("live_bytes")
    .filter((_, index) => rivals[index].status === "completed" && !rivals[index].failed_allocations)
    .slice(0, 1)
    .map((curve) => ({ ...curve, name: "live bytes", colour: "faint", style: "area" }));
  const largest = room.flatMap(({ allocator, heap_bytes, curve }) => {
    const rival = rivals.find(({ name }) => name === allocator);
    return rival ? { ...rival, name: `${allocator} in ${bytes(heap_bytes)}`, points: curve } : [];
  });
  const noLimit = "Only an embedded heap has a largest block. Add one, as with `--with tlsf`.";
  return [
    rivalChart("Heap size", { label: "Memory", unit: BYTES }, [...live, ...curves("heap_bytes")]),
    rivalChart("Resident memory", { label: "Anonymous RSS", unit: BYTES }, curves("rss_bytes")),
    rivalChart(
      "Largest allocatable block",
      { label: "Size", unit: BYTES },
      untilEach(largest),
      noLimit,
    ),
    rivalChart(
      "Time per operation",
      { label: "Mean time (log scale)", unit: NANOS, log: true },
      untilEach(curves("nanos_per_operation")),
    ),
  ];
}

/**
 * For values that describe the stretch before their point, where a chart draws the one after.
 * @param {Curve[]} curves
 * @returns {Curve[]}
 */
function untilEach(curves) {
  return curves.map(({ points, ...curve }) => {
    /** @type {Curve["points"]} */
    const moved = points.map(([, value], index) => [points[index - 1]?.[0] ?? 0, value]);
    return { ...curve, points: [...moved, ...points.slice(-1)] };
  });
}

/**
 * @param {string} title
 * @param {import("./chart.js").Figure["y"]} y
 * @param {Curve[]} all
 */
function rivalChart(title, y, all, whyNone = "None of these replays can tell.") {
  const curves = all.filter(({ points }) => points.length);
  if (!curves.length) return html("div", {}, heading(title), missing(whyNone));
  const chart = new Chart({ x: { label: "Allocations and frees", unit: COUNT }, y, curves });
  return html("div", {}, heading(title, chart.controls), chart.element, legend(curves));
}
