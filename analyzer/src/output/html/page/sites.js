// The table of sites, each of which opens to its stacks.

import { button, byId, fill, heading, hint, html, missing } from "./dom.js";
import { count, counted } from "./format.js";

const SITES_TITLE = "Which code holds the memory";
const FIRST_ROWS = 10;

export function showMissingSites() {
  const text =
    "This trace has no call stacks, so there are no sites and no flame graph. Record with `analyze record`, and without TRACEMALLOC_STACKS=0.";
  fill(byId("sites"), heading(SITES_TITLE), missing(text));
}

export class SiteTable {
  #body = html("tbody");
  #filter = html("input", { type: "search", placeholder: "Filter", "aria-label": "Filter sites" });
  #more = button("", () => ((this.#limit = Infinity), this.#draw()));
  #limit = FIRST_ROWS;
  /** The index of a weight, or -1 for the name. */
  #column;
  #reversed = false;

  /**
   * @param {Data.Sites} sites
   * @param {{keys: import("./keys.js").Key[], initial: import("./keys.js").Key}} keys
   * @param {import("./map.js").MapView | null} map
   */
  constructor(sites, { keys, initial }, map) {
    this.sites = sites;
    this.keys = keys;
    this.map = map;
    this.#column = initial.index;
    this.headers = [{ index: -1, name: "Site" }, ...keys].map(({ index, name }) => {
      const sort = button(name, () => this.#sort(index));
      return { index, element: html("th", { scope: "col" }, sort) };
    });
    const head = html("thead", {}, html("tr", {}, ...this.headers.map((it) => it.element)));
    fill(
      byId("sites"),
      heading(SITES_TITLE, this.#filter),
      html("div", { class: "scroll" }, html("table", { class: "sites" }, head, this.#body)),
      this.#more,
      hint(keys.map(({ name, meaning }) => `${name}: ${meaning}.`).join(" ")),
    );
    this.#filter.addEventListener("input", () => this.#draw());
    this.#draw();
  }

  /** @param {number} column */
  #sort(column) {
    this.#reversed = column === this.#column && !this.#reversed;
    this.#column = column;
    this.#draw();
  }

  /** @param {Data.Line} line */
  #text(line) {
    return line.map((index) => this.sites.names[index]).join(" ");
  }

  #draw() {
    const [column, query] = [this.#column, this.#filter.value.trim().toLowerCase()];
    const rows = this.sites.rows.filter(({ stacks }) =>
      stacks.some(({ lines }) => lines.some((it) => this.#text(it).toLowerCase().includes(query))),
    );
    if (column < 0) rows.sort((a, b) => this.#text(a.line).localeCompare(this.#text(b.line)));
    else rows.sort((a, b) => b.weights[column] - a.weights[column]);
    if (this.#reversed) rows.reverse();
    const order = column < 0 === this.#reversed ? "descending" : "ascending";
    for (const { index, element } of this.headers) {
      element.setAttribute("aria-sort", index === column ? order : "none");
    }
    const none = html("tr", {}, html("td", { colspan: this.headers.length }, "No site matches."));
    fill(
      this.#body,
      ...rows.slice(0, this.#limit).map((it) => this.#row(it)),
      !rows.length && none,
    );
    this.#more.hidden = rows.length <= this.#limit;
    this.#more.textContent = `Show all ${count(rows.length)}`;
  }

  /** @param {Data.Line} line */
  #named([name, place]) {
    const { names } = this.sites;
    return [html("code", {}, names[name]), " ", html("small", {}, names[place])];
  }

  /** @param {Data.Site} site */
  #row(site) {
    const cells = this.keys.map(({ index, show, colour }) => {
      const share = site.weights[index] / (this.sites.total[index] || 1);
      const style = `--share: ${share * 100}%; --colour: var(--${colour})`;
      return html("td", { class: share ? "share" : "zero", style }, show(site.weights[index]));
    });
    const opener = html(
      "button",
      { type: "button", "aria-expanded": "false" },
      ...this.#named(site.line),
    );
    const row = html("tr", { class: "site" }, html("td", {}, opener), ...cells);
    opener.addEventListener("click", () => {
      const opens = opener.getAttribute("aria-expanded") === "false";
      opener.setAttribute("aria-expanded", `${opens}`);
      if (opens) row.after(this.#stacks(site));
      else row.nextElementSibling?.remove();
    });
    return row;
  }

  /** @param {Data.Site} site */
  #stacks({ id, stacks, stacks_left_out }) {
    const lists = stacks.map(({ weights, lines, lines_left_out }) => {
      const amounts = this.keys.map(({ name, show, index }) => `${name} ${show(weights[index])}`);
      const items = lines.map((line) => html("li", {}, ...this.#named(line)));
      const more =
        lines_left_out > 0 && html("li", {}, `… ${counted(lines_left_out, "more caller")}`);
      return html("div", {}, hint(amounts.join(" · ")), html("ol", {}, ...items, more));
    });
    const showOnMap = () => {
      this.map?.showSite(id);
      byId("map").scrollIntoView({ block: "nearest" });
    };
    const cell = html(
      "td",
      { colspan: this.headers.length },
      this.map?.map.sites.some((site) => site.id === id) && button("Show on the map", showOnMap),
      ...lists,
      stacks_left_out > 0 && hint(`… and ${counted(stacks_left_out, "smaller stack")}`),
    );
    return html("tr", { class: "stacks" }, cell);
  }
}
