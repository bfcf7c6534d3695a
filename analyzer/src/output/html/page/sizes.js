// How often each size was asked for, on log-log axes.

import { BYTES, COUNT, plotFrame } from "./axes.js";
import { byId, fill, heading, hint, html, missing, onWidth, svg } from "./dom.js";
import { bytes, count, counted } from "./format.js";
import { onPointing } from "./tooltip.js";

/** How near the pointer has to be to a dot, in pixels. */
const REACH = 30;

/** @param {Data.Sizes} sizes */
export function showSizes({ counts, percentiles, sizes_covering_90 }) {
  const [section, title] = [byId("sizes"), heading("Object sizes")];
  const plotted = counts.filter(([size]) => size > 0);
  const empty =
    counts[0]?.[0] === 0 ? ` Not shown: ${counted(counts[0][1], "request")} for 0 bytes.` : "";
  if (!plotted.length) return fill(section, title, missing(`No bytes were allocated.${empty}`));

  const host = html("div", { class: "chart" });
  const summary = `The median is ${bytes(percentiles.p50 ?? 0)}, and 90% of the allocations are of just ${counted(sizes_covering_90, "size")}.`;
  fill(section, title, host, hint(summary + empty));
  /** @type {{x: number, y: number, size: number, times: number}[]} */
  let dots = [];
  onWidth(host, () => {
    const [min, max] = [plotted[0][0] / 2, plotted[plotted.length - 1][0] * 2];
    const most = Math.max(...plotted.map(([, times]) => times));
    const { root, toX, toY, bottom } = plotFrame(
      host,
      { label: "Size requested (log scale)", unit: BYTES, min, max, log: true },
      { label: "Allocations (log scale)", unit: COUNT, min: 0.5, max: most * 2, log: true },
    );
    dots = plotted.map(([size, times]) => ({ x: toX(size), y: toY(times), size, times }));
    const few = dots.length <= 50;
    for (const { x, y } of dots) {
      if (few) root.append(svg("path", { class: "stem", d: `M${x} ${y}V${bottom}` }));
      root.append(svg("circle", { class: "dot", cx: x, cy: y, r: few ? 4.5 : 2.2 }));
    }
  });
  onPointing(host, ({ clientX, clientY }) => {
    const { left, top } = host.getBoundingClientRect();
    const distances = dots.map(({ x, y }) => Math.hypot(left + x - clientX, top + y - clientY));
    const dot = dots[distances.indexOf(Math.min(REACH, ...distances))];
    return (
      dot && { title: counted(dot.size, "byte"), rows: [[null, "Allocations", count(dot.times)]] }
    );
  });
}
