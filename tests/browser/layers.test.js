// The page, against `tilefleet serve` with layers that the demo lacks, behind a path prefix.

import assert from "node:assert/strict";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { createServer, get } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { gzipSync } from "node:zlib";
import { PbfWriter } from "pbf";
import { eventually, listen, openMap, startBrowser, startProgram } from "./harness.js";

const HOSTILE = `<img src=x onerror="document.title='run'"><script>document.title='run'</script> &copy; "us"`;

/** A Mapbox Vector Tile whose north-west quarter is one polygon. */
function vectorTile() {
  const tile = new PbfWriter();
  const feature = () => {
    tile.writeVarintField(3, 3);
    // Move to the corner, draw three sides of 2,048 units, close.
    tile.writePackedVarint(4, [9, 0, 0, 26, 4096, 0, 0, 4096, 4095, 0, 15]);
  };
  const layer = () => {
    tile.writeVarintField(15, 2);
    tile.writeStringField(1, "parks");
    tile.writeMessage(2, feature, null);
    tile.writeVarintField(5, 4096);
  };
  tile.writeMessage(3, layer, null);
  return tile.finish();
}

const source = await listen(
  createServer(({ url = "" }, reply) => {
    const headers = { "Content-Type": "application/x-protobuf", "Content-Encoding": "gzip" };
    if (url.startsWith("/parks/")) reply.writeHead(200, headers).end(gzipSync(vectorTile()));
    else reply.writeHead(url.startsWith("/broken/") ? 500 : 404).end();
  }),
);

/** @type {(name: string, path: string, fields: object) => object} */
const layer = (name, path, fields) => ({ name, source: { xyz: { url: `${source}/${path}/{z}/{x}/{y}` } }, ...fields });
const layers = [
  layer("city:parks", "parks", { format: "pbf", maxZoom: 5, attribution: HOSTILE }),
  layer("deep", "nothing", { format: "png", minZoom: 12, emptyTile: "NoContent" }),
  layer("faulty", "broken", { format: "png" }),
];
const folder = await mkdtemp(join(tmpdir(), "tilefleet-"));
const spec = { layers, pools: [{ name: "only", cacheCapacity: "8Mi" }] };
const manifest = { apiVersion: "tilefleet.dev/v1alpha1", kind: "TileCacheCluster", metadata: { name: "maps" }, spec };
await writeFile(join(folder, "maps.json"), JSON.stringify(manifest));
const node = await startProgram(["serve", "-f", join(folder, "maps.json")]);
await rm(folder, { recursive: true });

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
  await map.page.getByLabel("Layer").selectOption("deep");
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
