// The conclusion of `analyze why`, and each tested cure with the line to paste, above any replays.

import { byId, heading, hint, html, prose } from "./dom.js";
import { bytes } from "./format.js";

/** @param {Data.Advice} advice */
export function showCures({ conclusion, answer, moment, recorded_rss_bytes, cures, caveats }) {
  if (conclusion === "nothing_wrong") return;
  const now =
    recorded_rss_bytes === null ? "" : ` The recorded run had ${bytes(recorded_rss_bytes)}.`;
  const cured = html(
    "div",
    { id: "cures" },
    heading("What cures it?"),
    html("p", { class: "diagnosis" }, ...prose(answer)),
    cures.length > 0 && html("ol", { class: "cures" }, ...cures.map(cureItem)),
    cures.length > 0 && hint(`Each figure is the anonymous RSS at ${moment} in a replay.${now}`),
    ...caveats.map((text) => html("p", { class: "caveat" }, ...prose(text))),
  );
  byId("replays").prepend(cured);
}

/** @param {Data.Cure} cure */
function cureItem({ predicted_rss_bytes, action, costs, setting }) {
  const words = html("p", {}, `${action}. `, html("small", {}, costs.join(" ")));
  const details = html("div", {}, words, setting && html("pre", {}, setting));
  return html("li", {}, html("b", {}, bytes(predicted_rss_bytes)), details);
}
