// What is wrong, and where the memory is.

import { accountBar } from "./account.js";
import { byId, fill, html, prose } from "./dom.js";
import { count, counted, duration } from "./format.js";

/** @type {Record<string, [headline: string, colour: string]>} */
const VERDICTS = {
  healthy: ["No waste stands out", "good"],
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

/**
 * The findings that no kind of diagnosis describes well.
 * @type {typeof VERDICTS}
 */
const FINDINGS = {
  growing: ["The memory in use keeps growing", "live"],
  cached: ["Freed blocks wait in the allocator's caches", "cached"],
  mappings: ["The program maps much memory itself", "mappings"],
  shared: ["Much of the memory is shared", "shared"],
  stacks: ["Threads' stacks take much memory", "stacks"],
  huge_pages: ["Huge pages keep untouched memory in RAM", "rounding"],
  copied: ["This process has copied its parent's pages", "rounding"],
  doubling: ["A buffer that doubles makes the peak", "live"],
};

/** @param {Data.Report} report */
export function showVerdict(report) {
  const { frag, findings } = report;
  const known = FINDINGS[findings[0]?.kind ?? ""] ?? VERDICTS[frag.diagnosis.kind];
  const [headline, colour] = known ?? ["Diagnosis", "faint"];
  const further = findings.slice(1).map((it) => html("li", {}, ...withCulprit(it)));
  byId("run").textContent = describeRun(frag);
  byId("verdict").style.setProperty("--colour", `var(--${colour})`);
  fill(
    byId("verdict"),
    html("h1", {}, headline),
    html("p", { class: "diagnosis" }, ...withCulprit(frag.diagnosis)),
    further.length ? html("ul", { class: "findings" }, ...further) : null,
    ...caveats(frag).map((text) => html("p", { class: "caveat" }, text)),
    accountBar(report),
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
 * @param {Data.Finding} finding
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
