// How long blocks live, by any of three clocks.

import { BYTES, COUNT, NANOS, plotFrame, tickLabel } from "./axes.js";
import { byId, choice, fill, heading, hint, html, missing, onWidth, svg } from "./dom.js";
import { bytes, count, percent } from "./format.js";
import { onPointing } from "./tooltip.js";

/** @param {Data.Lifetimes} lifetimes */
export function showLifetimes({ freed, never_freed, ...by }) {
  const [section, all] = [byId("lifetimes"), freed.count + never_freed.count];
  if (!all) return fill(section, heading("Lifetimes"), missing("Nothing was allocated."));

  const clocks = [
    { name: "Time", label: "Time until freed", unit: NANOS, lives: by.by_time_ns },
    {
      name: "Bytes",
      label: "Bytes allocated until freed",
      unit: BYTES,
      lives: by.by_bytes_allocated,
    },
    { name: "Operations", label: "Operations until freed", unit: COUNT, lives: by.by_operations },
  ].filter(({ lives }) => lives);
  let clock = clocks[0];
  const host = html("div", { class: "chart" });
  /** @type {(Data.Blocks & {title: string, tick: string, left?: number})[]} */
  let bars = [];

  const draw = () => {
    const { label, unit, lives } = clock;
    bars = (lives ?? []).map(({ min, max, ...blocks }) => {
      const [from, below] = [tickLabel(unit, min), tickLabel(unit, max + 1)];
      return {
        ...blocks,
        title: max ? `${from} to under ${below}` : "0",
        tick: max ? `<${below}` : "0",
      };
    });
    bars.push({ ...never_freed, title: "Never freed", tick: "never" });
    const max = Math.max(...bars.map((bar) => bar.count)) * 1.1;
    const plot = plotFrame(host, { label }, { label: "Blocks", unit: COUNT, min: 0, max });
    const longest = Math.max(...bars.map(({ tick }) => tick.length));
    const pitch = (plot.right - plot.left) / bars.length;
    bars.forEach((bar, index) => {
      const [fromEnd, width] = [bars.length - 1 - index, Math.min(pitch * 0.8, 64)];
      const height = bar.count ? Math.max(1.5, plot.bottom - plot.toY(bar.count)) : 0;
      const middle = (bar.left = plot.left + index * pitch) + pitch / 2;
      const box = { x: middle - width / 2, y: plot.bottom - height, width, height };
      plot.root.append(svg("rect", { ...box, fill: `var(--${fromEnd ? "live" : "half"})` }));
      if (fromEnd % Math.ceil((longest * 6.6) / pitch)) return;
      plot.root.append(svg("text", { class: "middle", x: middle, y: plot.bottom + 17 }, bar.tick));
    });
  };
  const clockChoice = choice("Clock", clocks, (chosen) => ((clock = chosen), draw()));
  const summary = `Never freed: ${count(never_freed.count)} of ${count(all)} blocks, with ${bytes(never_freed.bytes)}.`;
  fill(section, heading("Lifetimes", clockChoice), host, hint(summary));
  onWidth(host, draw);
  onPointing(host, ({ clientX }) => {
    const x = clientX - host.getBoundingClientRect().left;
    const bar = bars.findLast(({ left = 0 }) => left <= x);
    if (!bar) return undefined;
    const blocks = `${count(bar.count)} (${percent(bar.count / all)})`;
    return {
      title: bar.title,
      rows: [
        [null, "Blocks", blocks],
        [null, "Bytes", bytes(bar.bytes)],
      ],
    };
  });
}
