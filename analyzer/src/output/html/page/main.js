// Reads the page's data and shows each section.

import { showBaseline } from "./baseline.js";
import { showCures } from "./cures.js";
import { byId } from "./dom.js";
import { Flame } from "./flame.js";
import { siteKeys } from "./keys.js";
import { showLifetimes } from "./lifetimes.js";
import { MapView, showMissingMap } from "./map.js";
import { showNotes } from "./notes.js";
import { showReplays } from "./replays.js";
import { SiteTable, showMissingSites } from "./sites.js";
import { showSizes } from "./sizes.js";
import { showTimeline } from "./timeline.js";
import { hideTip } from "./tooltip.js";
import { showVerdict } from "./verdict.js";

/** @param {string} id */
function readJson(id) {
  return JSON.parse(byId(id).textContent ?? "");
}

/**
 * Follows the system's theme until the reader picks one.
 * @param {() => void} onChange
 */
function offerThemes(onChange) {
  const [toggle, system] = [byId("theme"), matchMedia("(prefers-color-scheme: dark)")];
  const { classList } = document.documentElement;
  /** @param {boolean} dark */
  const apply = (dark) => {
    classList.toggle("dark", dark);
    toggle.textContent = dark ? "Light" : "Dark";
  };
  apply(system.matches);
  toggle.hidden = false;
  toggle.addEventListener("click", () => (apply(!classList.contains("dark")), onChange()));
  system.addEventListener("change", () => (apply(system.matches), onChange()));
}

/** @param {Data.Report} report */
function showReport(report) {
  const moment = report.focus?.moment ?? "peak-live";
  const map = report.map && new MapView(report.map, readJson("map-cells"), moment);
  offerThemes(() => map?.draw());
  showVerdict(report);
  const markMoment = showTimeline(report, (distance) => map?.seek(distance));
  if (map) map.onFrame = markMoment;
  else showMissingMap();
  if (report.baseline) showBaseline(report.baseline);
  if (report.replays) showReplays(report.replays);
  if (report.advice) showCures(report.advice);
  if (report.sites) {
    new SiteTable(report.sites, siteKeys(report), map);
    new Flame(report.sites, siteKeys(report));
  } else {
    showMissingSites();
  }
  showSizes(report.sizes);
  showLifetimes(report.lifetimes);
  showNotes(report);
  // A finger leaves the tooltip standing, until it touches or scrolls something else.
  addEventListener("pointerdown", hideTip, true);
  addEventListener("touchmove", hideTip, { passive: true });
  addEventListener("wheel", hideTip, { passive: true });
}

showReport(readJson("report-data"));
