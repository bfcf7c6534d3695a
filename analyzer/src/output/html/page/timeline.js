// The heap, the live bytes and RSS over the run.

import { BYTES, NANOS } from "./axes.js";
import { Chart, legend } from "./chart.js";
import { byId, choice, fill, heading, hint, missing, svg } from "./dom.js";
import { bytes } from "./format.js";

/** @typedef {{name: string, key: "time_ns" | "allocated_total", unit: import("./axes.js").Unit}} Clock */

/** In pixels. A smaller gap between the heap and the live bytes has no room for its size. */
const MIN_LABELLED_GAP = 90;

/** @type {Clock[]} */
const CLOCKS = [
  { name: "Time", key: "time_ns", unit: NANOS },
  { name: "Bytes allocated", key: "allocated_total", unit: BYTES },
];

/** @type {{key: keyof Data.Point, name: string, colour: string, style: string}[]} */
const LEVELS = [
  { key: "heap", name: "Heap", colour: "heap", style: "area" },
  { key: "live_allocated", name: "Live, as allocated", colour: "rounding", style: "area" },
  { key: "live_requested", name: "Live, as requested", colour: "live", style: "area" },
  { key: "rss", name: "RSS", colour: "ink", style: "dashed" },
];

/**
 * @param {Data.Report} report
 * @param {(distance: (point: Data.Point) => number) => void} seek moves the map to a nearby frame
 * @returns {(point: Data.Point) => void} marks the moment that the map shows
 */
export function showTimeline(report, seek) {
  const [section, title, last] = [byId("timeline"), "Memory over the run", report.timeline.at(-1)];
  if (!last) {
    fill(section, heading(title), missing("This trace has no events."));
    return () => {};
  }
  const clocks = CLOCKS.filter(({ key }) => last[key] !== null);
  const levels = LEVELS.filter(({ key }) => last[key] !== null);
  /** @type {Data.Point | undefined} */
  let shown;
  /** @type {(clock: Clock) => import("./chart.js").Figure} */
  const figure = ({ name, key, unit }) => ({
    x: { label: name, unit },
    y: { label: "Memory", unit: BYTES },
    curves: levels.map((level) => {
      const known = report.timeline.filter((point) => point[level.key] !== null);
      return { ...level, points: known.map((it) => [it[key] ?? 0, it[level.key] ?? 0]) };
    }),
    tail: true,
    annotate: (plot) => annotate(plot, report, (point) => plot.toX(point[key] ?? 0), shown),
    onPick: (x) => seek((point) => Math.abs((point[key] ?? 0) - x)),
  });
  const chart = new Chart(figure(clocks[0]));
  const clockChoice = choice("Horizontal axis", clocks, (clock) => chart.show(figure(clock)));
  const gap = last.heap === null ? "" : "Between the heap and the live bytes lies free memory. ";
  const { pinned_bytes = 0, releasable_bytes = 0 } = report.focus?.waste ?? {};
  document.documentElement.classList.toggle("mostly-releasable", releasable_bytes > pinned_bytes);
  fill(
    section,
    heading(title, clockChoice, chart.controls),
    chart.element,
    legend(chart.figure.curves),
    hint(`${gap}Drag to zoom${report.map ? "; click to move the map" : ""}.`),
  );
  return (point) => {
    shown = point;
    chart.draw();
  };
}

/**
 * Draws the markers, the peaks, and the map's moment with its free bytes.
 * @param {import("./axes.js").Plot} plot
 * @param {Data.Report} report
 * @param {(point: Data.Point) => number} place
 * @param {Data.Point | undefined} shown
 */
function annotate({ root, left, right, top, bottom, toY }, { markers, moments }, place, shown) {
  /** @param {{point: Data.Point}} landmark */
  const inView = ({ point }) => place(point) >= left - 0.5 && place(point) <= right + 0.5;
  let freeFrom = left;
  for (const { name, point } of markers.filter(inView)) {
    const [x, text] = [place(point), name.length > 16 ? `${name.slice(0, 15)}…` : name];
    root.append(svg("path", { class: "marker", d: `M${x} ${top - 4}V${bottom}` }));
    const start = Math.max(left, Math.min(x - text.length * 3.2, right - text.length * 6.4));
    if (start < freeFrom) continue;
    root.append(svg("text", { class: "marker-name", x: start, y: top - 8 }, text));
    freeFrom = start + text.length * 6.4 + 6;
  }
  if (shown && inView({ point: shown })) {
    const d = `M${place(shown)} ${bottom}V${top + 5}l-4 -6h8l-4 6`;
    root.append(svg("path", { class: "cursor", d }));
    const [x, heap, used] = [
      place(shown),
      shown.heap ?? 0,
      shown.live_allocated ?? shown.live_requested,
    ];
    if (toY(used) - toY(heap) > MIN_LABELLED_GAP) {
      // Upright and on the later side, where the memory is free even after a sudden drop.
      const middle = [Math.min(x + 20, right + 8), (toY(used) + toY(heap)) / 2];
      const label = { class: "gap-name middle", transform: `translate(${middle}) rotate(-90)` };
      root.append(
        svg("path", { class: "gap", d: `M${x - 4} ${toY(heap)}h8m-4 0V${toY(used)}m-4 0h8` }),
        svg("text", label, `${bytes(heap - used)} free`),
      );
    }
  }
  for (const { name, point } of moments.filter(inView)) {
    const value = { "peak-heap": point.heap, "peak-live": point.live_requested }[name];
    if (!value) continue;
    const [x, y, isHeap] = [place(point), toY(value), name === "peak-heap"];
    const onLeft = x > (left + right) / 2;
    const above = isHeap || y - toY(point.heap ?? value) > 30 || point.heap === null;
    const label = { x: x + (onLeft ? -8 : 8), y: above ? y - 8 : Math.min(y + 16, bottom - 4) };
    const text = `${isHeap ? "peak heap" : "peak live"} ${bytes(value)}`;
    root.append(
      svg("circle", {
        class: "peak",
        cx: x,
        cy: y,
        r: 4,
        fill: `var(--${isHeap ? "heap" : "live"})`,
      }),
      svg("text", { class: `peak-name ${onLeft ? "end" : ""}`, ...label }, text),
    );
  }
}
