// Each control does what it should, on the survivors case.

import assert from "node:assert/strict";
import { test } from "node:test";
import { record, report, spot, tipAt, visit } from "./support.js";

const url = report(record("tests/cases/survivors.c"));

test("the first screen shows the verdict, the split and the map", () =>
  visit(url, async (page) => {
    assert.match(await page.innerText("h1"), /survivors pin/);
    assert.equal(await page.innerText("mark"), "remember_key");
    const widths = await page.$$eval(".bar > div", (parts) => parts.map((it) => it.clientWidth));
    assert(widths[2] > 4 * widths[0], `${widths}`);
    const map = await page.locator("#map canvas").boundingBox();
    assert(map && map.y + map.height / 2 < 800);
  }));

test("pointing at a page tells who holds it, at the moment of the slider", () =>
  visit(url, async (page) => {
    const pinned =
      /page at 0x[0-9a-f]+000\s+(under )?2% full; the rest is pinned[^]*remember_key.*\s100%/;
    assert.match(await tipAt(page, "#map canvas", 0.5, 0.6), pinned);
    assert.match(await tipAt(page, "#map canvas", 0.5, 0.05), /100% full[^]*load_table/);
    const slider = page.getByRole("slider");
    await slider.fill("0");
    await page.locator("#map output", { hasText: /after \d\d?,\d+ calls/ }).waitFor();
    assert.match(await tipAt(page, "#map canvas", 0.5, 0.6), /Not in the heap/);
    await page.getByRole("button", { name: "Peak live" }).click();
    await page.waitForSelector("button[aria-pressed=true]:text('Peak live')");
    assert.match(await tipAt(page, "#map canvas", 0.5, 0.6), /100% full[^]*parse_row/);
  }));

test("the map's colours show how full a page is", () =>
  visit(url, async (page) => {
    const [full, pinned] = await page.$eval("#map canvas", (element) => {
      const canvas = /** @type {HTMLCanvasElement} */ (element);
      const column = canvas.getContext("2d")?.getImageData(0, 0, 1, canvas.height).data ?? [];
      return [0.05, 0.6].map((down) =>
        [...column].slice(4 * Math.round(canvas.height * down)).slice(0, 3),
      );
    });
    assert(full[2] > 2 * full[0] && pinned[0] > 2 * pinned[2], `${full} and ${pinned}`);
  }));

test("the arrow keys move over the pages", () =>
  visit(url, async (page) => {
    const next = async () => {
      await page.press("#map canvas", "ArrowRight");
      return BigInt((await page.innerText("#tooltip")).match(/0x[0-9a-f]+/)?.[0] ?? "");
    };
    const first = await next();
    assert.equal((await next()) - first, 4096n);
  }));

test("play runs from the start until it is paused", () =>
  visit(url, async (page) => {
    await page.getByRole("button", { name: "Play" }).click();
    await page.waitForFunction(() => {
      const { valueAsNumber, max } = /** @type {HTMLInputElement} */ (
        document.querySelector("input[type=range]")
      );
      return valueAsNumber >= 3 && valueAsNumber < Number(max) - 1;
    });
    await page.getByRole("button", { name: "Pause" }).click();
    const paused = await page.getByRole("slider").inputValue();
    await page.waitForTimeout(500);
    assert.equal(await page.getByRole("slider").inputValue(), paused);
  }));

