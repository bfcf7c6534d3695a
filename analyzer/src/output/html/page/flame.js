// The flame graph: callers above callees, each as wide as what it is charged with.

import { button, byId, choice, fill, heading, hint, html, missing, onWidth } from "./dom.js";
import { percent } from "./format.js";
import { onPointing } from "./tooltip.js";

const ROW_HEIGHT = 20;
const MIN_BOX_WIDTH = 1.5;

export class Flame {
  #boxes = html("div", { class: "flame" });
  #search = html("input", {
    type: "search",
    placeholder: "Search",
    "aria-label": "Search functions",
  });
  #matched = html("output");
  #meaning = hint();
  #reset = button("Reset zoom", () => this.#zoom(0), { hidden: "" });
  #root = 0;

  /**
   * @param {Data.Sites} sites
   * @param {{keys: import("./keys.js").Key[], initial: import("./keys.js").Key}} keys
   */
  constructor({ names, flame: { nodes, nodes_left_out } }, { keys, initial }) {
    this.nodes = nodes.map(([parent, name, weights]) => {
      return { parent, name: names[name], weights, children: /** @type {number[]} */ ([]) };
    });
    this.isThinned = nodes_left_out > 0;
    this.key = initial;
    this.nodes.forEach(({ parent }, index) => index && this.nodes[parent].children.push(index));
    /** @param {import("./keys.js").Key} key */
    const choose = (key) => ((this.key = key), this.#zoom(0));
    const keyChoice = choice("Width", keys, choose, initial);
    fill(
      byId("flame"),
      heading("Flame graph", this.#reset, this.#matched, this.#search, keyChoice),
      html("div", { class: "scroll tall" }, this.#boxes),
      this.#meaning,
    );
    this.#search.addEventListener("input", () => this.#draw());
    this.#boxes.addEventListener("click", (event) => this.#zoom(nodeUnder(event) ?? this.#root));
    onPointing(this.#boxes, (event) => this.#describe(nodeUnder(event)));
    onWidth(this.#boxes, () => this.#draw());
  }

  /** @param {number} index */
  #weight(index) {
    return this.nodes[index].weights[this.key.index];
  }

  /** @param {number} root */
  #zoom(root) {
    const hadFocus = this.#boxes.contains(document.activeElement);
    this.#root = root;
    this.#reset.hidden = root === 0;
    this.#draw();
    const box = this.#boxes.querySelector(`[data-node="${root}"]`);
    if (hadFocus && box instanceof HTMLElement) box.focus({ preventScroll: true });
  }

  #draw() {
    const [query, whole] = [this.#search.value.trim().toLowerCase(), this.#weight(this.#root)];
    const matches = this.nodes.map(({ name }, at) => at > 0 && name.toLowerCase().includes(query));
    this.#matched.textContent = query ? this.#matchedShare(matches) : "";
    this.#meaning.textContent = `Each function stands above those it calls. Its width is the ${this.key.meaning}. Click to zoom.`;
    this.#boxes.style.cssText = `--colour: var(--${this.key.colour})`;
    if (!whole) return fill(this.#boxes, missing(`There are no ${this.key.meaning}.`));

    const above = [];
    for (let index = this.#root; index > 0;) above.unshift((index = this.nodes[index].parent));
    const places = above.map((index, depth) => ({ index, depth, left: 0, width: 1 }));
    places.push({ index: this.#root, depth: above.length, left: 0, width: 1 });
    const narrowest = MIN_BOX_WIDTH / this.#boxes.clientWidth;
    for (let next = above.length; next < places.length; next++) {
      const { children } = this.nodes[places[next].index];
      let left = places[next].left;
      for (const index of children.sort((one, other) => this.#weight(other) - this.#weight(one))) {
        const width = this.#weight(index) / whole;
        if (width >= narrowest) places.push({ index, depth: places[next].depth + 1, left, width });
        left += width;
      }
    }
    const boxes = places.map(({ index, depth, left, width }) => {
      const { name } = this.nodes[index];
      const state = query ? (matches[index] ? "match" : "dim") : depth < above.length ? "dim" : "";
      const place = `top: ${depth * ROW_HEIGHT}px; left: ${left * 100}%; width: ${width * 100}%`;
      const style = `${place}; --tint: ${tint(name)}%`;
      const attributes = { type: "button", class: state, style, "data-node": index };
      const text = width > 16 * narrowest && `${name} · ${this.key.show(this.#weight(index))}`;
      return html("button", { ...attributes, tabindex: width > 0.05 ? 0 : -1 }, text);
    });
    fill(this.#boxes, ...boxes);
    this.#boxes.style.height = `${(places[places.length - 1].depth + 1) * ROW_HEIGHT}px`;
  }

  /**
   * A match inside another counts once.
   * @param {boolean[]} matches
   */
  #matchedShare(matches) {
    const covered = [false];
    let sum = 0;
    for (let index = 1; index < this.nodes.length; index++) {
      const inside = covered[this.nodes[index].parent];
      covered.push(inside || matches[index]);
      if (matches[index] && !inside) sum += this.#weight(index);
    }
    if (!sum) return "No match";
    const amount = `${this.key.show(sum)} (${percent(sum / this.#weight(0))})`;
    return `Matched: ${this.isThinned ? "at least " : ""}${amount}`;
  }

  /**
   * @param {number | undefined} index
   * @returns {import("./tooltip.js").Tip | undefined}
   */
  #describe(index) {
    if (index === undefined) return undefined;
    const weight = this.#weight(index);
    const amount = `${this.key.show(weight)} (${percent(weight / this.#weight(0))})`;
    return { title: this.nodes[index].name, rows: [[null, this.key.name, amount]] };
  }
}

/** @param {Event} event */
function nodeUnder({ target }) {
  const node = target instanceof HTMLElement ? target.dataset.node : undefined;
  return node === undefined ? undefined : Number(node);
}

/**
 * Sets neighbours apart, and is the same for a function wherever it occurs.
 * @param {string} name
 */
function tint(name) {
  return 28 + ([...name].reduce((hash, it) => (hash * 31 + it.charCodeAt(0)) % 9973, 0) % 24);
}
