// Leaflet, OpenLayers and MapLibre on another origin, running the code that the map page offers to paste.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { after, test } from "node:test";
import { PNG } from "pngjs";
import { PATIENCE_MS, eventually, listen, screenshot, startBrowser } from "./harness.js";
import { colourOf, layer, serveLayers } from "./tiles.js";

const CREDIT = "© <b>Us</b> & them";
const WHITE = [255, 255, 255, 255];

/** Each makes a `map` whose middle is the corner at 45° E on the equator, with tiles of level 3 at their own size. */
const LIBRARIES = {
  Leaflet: {
    style: "leaflet/dist/leaflet.css",
    scripts: ["leaflet/dist/leaflet.js", "leaflet.vectorgrid/dist/Leaflet.VectorGrid.bundled.js"],
    vectorTileSize: 256,
    setUp: () => `const map = L.map("map").setView([0, 45], 3);`,
  },
  OpenLayers: {
    style: "ol/ol.css",
    scripts: ["ol/dist/ol.js"],
    vectorTileSize: 512,
    setUp: (isVector = false) => `const view = new ol.View({center: ol.proj.fromLonLat([45, 0]), zoom: ${isVector ? 4 : 3}});
      const map = new ol.Map({target: "map", view});`,
  },
  MapLibre: {
    style: "maplibre-gl/dist/maplibre-gl.css",
    scripts: [],
    vectorTileSize: 512,
    setUp: (isVector = false) => `const {Map} = await import("/maplibre-gl/dist/maplibre-gl.mjs");
      const style = {version: 8, sources: {}, layers: []};
      const map = new Map({container: "map", style, center: [45, 0], zoom: ${isVector ? 3 : 2}});
      await map.once("load");`,
  },
};

const node = await serveLayers([
  layer("base:chequers", "chequers", { format: "png", attribution: CREDIT, bounds: [1, -60, 170, 60] }),
  layer("parks", "parks", { format: "pbf", maxZoom: 3 }),
]);
const site = await listen(
  createServer(async ({ url = "" }, reply) => {
    const { pathname } = new URL(url, "http://localhost");
    const page = `<!doctype html><link rel="icon" href="data:,"><meta charset="utf-8">
      <div id="map" style="position: fixed; inset: 0; background: #fff"></div>`;
    if (pathname === "/") return void reply.writeHead(200, { "Content-Type": "text/html" }).end(page);
    const file = await readFile(new URL(`node_modules${pathname}`, import.meta.url)).catch(() => undefined);
    const type = pathname.endsWith(".css") ? "text/css" : "text/javascript";
    reply.writeHead(file ? 200 : 404, { "Content-Type": type }).end(file);
  }),
);
const browser = await startBrowser({ webgl: true });
after(() => browser.close().finally(node.stop));

const mapPage = await browser.newPage();
mapPage.setDefaultTimeout(PATIENCE_MS);
await mapPage.goto(node.address);

/**
 * @param {string} name
 * @param {string} library
 */
function offered(name, library) {
  return mapPage.locator("#layers details", { has: mapPage.locator(`h3:text-is("${name}")`) }).getByLabel(library).inputValue();
}

/**
 * Runs code beside a library. The test fails if the page logs an error, as it does for a tile that is refused.
 * @param {import("node:test").TestContext} t
 * @param {{style: string, scripts: string[]}} library
 * @param {string} code
 */
async function run(t, { style, scripts }, code) {
  const page = await browser.newPage({ viewport: { width: 800, height: 600 } });
  page.setDefaultTimeout(PATIENCE_MS);
  /** @type {string[]} */
  const problems = [];
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("console", (message) => message.type() === "error" && problems.push(`${message.text()} ${message.location().url}`));
  t.after(async () => {
    await page.close();
    assert.deepEqual(problems, []);
  });
  await page.goto(site);
  await page.addStyleTag({ url: `/${style}` });
  for (const script of scripts) await page.addScriptTag({ url: `/${script}` });
  await page.evaluate(`(async () => { ${code} })()`);
  return page;
}

/**
 * Takes a screenshot, and gives its colours by their offset from the middle.
 * @param {import("playwright-core").Page} page
 * @param {string} name
 * @returns {Promise<(east: number, south: number) => number[]>}
 */
async function look(page, name) {
  const { width, height, data } = PNG.sync.read(await screenshot(page, name));
  return (east, south) => [...data.subarray(4 * ((height / 2 + south) * width + width / 2 + east)).subarray(0, 4)];
}

/**
 * @param {import("playwright-core").Page} page
 * @param {string} name
 */
function showsChequers(page, name) {
  return eventually(async () => {
    const pixel = await look(page, name);
    assert.deepEqual(
      [pixel(-4, -4), pixel(4, -4), pixel(-4, 4), pixel(4, 4), pixel(260, 4), pixel(-300, 4)],
      [colourOf(3, 4, 3), colourOf(3, 5, 3), colourOf(3, 4, 4), colourOf(3, 5, 4), colourOf(3, 6, 4), WHITE],
    );
  });
}

for (const [name, library] of Object.entries(LIBRARIES)) {
  test(`${name} draws a raster layer within its bounds, and its credit as text`, async (t) => {
    const page = await run(t, library, library.setUp(false) + (await offered("base:chequers", name)));
    await showsChequers(page, `${name}-raster`);
    await eventually(async () => assert.ok((await page.textContent("#map"))?.includes(CREDIT)));
  });

  test(`${name} draws a vector layer`, async (t) => {
    // An XYZ source does not say which layers its tiles hold, and MapLibre draws only those that it is told of.
    const outline = `map.addLayer({id: "outline", type: "line", source: "parks", "source-layer": "parks"});`;
    const code = library.setUp(true) + (await offered("parks", name)) + (name === "MapLibre" ? outline : "");
    const page = await run(t, library, code);
    await eventually(async () => {
      const pixel = await look(page, `${name}-vector`);
      // The polygon's eastern side runs down the middle of a tile's upper half.
      const isDrawn = (/** @type {number} */ south) =>
        [-1, 0].some((off) => String(pixel(library.vectorTileSize / 2 + off, south)) !== String(WHITE));
      assert.deepEqual([isDrawn(60), isDrawn(-60)], [true, false]);
    });
  });
}

test("OpenLayers draws from the WMTS capabilities", async (t) => {
  const code = `const text = await (await fetch("${node.address}/wmts/1.0.0/WMTSCapabilities.xml")).text();
    const capabilities = new ol.format.WMTSCapabilities().read(text);
    const options = ol.source.WMTS.optionsFromCapabilities(capabilities, {layer: "base:chequers"});
    map.addLayer(new ol.layer.Tile({source: new ol.source.WMTS(options)}));`;
  await showsChequers(await run(t, LIBRARIES.OpenLayers, LIBRARIES.OpenLayers.setUp() + code), "OpenLayers-wmts");
});

test("Leaflet draws from the WMS", async (t) => {
  const code = `L.tileLayer.wms("${node.address}/wms", {layers: "base:chequers", format: "image/png"}).addTo(map);`;
  await showsChequers(await run(t, LIBRARIES.Leaflet, LIBRARIES.Leaflet.setUp() + code), "Leaflet-wms");
});
