// The page, against `tilefleet serve` with layers that the demo lacks, behind a path prefix.

import assert from "node:assert/strict";
import { createServer, get } from "node:http";
import { after, test } from "node:test";
import { eventually, listen, openMap, startBrowser } from "./harness.js";
import { colourOf, layer, serveLayers } from "./tiles.js";

const HOSTILE = `<img src=x onerror="document.title='run'"><script>document.title='run'</script> &copy; "us"`;

const node = await serveLayers(
  [
    layer("city:parks", "parks", { format: "pbf", maxZoom: 5, attribution: HOSTILE }),
    layer("deep", "nothing", { format: "png", minZoom: 12, emptyTile: "NoContent" }),
    layer("faulty", "broken", { format: "png" }),
    layer("alps", "chequers", { format: "png", bounds: [5.9, 45.8, 10.5, 47.8] }),
    layer("sweden", "chequers", { format: "png", grids: ["sweref"], bounds: [11, 55, 24, 69] }),
    layer("flat-parks", "parks", { format: "pbf", grids: ["WorldCRS84Quad"] }),
  ],
  [{ name: "sweref", crs: "EPSG:3006", extent: [-1200000, 4305696, 2994304, 8500000], tileSize: 128 }],
);

const proxy = await listen(
  createServer(({ url = "", headers }, reply) => {
    if (!url.startsWith("/maps/")) return void reply.writeHead(404).end();
    get(node.address + url.slice("/maps".length), { headers }, (answer) => {
      answer.pipe(reply.writeHead(answer.statusCode ?? 502, answer.headers));
    }).on("error", () => reply.destroy());
  }),
);
const address = `${proxy}/maps/`;
const browser = await startBrowser();
after(() => browser.close().finally(node.stop));

test("a vector layer is drawn and tinted, with no node panel", async (t) => {
  // Four tiles meet in the middle, so the polygon lies only to its south-east.
  const map = await openMap(t, browser, `${address}#at=3/0/0`);
  await eventually(async () => assert.ok((await map.pixel(60, 60))[3] > 0));
  assert.equal((await map.pixel(60, -60))[3], 0);
  await map.page.getByLabel("Which node").check();
  await eventually(async () => assert.deepEqual(Object.values(await map.legend()), [4]));
  await eventually(async () => assert.ok((await map.pixel(60, -60))[3] > 0));
  assert.ok(await map.page.isHidden("#fleet"));
  await map.screenshot("vector");
});

test("a vector layer is magnified beyond its last zoom level", async (t) => {
  const map = await openMap(t, browser, `${address}#at=9/0/0`);
  await eventually(async () => assert.ok((await map.pixel(60, 60))[3] > 0));
  assert.ok(map.tiles.every(({ path }) => path.includes("/5/")));
});

test("a hostile attribution stays text", async (t) => {
  const { page } = await openMap(t, browser, address);
  await eventually(async () => assert.equal(await page.textContent("#attribution"), HOSTILE));
  assert.equal(await page.locator("#attribution *").count(), 0);
  assert.equal(await page.title(), "Tilefleet");
});

test("picking a layer goes to its first zoom level, and empty tiles are no error", async (t) => {
  const map = await openMap(t, browser, `${address}#tint=outcome&at=3/0/0`);
  await map.page.getByRole("combobox").selectOption("deep");
  await map.page.waitForURL(/layer=deep.*at=12\//);
  await eventually(async () => assert.deepEqual(await map.legend(), { MISS: 16 }));
  assert.equal(await map.page.textContent("#notice"), "");
  assert.equal(await map.page.textContent("#attribution"), "");
});

test("a failing source is reported, and a garbled address is passed over", async (t) => {
  const { page } = await openMap(t, browser, `${address}#layer=faulty&tint=what&at=NaN/1e999/x`);
  await eventually(async () => assert.match(await page.innerText("#notice"), /did not load: the node answered 50\d/));
  assert.match(page.url(), /tint=none&at=3\//);
});

test("picking a layer fits its bounds, and asks for no tile beyond them", async (t) => {
  const map = await openMap(t, browser, `${address}#at=3/0/0`);
  await map.page.getByRole("combobox").selectOption("alps");
  await map.page.waitForURL(/layer=alps.*at=8\/46\.8\d+\/8\.2/);
  await eventually(async () => assert.deepEqual(await map.pixel(), colourOf(8, 133, 90)));
  await eventually(() => assert.equal(map.tiles.filter(({ path }) => path.startsWith("alps/8/")).length, 4 * 3));
});

test("raster and vector layers are drawn in their own grids", async (t) => {
  // At level 5 a pixel is 1,024 m, and tiles 13 and 14 across meet tiles 12 and 13 down at this point.
  const map = await openMap(t, browser, `${address}#layer=sweden&tint=none&at=5/6796064/635008`);
  await eventually(async () => assert.deepEqual(await map.pixel(120, 120), colourOf(5, 14, 13)));
  await eventually(async () => assert.deepEqual(await map.pixel(136, -8), colourOf(5, 15, 12)));
  await map.screenshot("own-grid");

  await map.page.getByRole("combobox").selectOption("flat-parks");
  await map.page.waitForURL(/layer=flat-parks.*at=0\/0\.0+\/0\.0+/);
  await eventually(async () => assert.ok((await map.pixel(60, -60))[3] > 0));
  assert.equal((await map.pixel(60, 60))[3], 0);
  assert.equal((await map.pixel(300, -60))[3], 0, "the world does not repeat");
});

test("addresses keep the path prefix, and are copied with or without the clipboard API", async (t) => {
  const { page, screenshot } = await openMap(t, browser, `${address}#layer=alps`);
  await page.context().grantPermissions(["clipboard-read", "clipboard-write"]);
  await eventually(async () => assert.equal(await page.locator("#layers details").count(), 6));
  await page.getByRole("button", { name: "Addresses" }).click();
  /** @type {(label: string, expected: string) => Promise<unknown>} */
  const copies = async (label, expected) => {
    await page.locator(".address:visible", { hasText: label }).getByRole("button").click();
    return eventually(async () => assert.equal(await page.evaluate(() => navigator.clipboard.readText()), expected));
  };
  await copies("QGIS, XYZ", `${address}tiles/alps/{z}/{x}/{y}.png`);
  await screenshot("addresses");
  await page.evaluate(() => Object.defineProperty(navigator.clipboard, "writeText", { value: undefined }));
  await copies("QGIS, WMTS", `${address}wmts/1.0.0/WMTSCapabilities.xml`);
});
