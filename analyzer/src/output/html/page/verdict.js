// What is wrong, and the heap split into parts that each have their own cure.

import { byId, fill, html, missing, prose, swatch } from "./dom.js";
import { bytes, count, counted, duration, percent } from "./format.js";

/** @type {Record<string, [headline: string, colour: string]>} */
const VERDICTS = {
  healthy: ["This heap is healthy", "good"],
  pinned: ["Scattered survivors pin free memory", "pinned"],
  releasable: ["The allocator keeps pages that are empty", "releasable"],
  arenas: ["Each arena keeps its own empty pages", "releasable"],
  aligned: ["Aligned blocks do not reuse the holes", "releasable"],
  rounding: ["Rounding and headers waste much of the heap", "rounding"],
  heap_full: ["The heap ran out of room", "pinned"],
  heap_fragmented: ["An allocation failed in a fragmented heap", "pinned"],
  outside_heap: ["Most of the memory is outside the heap", "rounding"],
  no_allocations: ["Nothing was allocated", "faint"],
  unknown: ["This trace cannot tell the fragmentation", "faint"],
};

/** @type {{key: keyof Data.Waste, colour: string, name: string, meaning: string}[]} */
const PARTS = [
  { key: "live_bytes", colour: "live", name: "Live", meaning: "what the program asked for" },
  { key: "rounding_bytes", colour: "rounding", name: "Rounding", meaning: "headers and padding" },
  {
    key: "pinned_bytes",
    colour: "pinned",
    name: "Pinned",
    meaning: "free, on a page with a live block",
  },
  {
    key: "releasable_bytes",
    colour: "releasable",
    name: "Releasable",
    meaning: "whole free pages",
  },
];

/** @param {Data.Report} report */
export function showVerdict({ frag, focus }) {
  const [headline, colour] = VERDICTS[frag.diagnosis.kind] ?? ["Diagnosis", "faint"];
  byId("run").textContent = describeRun(frag);
  byId("verdict").style.setProperty("--colour", `var(--${colour})`);
  fill(
    byId("verdict"),
    html("h1", {}, headline),
    html("p", { class: "diagnosis" }, ...withCulprit(frag.diagnosis)),
    ...caveats(frag).map((text) => html("p", { class: "caveat" }, text)),
    focus
      ? wasteBar(focus)
      : missing("The waste cannot be split, because this trace lacks addresses or a heap size."),
  );
}

/** @param {Data.Frag} frag */
function describeRun({ program, allocations, duration_ns }) {
  const detail = program.allocator === "embedded" ? program.allocator_detail : program.allocator;
  const allocator = detail === "glibc" ? `glibc ${program.glibc_version ?? ""}` : detail;
  const time = duration_ns === null ? "" : ` in ${duration(duration_ns)}`;
  const format = program.format && `${program.format} trace`;
  return [format, allocator, counted(allocations, "allocation") + time].filter(Boolean).join(" · ");
}

/**
 * The text, with the function that it blames picked out.
 * @param {Data.Frag["diagnosis"]} diagnosis
 */
function withCulprit({ text, site }) {
  const name = site?.function;
  const at = name ? text.indexOf(`${name} (`) : -1;
  if (!name || at < 0) return prose(text);
  return [text.slice(0, at), html("mark", {}, name), ...prose(text.slice(at + name.length))];
}

/** @param {Data.Frag} frag */
function caveats({ complete, paused, program, failed_allocations }) {
  return [
    !complete && "The trace is incomplete, so its end is not the program's end.",
    paused &&
      "Recording was paused. Blocks allocated meanwhile count as free, which overstates the waste.",
    program.heap_sampled && "The heap size is sampled, so the figures that use it are estimates.",
    failed_allocations > 0 && `Failed allocations: ${count(failed_allocations)}.`,
  ].filter((text) => text !== false);
}

/**
 * @param {NonNullable<Data.Report["focus"]>} focus
 */
function wasteBar({ waste, in_words }) {
  if (!waste.heap_bytes) return null;
  const [bar, keys] = [html("div", { class: "bar" }), html("div", { class: "parts" })];
  for (const { key, colour, name, meaning } of PARTS) {
    const share = waste[key] / waste.heap_bytes;
    const style = `flex: ${share * 1000} 0 0; background: var(--${colour}); color: var(--on-${colour})`;
    const label = html("span", {}, `${name} ${percent(share)}`);
    if (share > 0) bar.append(html("div", { style }, label));
    const title = html("div", {}, swatch(colour), `${name} `, html("b", {}, bytes(waste[key])));
    keys.append(html("div", { "data-part": colour }, title, html("small", {}, meaning)));
  }
  const caption = html("figcaption", {}, `The ${bytes(waste.heap_bytes)} heap at ${in_words}`);
  return html("figure", {}, caption, bar, keys);
}
