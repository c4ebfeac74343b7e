// The page, against `tilefleet demo`.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { eventually, openMap, startBrowser, startProgram } from "./harness.js";

const demo = await startProgram(["demo"]);
const browser = await startBrowser();
after(() => browser.close().finally(demo.stop));

/** @typedef {Awaited<ReturnType<typeof openMap>>} OpenMap */

/**
 * @param {OpenMap} map
 * @param {"land" | "sea"} expected
 */
function middleBecomes(map, expected) {
  return eventually(async () => {
    const [red, , blue, opacity] = await map.pixel();
    assert.equal(opacity, 255);
    assert.equal(blue > red + 20 ? "sea" : "land", expected);
  });
}

/**
 * Waits until the legend counts `total` tiles, just as the last replies' headers do.
 * @param {OpenMap} map
 * @param {"outcome" | "node"} header
 * @param {number} total
 */
function legendFollows(map, header, total) {
  return eventually(async () => {
    const labels = [...new Map(map.tiles.map((tile) => [tile.path, tile[header]])).values()];
    assert.equal(labels.length, total);
    const counts = labels.map((label) => [label, labels.filter((other) => other === label).length]);
    assert.deepEqual(await map.legend(), Object.fromEntries(counts));
  });
}

test("the map draws, pans and zooms", async (t) => {
  const map = await openMap(t, browser, `${demo.address}/#at=3/17/-3`);
  await middleBecomes(map, "land");
  assert.match(await map.page.innerText("#attribution"), /Natural Earth/);

  // From Mali out into the Atlantic. The pause keeps the map from coasting on.
  await map.page.mouse.move(500, 300);
  await map.page.mouse.down();
  await map.page.mouse.move(720, 300, { steps: 10 });
  await map.page.waitForTimeout(300);
  await map.page.mouse.up();
  await map.page.waitForURL(/at=3\/[\d.]+\/-[34]\d\./);
  await middleBecomes(map, "sea");

  await map.page.getByLabel("Zoom in").click();
  await eventually(() => assert.ok(map.tiles.some(({ path }) => path.startsWith("world/4/"))));
  await map.page.waitForURL(/at=4\//);
  await map.page.mouse.move(600, 300);
  await map.page.mouse.wheel(0, 120);
  await map.page.waitForURL(/at=3\//);
});

test("tints follow the replies' headers, past the browser's cache", async (t) => {
  // Open ocean, deeper than the simulated visitors zoom, four tiles by four.
  const map = await openMap(t, browser, `${demo.address}/#at=7/-48.92250/-123.75`);
  const colour = () => map.pixel(60, 60);
  await eventually(async () => assert.equal((await colour())[3], 255));
  const plain = await colour();

  await map.page.getByLabel("How served").check();
  await legendFollows(map, "outcome", 16);
  assert.deepEqual(await map.legend(), { MISS: 16 });
  await eventually(async () => assert.ok((await colour())[2] < plain[2] - 25, "a miss is red"));

  await map.page.getByText("Fetch these tiles again").click();
  await eventually(() => assert.equal(map.tiles.length, 32));
  await legendFollows(map, "outcome", 16);
  assert.notDeepEqual(await map.legend(), { MISS: 16 });

  await map.page.getByLabel("Which node").check();
  await legendFollows(map, "node", 16);
  await eventually(async () => assert.notDeepEqual(await colour(), plain));

  await map.page.getByLabel("Off").check();
  await eventually(async () => assert.deepEqual(await colour(), plain));
  assert.deepEqual(await map.legend(), {});
});

test("the panel shows each node, live", async (t) => {
  const map = await openMap(t, browser, `${demo.address}/#tint=node&at=4/45.08904/0`);
  const panel = map.page.locator("#nodes");
  await eventually(async () => assert.equal(await panel.locator("li").count(), 3));
  const first = await panel.innerText();
  for (const text of await panel.locator("li").allInnerTexts()) {
    assert.match(text, /(\d+% hits|idle)\s+\d+ cop(y|ies)\s+Fill\s+[\d.]+ of \d+ MiB\s+Load\s+\d+ of \d+ req\/s/);
  }
  await eventually(async () => assert.notEqual(await panel.innerText(), first));
  await eventually(async () => assert.match(await panel.innerText(), /[1-9]\d* cop/));
  await legendFollows(map, "node", 12);
  await map.screenshot("demo-nodes");
  await map.page.getByLabel("How served").check();
  await map.screenshot("demo-outcomes");
});

test("a phone keeps most of its screen for the map", async (t) => {
  const phone = { viewport: { width: 390, height: 760 }, deviceScaleFactor: 2, isMobile: true, hasTouch: true };
  const map = await openMap(t, browser, `${demo.address}/#at=4/25/2`, { ...phone, colorScheme: "dark" });
  await middleBecomes(map, "land");
  const panels = await map.page.locator("aside").boundingBox();
  assert.ok(panels && panels.y > 760 * 0.6 && panels.width <= 390, JSON.stringify(panels));
  await map.page.getByLabel("How served").tap();
  await map.page.getByText("Nodes", { exact: true }).tap();
  await map.page.locator("#nodes li").first().waitFor();
  await map.screenshot("demo-phone");
});
