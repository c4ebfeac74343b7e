// Starts the program and the browser, and watches what a page does.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";

/** Generous, since the program is a debug build and the machine may be busy. */
export const PATIENCE_MS = 120_000;

/** @param {string} name */
function setting(name) {
  return process.env[name] ?? assert.fail(`${name} is not set; use tests/browser/run`);
}

/**
 * Runs the program on free ports, and gives the first address that it prints.
 * @param {string[]} args
 */
export async function startProgram(args) {
  const ports = ["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"];
  const child = spawn(setting("TILEFLEET"), [...args, ...ports], {
    stdio: ["ignore", "pipe", "inherit"],
    env: { ...process.env, RUST_LOG: "error" },
    timeout: 10 * PATIENCE_MS,
  });
  process.on("exit", () => child.kill("SIGKILL"));
  for await (const line of createInterface(child.stdout)) {
    const address = line.match(/http:\/\/127\.0\.0\.1:\d+/)?.[0];
    if (address) return { address, stop: () => child.kill("SIGKILL") };
  }
  return assert.fail("the program ended without printing an address");
}

/**
 * Puts a server on a free loopback port.
 * @param {import("node:http").Server} server
 */
export async function listen(server) {
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  return `http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (server.address()).port}`;
}

/** WebGL is drawn in software, and only for the tests that need it. */
export function startBrowser({ webgl = false } = {}) {
  const graphics = webgl ? ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"] : ["--disable-gpu"];
  const args = [...graphics, "--disable-quic", "--disable-background-networking", "--disable-component-update"];
  return chromium.launch({ executablePath: setting("CHROMIUM"), args });
}

/**
 * @param {import("playwright-core").Page} page
 * @param {string} name
 */
export function screenshot(page, name) {
  return page.screenshot({ path: `${setting("SCREENSHOTS")}/${name}.png` });
}

/**
 * Retries `check` until it stops throwing.
 * @param {() => unknown} check
 */
export async function eventually(check) {
  for (const deadline = Date.now() + PATIENCE_MS; ; await sleep(250)) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

/**
 * Opens the map page. The test fails if the page logs an error or asks for anything outside its own folder.
 * @param {import("node:test").TestContext} test
 * @param {import("playwright-core").Browser} browser
 * @param {string} address
 * @param {import("playwright-core").BrowserContextOptions} device
 */
export async function openMap(test, browser, address, device = { viewport: { width: 1000, height: 620 } }) {
  const page = await browser.newPage(device);
  page.setDefaultTimeout(PATIENCE_MS);
  /** @type {string[]} */
  const problems = [];
  /** @type {{path: string, outcome?: string, node?: string}[]} */
  const tiles = [];
  const folder = new URL(".", address).href;
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("request", (request) => request.url().startsWith(folder) || problems.push(`asked for ${request.url()}`));
  page.on("console", (message) => {
    // Chromium itself logs every tile that has an error status.
    if (message.type() === "error" && !message.location().url.includes("/tiles/faulty/")) problems.push(message.text());
  });
  page.on("response", (reply) => {
    const path = reply.url().split("/tiles/")[1];
    if (path) tiles.push({ path, outcome: reply.headers()["x-cache"], node: reply.headers()["x-cache-node"] });
  });
  test.after(async () => {
    await page.close();
    assert.deepEqual(problems, []);
  });
  await page.goto(address);

  return {
    page,
    tiles,
    /** @param {string} name */
    screenshot: (name) => screenshot(page, name),
    /** The legend's counts that are above zero, by label. */
    legend: async () => {
      const rows = await page.$$eval("#legend li", (items) =>
        items.map((item) => [item.querySelector(".name")?.textContent, Number(item.querySelector(".count")?.textContent)]),
      );
      return Object.fromEntries(rows.filter(([, count]) => count));
    },
    /**
     * Red, green, blue and opacity of the map, at an offset from its middle.
     * @returns {Promise<[number, number, number, number]>}
     */
    pixel: (east = 0, south = 0) =>
      page.evaluate(
        ({ east, south }) => {
          const probe = /** @type {OffscreenCanvasRenderingContext2D} */ (new OffscreenCanvas(1, 1).getContext("2d"));
          for (const canvas of document.querySelectorAll("canvas")) {
            const { x, y, width, height } = canvas.getBoundingClientRect();
            probe.drawImage(canvas, x - innerWidth / 2 - east, y - innerHeight / 2 - south, width, height);
          }
          const [red = 0, green = 0, blue = 0, opacity = 0] = probe.getImageData(0, 0, 1, 1).data;
          return /** @type {[number, number, number, number]} */ ([red, green, blue, opacity]);
        },
        { east, south },
      ),
  };
}
