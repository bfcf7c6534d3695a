// Unpacks the cells of one frame, which output/html/frames.rs packed, and colours them.

const HOLDERS = 3;

/** @typedef {[number, number, number]} Rgb */
/** @typedef {Record<"pinned" | "half" | "live" | "releasable" | "outside" | "card", Rgb>} Palette */

export class Cells {
  /**
   * @param {Uint8Array} planes
   * @param {number} total how many cells there are
   */
  constructor(planes, total) {
    /** @param {number} index */
    this.plane = (index) => planes.subarray(index * total, (index + 1) * total);
    /** In percent: the pages with a live block, how full those are, and the empty pages. */
    this.occupied = this.plane(0);
    this.fill = this.plane(1);
    this.releasable = this.plane(2);
  }

  /**
   * @param {string} packed
   * @param {number} total
   */
  static async unpack(packed, total) {
    const compressed = Uint8Array.from(atob(packed), (character) => character.charCodeAt(0));
    const stream = new Blob([compressed]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Cells(new Uint8Array(await new Response(stream).arrayBuffer()), total);
  }

  /**
   * Largest first. A site is an index into the map's sites.
   * @param {number} cell
   */
  holders(cell) {
    const all = Array.from({ length: HOLDERS }, (_, rank) => {
      const [low, high, share] = [3, 4, 5].map((first) => this.plane(first + 3 * rank)[cell]);
      return { site: high * 256 + low - 1, share };
    });
    return all.filter(({ site }) => site >= 0);
  }

  /**
   * @param {number} cell
   * @param {Palette} palette
   * @param {boolean} unmixed whether to ignore the empty pages of a cell that has live ones
   */
  colour(cell, { pinned, half, live, releasable, outside }, unmixed) {
    const [occupied, empty] = [this.occupied[cell], this.releasable[cell]];
    if (!occupied) return empty ? releasable : outside;
    const place = this.fill[cell] / 50;
    const pure = place < 1 ? mix(pinned, half, place) : mix(half, live, place - 1);
    return unmixed ? pure : mix(pure, releasable, Math.min(0.8, empty / (occupied + empty)));
  }
}

/**
 * @param {Rgb} from
 * @param {Rgb} to
 * @param {number} share
 * @returns {Rgb}
 */
export function mix(from, to, share) {
  /** @param {number} at */
  const channel = (at) => from[at] + (to[at] - from[at]) * share;
  return [channel(0), channel(1), channel(2)];
}

/**
 * The present theme's colours, which theme.css gives as `#rrggbb`.
 * @returns {Palette}
 */
export function readPalette() {
  const style = getComputedStyle(document.documentElement);
  /** @type {(name: string) => Rgb} */
  const read = (name) => {
    const value = parseInt(style.getPropertyValue(`--${name}`).trim().slice(1), 16);
    return [value >> 16, (value >> 8) & 255, value & 255];
  };
  const [pinned, half, live] = [read("pinned"), read("half"), read("live")];
  const [releasable, outside, card] = [read("releasable"), read("outside"), read("card")];
  return { pinned, half, live, releasable, outside, card };
}