test("the timeline has values on hover, zoom and two clocks, and moves the map", () =>
  visit(url, async (page) => {
    const [chart, ticks] = ["#timeline .chart", page.locator("#timeline .x-tick")];
    const end = /Heap\s+118 MiB[^]*as requested\s+19\.8 MiB\s+RSS\s+12\d MiB/;
    assert.match(await tipAt(page, chart, 0.995, 0.5), end);
    assert.equal(await page.locator(".peak-name").count(), 2);
    await page.getByRole("button", { name: "Bytes allocated" }).click();
    const whole = await ticks.allTextContents();
    assert.deepEqual([whole[0], whole.at(-1)], ["0", "100 MiB"]);

    await page.mouse.move(...(await spot(page, chart, 0.4, 0.5)));
    await page.mouse.down();
    await page.mouse.move(...(await spot(page, chart, 0.6, 0.5)));
    await page.mouse.up();
    const zoomed = (await ticks.allTextContents()).map(parseFloat);
    assert(zoomed.length > 1 && zoomed.every((mebibytes) => mebibytes > 30 && mebibytes < 80));
    await page.locator("#timeline").getByRole("button", { name: "Reset zoom" }).click();
    assert.deepEqual(await ticks.allTextContents(), whole);

    await page.mouse.click(...(await spot(page, chart, 0.5, 0.5)));
    await page.locator("#map output", { hasText: /after [12]\d\d,\d+ calls/ }).waitFor();
  }));

test("the flame graph switches, searches and zooms", () =>
  visit(url, async (page) => {
    const flame = page.locator("#flame");
    /** @param {string} name */
    const box = (name) => flame.locator(".flame").getByRole("button", { name: `${name} ·` });
    /** @param {string} name */
    const share = async (name) =>
      Number((await box(name).boundingBox())?.width) /
      Number((await box("all").first().boundingBox())?.width);
    assert((await share("remember_key")) > 0.99);
    for (const [key, name] of [
      ["Leaked", "load_table"],
      ["Count", "parse_row"],
      ["Live at peak", "parse_row"],
    ]) {
      await flame.getByRole("button", { name: key, exact: true }).click();
      assert((await share(name)) > 0.8, key);
    }
    await flame.getByRole("searchbox").fill("LOAD_T");
    assert.deepEqual(await flame.locator(".match").allTextContents(), ["load_table · 19.1 MiB"]);
    assert.equal(await flame.locator("output").innerText(), "Matched: 19.1 MiB (17.1%)");
    await box("load_table").click();
    assert((await share("load_table")) > 0.99);
    await flame.getByRole("button", { name: "Reset zoom" }).click();
    assert((await share("load_table")) < 0.2);
  }));

test("the sites sort, filter, open to their stacks and show on the map", () =>
  visit(url, async (page) => {
    const sites = page.locator("#sites");
    const names = () => sites.locator(".site code").allTextContents();
    assert.equal((await names())[0], "remember_key");
    await sites.getByRole("button", { name: "Count" }).click();
    const byCount = await names();
    assert.deepEqual(byCount.slice(0, 3), ["parse_row", "remember_key", "load_table"]);
    await sites.getByRole("button", { name: "Count" }).click();
    assert.deepEqual(await names(), byCount.reverse());
    await sites.getByRole("searchbox").fill("load");
    assert.deepEqual(await names(), ["load_table"]);
    await sites.getByRole("button", { name: "load_table" }).click();
    assert.match(await sites.locator("ol").innerText(), /^load_table survivors.c:\d+\nmain /);
    await sites.getByRole("button", { name: "Show on the map" }).click();
    assert.match(await page.innerText("#map .filter"), /load_table/);
  }));

test("sizes and lifetimes have values on hover", () =>
  visit(url, async (page) => {
    assert.match(await tipAt(page, "#sizes .dot", 0.5, 0.5), /^24 bytes\s+Allocations\s+33,334/);
    assert.match(
      await tipAt(page, "#lifetimes .chart", 0.98, 0.5),
      /^Never freed\s+Blocks\s+53,33/,
    );
  }));

test("the theme follows the system, and the reader", () =>
  visit(
    url,
    async (page) => {
      const red = () =>
        page.$eval("body", (it) => parseInt(getComputedStyle(it).backgroundColor.slice(4)));
      assert((await red()) < 40);
      await page.getByRole("button", { name: "Light" }).click();
      assert((await red()) > 220);
    },
    { colorScheme: "dark" },
  ));

test("without script, the verdict is still there", () =>
  visit(url, async (page) => assert.match(await page.innerText("main"), /remember_key/), {
    javaScriptEnabled: false,
  }));
