// The heap map: its bands, and the controls that move it through the run.

import { BandView, PAGE } from "./band.js";
import { Cells } from "./cells.js";
import { button, byId, fill, heading, hint, html, missing, onWidth, swatch } from "./dom.js";
import { bytes, when } from "./format.js";

const MAP_TITLE = "Heap map";
const FRAME_MILLISECONDS = 100;
/** Cells are as large as keeps all bands together about this high. */
const MAP_HEIGHT = 340;
const MAX_CELL_SIDE = 28;
/** @type {Record<string, string>} */
const MOMENT_NAMES = {
  "peak-live": "Peak live",
  "peak-heap": "Peak heap",
  worst: "Worst",
  end: "End",
};

export function showMissingMap() {
  const text =
    "This trace has no addresses, so there is no map. `analyze heapmap --with first-fit` draws the one that an embedded heap would have.";
  fill(byId("map"), heading(MAP_TITLE), missing(text));
}

export class MapView {
  /** @type {(point: Data.Point) => void} */
  onFrame = () => {};
  #slider = html("input", { type: "range", min: 0, "aria-label": "Moment of the run" });
  #play = button("Play", () => (this.#timer ? this.#pause() : this.#start()), { class: "play" });
  #status = html("output");
  #onlySite = -1;
  #showAll = button("", () => this.showSite(undefined), { hidden: "", class: "filter" });
  #timer = 0;

  /**
   * @param {Data.HeapMap} map
   * @param {string[]} packed the cells of each frame
   * @param {string} moment the one to show first
   */
  constructor(map, packed, moment) {
    this.map = map;
    this.packed = packed;
    this.bands = map.bands.map((_, index) => new BandView(map, index));
    this.jumps = map.frames.flatMap(({ moments }, frame) =>
      moments.map((name) => ({
        frame,
        element: button(MOMENT_NAMES[name] ?? name, () => this.#jump(frame)),
      })),
    );
    this.#slider.max = `${map.frames.length - 1}`;
    this.#slider.valueAsNumber = map.frames.findIndex(({ moments }) => moments.includes(moment));
    this.#slider.addEventListener("input", () => this.#jump(this.#slider.valueAsNumber));
    const bands = html(
      "div",
      { class: map.bands.length > 3 ? "bands many" : "bands" },
      ...this.bands.map((band) => band.element),
    );
    const jumps = html("div", { class: "choice" }, ...this.jumps.map((jump) => jump.element));
    const cell = map.pages_per_cell === 1 ? "one 4 KiB page" : bytes(map.pages_per_cell * PAGE);
    const pointing = map.sites.length ? " Point at one to see which code holds it." : "";
    fill(
      byId("map"),
      heading(MAP_TITLE, this.#showAll, jumps),
      mapLegend(map),
      map.bands.length ? bands : missing("Nothing was ever allocated."),
      html("div", { class: "player" }, this.#play, this.#slider, this.#status),
      hint(`Each square is ${cell}, in address order like text.${pointing}`),
    );
    onWidth(byId("map"), () => this.draw());
  }

  /** @param {(point: Data.Point) => number} distance */
  seek(distance) {
    const distances = this.map.frames.map(({ point }) => distance(point));
    this.#jump(distances.lastIndexOf(Math.min(...distances)));
  }

  /**
   * Dims all but the cells in which the site with this id is a main holder.
   * @param {number | undefined} id
   */
  showSite(id) {
    this.#onlySite = this.map.sites.findIndex((site) => site.id === id);
    this.#showAll.hidden = this.#onlySite < 0;
    this.#showAll.textContent = `✕ ${this.map.sites[this.#onlySite]?.label ?? ""}`;
    this.draw();
  }

  async draw() {
    const index = this.#slider.valueAsNumber;
    const cells = await Cells.unpack(this.packed[index], this.map.cells);
    if (index !== this.#slider.valueAsNumber) return;
    const [frame, width] = [this.map.frames[index], this.bands[0]?.area.clientWidth ?? 0];
    const fitting = Math.min(Math.sqrt((width * MAP_HEIGHT) / this.map.cells), MAX_CELL_SIDE);
    const side = Math.max(2, Math.floor(fitting * devicePixelRatio + 0.2));
    for (const band of this.bands) band.draw(frame, cells, side, this.#onlySite);
    for (const jump of this.jumps) {
      jump.element.setAttribute("aria-pressed", `${jump.frame === index}`);
    }
    this.#status.textContent = when(frame.point);
    this.#slider.setAttribute("aria-valuetext", when(frame.point));
    this.onFrame(frame.point);
  }

  /** @param {number} frame */
  #jump(frame) {
    this.#pause();
    this.#slider.valueAsNumber = frame;
    this.draw();
  }

  #start() {
    const last = this.map.frames.length - 1;
    if (this.#slider.valueAsNumber >= last - 1) this.#jump(0);
    this.#play.textContent = "Pause";
    const advance = async () => {
      const timer = this.#timer;
      this.#slider.stepUp();
      await this.draw();
      if (timer !== this.#timer) return;
      if (this.#slider.valueAsNumber === last) this.#pause();
      else this.#timer = window.setTimeout(advance, FRAME_MILLISECONDS);
    };
    this.#timer = window.setTimeout(advance, FRAME_MILLISECONDS);
  }

  #pause() {
    clearTimeout(this.#timer);
    this.#timer = 0;
    this.#play.textContent = "Play";
  }
}

/** @param {Data.HeapMap} map */
function mapLegend({ bands }) {
  const ramp = html("span", {}, "Full", html("span", { class: "ramp" }), "Nearly empty: pinned");
  const known = bands.every(({ kind }) => kind !== "opaque");
  return html(
    "div",
    { class: "legend" },
    ramp,
    known && html("span", {}, swatch("releasable"), "Empty: releasable"),
    html("span", {}, swatch("outside", "outlined"), known ? "Not in the heap" : "No live block"),
  );
}
