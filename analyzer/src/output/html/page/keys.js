// The four things that code is charged with, in the order of `Data.Weights`.

import { bytes, count } from "./format.js";

/**
 * @typedef {object} Key
 * @property {number} index
 * @property {string} name
 * @property {string} meaning
 * @property {string} colour
 * @property {(value: number) => string} show
 */

/**
 * Those that the trace can tell, and the one that bears most on the verdict.
 * @param {Data.Report} report
 * @returns {{keys: Key[], initial: Key}}
 */
export function siteKeys({ focus, frag }) {
  const end = frag.complete ? "the program ends" : "the trace ends";
  const [pinned, live, ...others] = [
    ["Pinned", `free bytes that its blocks pin at ${focus?.in_words}`, "pinned"],
    ["Live at peak", "bytes in use when the live bytes peak", "live"],
    ["Leaked", `bytes not freed when ${end}`, "half"],
    ["Count", "allocations over the whole run", "good"],
  ].map(([name, meaning, colour], index) => {
    return { index, name, meaning, colour, show: name === "Count" ? count : bytes };
  });
  if (!focus) return { keys: [live, ...others], initial: live };
  const blamesSurvivors = ["pinned", "releasable", "arenas"].includes(frag.diagnosis.kind);
  const initial = blamesSurvivors && focus.waste.pinned_bytes > 0 ? pinned : live;
  return { keys: [pinned, live, ...others], initial };
}
