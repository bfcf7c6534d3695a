// The page for other kinds of trace, and with its optional sections.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { analyze, directory, record, report, spot, tipAt, visit } from "./support.js";

const PHONE = { viewport: { width: 360, height: 740 }, hasTouch: true, deviceScaleFactor: 2 };

/** @param {import("./support.js").Page} page */
async function assertFitsAndHasNumbers(page) {
  const spare = await page.$eval("html", (it) => it.clientWidth - it.scrollWidth);
  assert.equal(spare, 0);
  const drawn = await page.$eval("main", (it) => it.outerHTML);
  assert.doesNotMatch(drawn, /NaN|undefined|Infinity|\bnull\b/);
}

for (const [name, bands] of Object.entries({ threshold: 2, arenas: 9, aligned: 2 })) {
  test(`the ${name} case has frag's verdict and fits a phone`, () => {
    const trace = record(`tests/cases/${name}.c`);
    const { diagnosis } = JSON.parse(analyze("frag", trace, "--json"));
    /** @param {import("./support.js").Page} page */
    const check = async (page) => {
      assert.equal(await page.innerText(".diagnosis"), diagnosis.text.replaceAll("`", ""));
      assert.equal(await page.locator(".band").count(), bands);
      await assertFitsAndHasNumbers(page);
      await page.touchscreen.tap(...(await spot(page, "#map canvas", 0.01, 0.01)));
      assert.match(await page.innerText("#tooltip:visible"), /main arena: page at/);
    };
    return visit(report(trace), check, PHONE);
  });
}

test("the cures are those of why", () => {
  const trace = record("tests/cases/survivors.c");
  const { cures } = JSON.parse(analyze("why", trace, "--json"));
  /** @param {import("./support.js").Page} page */
  const check = async (page) => {
    assert.equal(await page.locator(".cures li").count(), cures.length);
    assert.equal(await page.innerText(".cures pre"), cures[0].setting);
    await assertFitsAndHasNumbers(page);
  };
  return visit(report(trace), check, PHONE);
});

test("names stay text", () => {
  const trace = record("tests/programs/report/names.cpp", { args: ["</title><img>&amp;"] });
  return visit(report(trace), async (page) => {
    assert.equal(await page.title(), "names </title><img>&amp;: heap report");
    const [sites, flame] = [await page.innerText("#sites"), await page.innerText("#flame")];
    for (const name of ["operator<<", "</script><img>"]) {
      assert(sites.includes(name) && flame.includes(name), name);
    }
    assert(sites.includes("<!--<script>.cpp:1"));
    assert.equal(await page.textContent(".marker-name"), "<b>{{cells}}</b>");
    assert.equal(await page.locator("img").count(), 0);
  });
});

test("a trace without stacks says so, and still has its map", () => {
  const trace = record("tests/cases/threshold.c", { env: { TRACEMALLOC_STACKS: "0" } });
  return visit(report(trace), async (page) => {
    assert.match(await page.innerText("#sites"), /no call stacks/);
    assert.match(await tipAt(page, "#map canvas", 0.5, 0.5), /(releasable|pinned)\.$/);
    await assertFitsAndHasNumbers(page);
  });
});

test("a trace without addresses or times says so", () => {
  writeFileSync(join(directory, "lab.rep"), "0\n2\n3\n1\na 0 100\na 1 5000\nf 0\n");
  return visit(report("lab.rep"), async (page) => {
    assert.match(await page.innerText("#map"), /no addresses/);
    assert.match(await page.innerText("#notes"), /no heap size[^]*no times[^]*no RSS/);
    assert.match(await tipAt(page, "#timeline .chart", 0.99, 0.5), /as requested\s+4\.88 KiB$/);
    await assertFitsAndHasNumbers(page);
  });
});

test("a program that allocates nothing gets a page", () => {
  analyze("record", "-o", "true.bin", "--", "true");
  return visit(report("true.bin"), async (page) => {
    assert.equal(await page.innerText("h1"), "Nothing was allocated");
    await assertFitsAndHasNumbers(page);
  });
});

test("replays and a baseline add their sections", () => {
  const fixed = record("tests/cases/aligned.c", { env: { MALLOC_MMAP_THRESHOLD_: "131072" } });
  const allocators = ["glibc:mmap_threshold=128K", "tlsf", "first-fit"];
  const args = [...allocators.flatMap((name) => ["--with", name]), "--baseline", fixed];
  /** @param {import("./support.js").Page} page */
  const check = async (page) => {
    assert.equal(await page.innerText("#replays pre"), "MALLOC_MMAP_THRESHOLD_=131072");
    const rows = await page.locator("#replays td:first-child").allTextContents();
    assert.deepEqual(rows.slice(2), ["glibc", ...allocators]);
    const chart = "#replays .chart >> nth=";
    assert.match(await tipAt(page, `${chart}0`, 0.5, 0.5), /live bytes[^]*glibc[^]*tlsf\s+\d/);
    assert.match(await tipAt(page, `${chart}2`, 0.5, 0.5), /tlsf in [^]*first-fit in /);
    assert.match(await tipAt(page, `${chart}3`, 0.5, 0.5), /first-fit\s+[\d.]+ [nµm]s/);
    const peak = page.locator("#baseline tr", { hasText: "Peak heap" });
    assert.match(await peak.locator(".grew").innerText(), /^\+[\d.]+ MiB/);
    await assertFitsAndHasNumbers(page);
  };
  return visit(report(record("tests/cases/aligned.c"), ...args), check, PHONE);
});
