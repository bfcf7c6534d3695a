// RSS as one bar of parts that add up to it, or the heap alone where RSS was not measured.

import { html, missing, swatch } from "./dom.js";
import { bytes, percent } from "./format.js";

/** @type {Record<string, string>} */
const PART_MEANINGS = {
  live: "what the program asked for",
  rounding: "headers and padding",
  pinned: "free, on a page with a live block",
  cached: "freed, in glibc's caches",
  releasable: "whole free pages",
  mappings: "mapped by the program",
  shared: "shared memory",
  stacks: "of threads",
  data: "static data",
  files: "code and mapped files",
  unexplained: "none of the others",
};

/** @param {Data.Report} report */
export function accountBar({ memory, measured_when, focus }) {
  if (memory) {
    const asides = [
      memory.huge_page_bytes > 0 && `${bytes(memory.huge_page_bytes)} of it lies in huge pages.`,
      memory.swapped_bytes > 0 && `A further ${bytes(memory.swapped_bytes)} is in swap.`,
    ];
    const caption = [`RSS was ${bytes(memory.rss_bytes)}${measured_when}.`, ...asides];
    const parts = Object.entries(memory.parts).filter(([, size]) => size > 0);
    return partsBar(caption.filter(Boolean).join(" "), parts, memory.rss_bytes);
  }
  if (!focus) {
    return missing("The waste cannot be split, because this trace lacks addresses or a heap size.");
  }
  const { waste, in_words } = focus;
  const parts = Object.entries({
    live: waste.live_bytes,
    rounding: waste.rounding_bytes,
    pinned: waste.pinned_bytes,
    releasable: waste.releasable_bytes,
  });
  const caption = `The ${bytes(waste.heap_bytes)} heap at ${in_words}, in RAM or not`;
  return partsBar(caption, parts, waste.heap_bytes);
}

/**
 * @param {string} caption
 * @param {[name: string, size: number][]} parts Each has the colour of its name.
 * @param {number} total
 */
function partsBar(caption, parts, total) {
  if (!total) return null;
  const [bar, keys] = [html("div", { class: "bar" }), html("div", { class: "parts" })];
  for (const [part, size] of parts) {
    const [name, share] = [part.charAt(0).toUpperCase() + part.slice(1), size / total];
    const style = `flex: ${share * 1000} 0 0; background: var(--${part}); color: var(--on-${part}, #14171d)`;
    const label = html("span", {}, `${name} ${percent(share)}`);
    if (share > 0) bar.append(html("div", { style }, label));
    const title = html("div", {}, swatch(part), `${name} `, html("b", {}, bytes(size)));
    keys.append(html("div", { "data-part": part }, title, html("small", {}, PART_MEANINGS[part])));
  }
  return html("figure", {}, html("figcaption", {}, caption), bar, keys);
}
