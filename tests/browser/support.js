// Records programs, writes their reports, and opens them in headless Chromium.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join, resolve } from "node:path";
import { after } from "node:test";
import { fileURLToPath, pathToFileURL } from "node:url";
import { chromium } from "playwright-core";

/** @typedef {import("playwright-core").Page} Page */

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const RELEASE = resolve(ROOT, process.env.CARGO_TARGET_DIR ?? "target", "release");
const TIME_LIMIT = 180_000;

export const directory = mkdtempSync(join(tmpdir(), "tracemalloc-browser-"));

/**
 * @param {string} program
 * @param {string[]} args
 * @param {Record<string, string>} variables
 */
function run(program, args, variables = {}) {
  const env = { ...process.env, ...variables };
  const options = { cwd: directory, env, timeout: TIME_LIMIT };
  return execFileSync(program, args, { ...options, stdio: "pipe", encoding: "utf8" });
}

const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM ?? run("sh", ["-c", "command -v chromium"]).trim(),
  args: ["--disable-gpu", "--disable-quic", "--disable-background-networking"],
});
after(async () => {
  await browser.close();
  rmSync(directory, { recursive: true });
});

/** @param {string[]} args */
export function analyze(...args) {
  return run(join(RELEASE, "analyze"), args);
}

let files = 0;

/**
 * Builds and records a program of the repository, and returns the name of its trace.
 * @param {string} source
 * @param {{env?: Record<string, string>, args?: string[]}} options
 */
export function record(source, { env = {}, args = [] } = {}) {
  const [program, trace] = [basename(source).split(".")[0], `trace-${files++}.bin`];
  const compiler = source.endsWith(".cpp") ? "g++" : "gcc";
  run(compiler, ["-O2", "-g", "-pthread", join(ROOT, source), "-o", program]);
  const tracer = { LD_PRELOAD: join(RELEASE, "libtracemalloc.so"), TRACEMALLOC_OUT: trace };
  run(`./${program}`, args, { ...tracer, ...env });
  return trace;
}

/**
 * Returns the address of the page.
 * @param {string[]} args
 */
export function report(...args) {
  const path = join(directory, `report-${files++}.html`);
  analyze("report", ...args, "-o", path);
  return pathToFileURL(path).href;
}

/**
 * Runs `check` on the page, which must log nothing, throw nothing and request nothing.
 * @param {string} url
 * @param {(page: Page) => Promise<void>} check
 * @param {import("playwright-core").BrowserContextOptions} options
 */
export async function visit(url, check, options = {}) {
  const viewport = { width: 1366, height: 800 };
  const page = await browser.newPage({ viewport, offline: true, ...options });
  /** @type {string[]} */
  const complaints = [];
  page.setDefaultTimeout(60_000);
  page.on("console", (message) => complaints.push(message.text()));
  page.on("pageerror", (error) => complaints.push(`${error.stack}`));
  page.on("request", (request) => request.url() === url || complaints.push(request.url()));
  try {
    await page.goto(url);
    assert.deepEqual(complaints, []);
    if (options.javaScriptEnabled !== false) {
      await page.waitForSelector("#map output:not(:empty), #map .missing");
      await page.waitForSelector("#lifetimes svg, #lifetimes .missing");
    }
    await check(page);
    assert.deepEqual(complaints, []);
  } finally {
    await page.close();
  }
}

/**
 * Scrolls to an element, and gives the point at these shares of its width and height.
 * @param {Page} page
 * @param {string} selector
 * @param {number} across
 * @param {number} down
 * @returns {Promise<[number, number]>}
 */
export async function spot(page, selector, across, down) {
  const element = page.locator(selector).first();
  await element.scrollIntoViewIfNeeded();
  const box = await element.boundingBox();
  assert(box);
  return [box.x + box.width * across, box.y + box.height * down];
}

/**
 * The tooltip's text with the mouse at a `spot`.
 * @param {Parameters<typeof spot>} where
 */
export async function tipAt(...where) {
  const [page] = where;
  await page.mouse.move(...(await spot(...where)));
  return page.locator("#tooltip:visible").innerText();
}
