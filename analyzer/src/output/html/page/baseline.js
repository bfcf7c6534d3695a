// What changed since an earlier run.

import { byId, fill, heading, hint, html, missing, table } from "./dom.js";
import { bytes, count, counted, orUnknown, percent } from "./format.js";

/** @typedef {[name: string, change: Data.Change, show?: (value: number) => string]} Changed */

/** @param {Data.Baseline} baseline */
export function showBaseline({ file, complete, in_words, runs, measures, ...by }) {
  /** @type {Changed[]} */
  const whole = runs
    ? [
        ["Peak heap", runs.peak_heap_bytes],
        ["Peak live", runs.peak_live_bytes],
        ["Final heap", runs.final_heap_bytes],
        ["Final live", runs.final_live_bytes],
      ]
    : [];
  /** @type {Changed[]} */
  const classes = by.size_classes.map((it) => {
    const from = it.min_size > 2 ? `over ${bytes(it.min_size - 1)}, ` : "";
    return [`${from}up to ${bytes(it.max_size)}`, it];
  });
  const tables = [
    html("div", {}, changeTable("Whole run", whole), changeTable("Live bytes by size", classes)),
    changeTable(`At ${in_words}`, [
      ["Heap", measures.heap_bytes],
      ["Live", measures.live_bytes],
      ["Rounding", measures.rounding_bytes],
      ["Pinned", measures.pinned_bytes],
      ["Releasable", measures.releasable_bytes],
      ["RSS", measures.rss_bytes],
      ["Live blocks", measures.live_blocks, count],
      ["Allocations so far", measures.allocations, count],
    ]),
    siteChanges("Pinned bytes by site", by.pinned_sites, "call stacks and addresses"),
    siteChanges("Live bytes by site", by.live_sites, "call stacks"),
  ];
  fill(
    byId("baseline"),
    heading(`What changed since ${file}`),
    !complete && html("p", { class: "caveat" }, "At least one of the two traces is incomplete."),
    html("div", { class: "pairs" }, ...tables),
    hint(`Sizes and sites are compared at ${in_words} of each run.`),
  );
}

/**
 * @param {string} title
 * @param {Data.SiteChanges | null} sites
 * @param {string} needs
 */
function siteChanges(title, sites, needs) {
  if (!sites) return missing(`${title} are unknown unless both traces have ${needs}.`);
  const more =
    sites.rows_left_out > 0 && hint(`… and ${counted(sites.rows_left_out, "smaller change")}`);
  return html("div", {}, changeTable(title, sites.rows), more);
}

/**
 * @param {string} title
 * @param {Changed[]} changes
 */
function changeTable(title, changes) {
  if (!changes.length) return hint(`${title}: no change.`);
  const rows = changes.map(([name, { before, after, change }, show = bytes]) => {
    const amounts = [name, orUnknown(before, show), orUnknown(after, show)];
    if (!change) return [...amounts, change === null ? "" : "same"];
    const sign = change > 0 ? "+" : "−";
    const share = before ? sign + percent(Math.abs(change) / before) : "new";
    const text = [sign + show(Math.abs(change)), html("small", {}, share)];
    return [...amounts, html("b", { class: change > 0 ? "grew" : "shrank" }, ...text)];
  });
  return table([title, "Before", "Now", "Change"], rows);
}
