// One arena of the heap map: its cells in rows, and what each holds.

import { mix, readPalette } from "./cells.js";
import { html } from "./dom.js";
import { bytes } from "./format.js";
import { hideTip, onPointing, showTip } from "./tooltip.js";

export const PAGE = 4096;
/** A live page is drawn larger if this many cells to each side are empty. */
const LONELY = 6;
const LONELY_SIDE = 7;

export class BandView {
  #usage = html("small");
  #pointer = html("div", { class: "cell-pointer", hidden: "" });
  /** @type {import("./cells.js").Cells | undefined} */
  #cells;
  /** @type {number[]} the cells that are drawn larger */
  #enlarged = [];
  #columns = 1;
  #side = 1;
  /** The cell that was last pointed at, counted from the band's first. */
  #chosen = 0;

  /**
   * @param {Data.HeapMap} map
   * @param {number} index
   */
  constructor(map, index) {
    this.map = map;
    this.index = index;
    this.band = map.bands[index];
    this.total = this.band.cells.end - this.band.cells.start;
    const label = `Pages of ${this.band.name}; the arrow keys move over them`;
    this.canvas = html("canvas", { tabindex: 0, role: "img", "aria-label": label });
    this.area = html("div", { class: "cells" }, this.canvas, this.#pointer);
    const name = html("div", { class: "band-name" }, html("b", {}, this.band.name), this.#usage);
    this.element = html("div", { class: "band" }, name, this.area);
    onPointing(this.canvas, (event) => this.#choose(this.#cellUnder(event)));
    this.canvas.addEventListener("keydown", (event) => this.#move(event));
    this.canvas.addEventListener("pointerleave", () => (this.#pointer.hidden = true));
    this.canvas.addEventListener("blur", () => ((this.#pointer.hidden = true), hideTip()));
  }

  /**
   * @param {Data.Frame} frame
   * @param {import("./cells.js").Cells} cells
   * @param {number} side of a cell, in device pixels
   * @param {number} onlySite the index of a site outside whose cells all is dimmed, or -1
   */
  draw(frame, cells, side, onlySite) {
    const [size, live] = frame.bands?.[this.index] ?? [];
    const usage = size ? `${bytes(live ?? 0)} live of ${bytes(size)}` : "none now";
    this.#usage.textContent = size === undefined ? "" : usage;
    this.#cells = cells;
    this.#side = side / devicePixelRatio;
    const columns = (this.#columns = Math.max(1, Math.floor(this.area.clientWidth / this.#side)));
    const [{ canvas }, palette, first] = [this, readPalette(), this.band.cells.start];
    [canvas.width, canvas.height] = [columns * side, Math.ceil(this.total / columns) * side];
    canvas.style.width = `${columns * this.#side}px`;
    const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
    /** @type {(index: number, grow: number) => void} */
    const paint = (index, grow) => {
      const cell = first + index;
      const dimmed = onlySite >= 0 && !cells.holders(cell).some(({ site }) => site === onlySite);
      const colour = mix(cells.colour(cell, palette, grow > 0), palette.card, dimmed ? 0.85 : 0);
      const [x, y] = [(index % columns) * side, Math.floor(index / columns) * side];
      const drawn = side + 2 * grow;
      context.fillStyle = `rgb(${colour.map(Math.round)})`;
      context.fillRect(x - grow, y - grow, drawn, drawn);
    };
    for (let index = 0; index < this.total; index++) paint(index, 0);
    // A grid sets the pages apart, the fainter the smaller they are.
    context.fillStyle = `rgb(${palette.card.join(" ")} / ${Math.min(0.06 * side, 0.7)})`;
    for (let x = side - 1; x < canvas.width; x += side) context.fillRect(x, 0, 1, canvas.height);
    for (let y = side - 1; y < canvas.height; y += side) context.fillRect(0, y, canvas.width, 1);
    const grow = Math.round((LONELY_SIDE * devicePixelRatio - side) / 2);
    this.#enlarged = grow > 0 ? this.#lonely(cells) : [];
    this.#enlarged.forEach((index) => paint(index, grow));
  }

  /**
   * The few live pages amid empty ones, which would be too small to see.
   * @param {import("./cells.js").Cells} cells
   */
  #lonely(cells) {
    const occupied = cells.occupied.subarray(this.band.cells.start, this.band.cells.end);
    const found = [];
    for (let start = 0, end = 1; start < this.total; start = end++) {
      if (!occupied[start]) continue;
      while (occupied[end]) end++;
      const around = occupied.subarray(Math.max(0, start - LONELY), end + LONELY);
      if (end - start <= 2 && around.filter(Boolean).length === end - start) found.push(start);
    }
    return found.length < this.total / 100 ? found : [];
  }

  /** @param {PointerEvent} event */
  #cellUnder({ offsetX, offsetY }) {
    const [columns, reach] = [this.#columns, (LONELY_SIDE / 2 + 1) / this.#side];
    const [column, row] = [offsetX, offsetY].map((pixels) => Math.floor(pixels / this.#side));
    const near = this.#enlarged.find(
      (index) =>
        Math.abs((index % columns) - column) <= reach &&
        Math.abs(Math.floor(index / columns) - row) <= reach,
    );
    return near ?? row * columns + Math.min(column, columns - 1);
  }

  /** @param {KeyboardEvent} event */
  #move(event) {
    const row = this.#columns;
    const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -row, ArrowDown: row }[event.key];
    if (!step) return;
    event.preventDefault();
    const tip = this.#choose(Math.min(Math.max(this.#chosen + step, 0), this.total - 1));
    const { right, bottom } = this.#pointer.getBoundingClientRect();
    showTip({ clientX: right, clientY: bottom }, tip);
  }

  /**
   * @param {number} index
   * @returns {import("./tooltip.js").Tip | undefined}
   */
  #choose(index) {
    const [cells, cell, side] = [this.#cells, this.band.cells.start + index, this.#side];
    this.#pointer.hidden = index < 0 || index >= this.total;
    if (this.#pointer.hidden || !cells) return undefined;
    this.#chosen = index;
    const [x, y] = [(index % this.#columns) * side, Math.floor(index / this.#columns) * side];
    this.#pointer.style.cssText = `left: ${x}px; top: ${y}px; width: ${side}px; height: ${side}px`;
    return {
      title: this.#place(cell),
      text: this.#contents(cells, cell),
      rows: cells.holders(cell).map((it) => [null, this.map.sites[it.site].label, `${it.share}%`]),
    };
  }

  /** @param {number} cell */
  #place(cell) {
    const [{ name, kind, segments }, pages] = [this.band, this.map.pages_per_cell];
    const segment = segments.findLast(({ first_cell }) => first_cell <= cell) ?? segments[0];
    const address = BigInt(segment.first_page + (cell - segment.first_cell) * pages) * BigInt(PAGE);
    const at = kind === "mapped" ? "" : ` at 0x${address.toString(16)}`;
    return `${name}: ${pages === 1 ? "page" : bytes(pages * PAGE)}${at}`;
  }

  /**
   * @param {import("./cells.js").Cells} cells
   * @param {number} cell
   */
  #contents(cells, cell) {
    const [occupied, full, empty] = [
      cells.occupied[cell],
      cells.fill[cell],
      cells.releasable[cell],
    ];
    if (!occupied && empty) return "No live block: releasable.";
    if (!occupied) return this.band.kind === "opaque" ? "No live block." : "Not in the heap now.";
    const fullness = full === 1 ? "under 2% full" : `${full}% full`;
    const pages = occupied < 100 ? `${occupied}% of its pages hold live blocks, and are ` : "";
    const pinned = full < 100 && this.band.kind !== "mapped" ? "; the rest is pinned" : "";
    const holders = cells.holders(cell).length ? " Its live bytes belong to:" : "";
    return `${pages}${fullness}${pinned}.${holders}`;
  }
}
