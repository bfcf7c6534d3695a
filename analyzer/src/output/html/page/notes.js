// What the page leaves out, and what makes its numbers less than exact.

import { PAGE } from "./band.js";
import { byId, fill, heading, html, prose } from "./dom.js";
import { bytes, count, counted } from "./format.js";

/** @param {Data.Report} report */
export function showNotes(report) {
  const notes = [
    ...report.warnings,
    ...aboutTrace(report),
    ...aboutMap(report),
    ...thinned(report),
  ];
  const items = notes.filter(Boolean).map((note) => html("li", {}, ...prose(`${note}`)));
  fill(byId("notes"), heading("About these numbers"), html("ul", {}, ...items));
}

/** @param {Data.Report} report */
function aboutTrace({ frag, sites }) {
  return [
    frag.peak_heap_bytes === null && "This trace has no heap size.",
    frag.duration_ns === null && "This trace has no times.",
    frag.peak_rss_bytes === null
      ? "This trace has no RSS."
      : `RSS is sampled. It includes code and stacks, but not the tracer; its peak was ${bytes(frag.peak_rss_bytes)}.`,
    frag.unmatched_frees && `No live block matches ${counted(frag.unmatched_frees, "free")}.`,
    frag.missing_frees && `The trace lacks the free of ${counted(frag.missing_frees, "block")}.`,
    sites && "Leaked bytes leave out the blocks that the C and C++ runtimes keep on purpose.",
  ];
}

/** @param {Data.Report} report */
function aboutMap({ map, frag }) {
  if (!map) return [];
  const kinds = map.bands.map(({ kind }) => kind);
  return [
    `The map has ${counted(map.frames.length, "frame")} for ${counted(frag.events, "call")}, and leaves out long stretches of addresses that were never used. A lone live page is drawn larger.`,
    map.pages_per_cell > 1 &&
      `Each square of the map joins ${count(map.pages_per_cell)} pages (${bytes(map.pages_per_cell * PAGE)}).`,
    map.sites.length && "A square names the three sites with the most bytes in it.",
    map.pools_left_out &&
      `The map leaves out the smallest ${counted(map.pools_left_out, "arena")}.`,
    kinds.includes("mapped") && "Mmapped blocks are drawn side by side, not at their addresses.",
    kinds.includes("opaque") &&
      "This trace does not say which empty pages the allocator keeps, so the map marks none as releasable.",
  ];
}

/** @param {Data.Report} report */
function thinned({ timeline, frag, markers, marker_count, sites, sizes }) {
  return [
    timeline.length < frag.events &&
      `The timeline is thinned to ${counted(timeline.length, "point")}, with the peak and the trough of every stretch. \`analyze timeline --every-event\` has all.`,
    markers.length < marker_count &&
      `The timeline shows the first ${count(markers.length)} of ${count(marker_count)} markers.`,
    sites?.rows_left_out &&
      `The table leaves out the smallest ${counted(sites.rows_left_out, "site")}. \`analyze sites\` has all.`,
    sites?.flame.nodes_left_out &&
      `The flame graph leaves out its smallest ${counted(sites.flame.nodes_left_out, "node")}; their callers keep their width.`,
    sizes.sizes_left_out &&
      `The plot of sizes leaves out ${counted(sizes.sizes_left_out, "rare size")}. \`analyze sizes\` has all.`,
  ];
}
