// A tile server whose tiles tell where they belong, and the program in front of it.

import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { PbfWriter } from "pbf";
import { PNG } from "pngjs";
import { listen, startProgram } from "./harness.js";

/**
 * Red, green, blue and opacity of a raster tile. No two tiles in one view have the same.
 * @param {number} z
 * @param {number} x
 * @param {number} y
 */
export function colourOf(z, x, y) {
  return [60 + (x % 5) * 40, 60 + (y % 5) * 40, 100 + (z % 4) * 40, 255];
}

/** @param {number[]} colour */
function rasterTile(colour) {
  const image = new PNG({ width: 256, height: 256 });
  image.data.fill(Buffer.from(colour));
  return PNG.sync.write(image, { filterType: 0 });
}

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
    const [, kind, z, x, y] = url.split("/");
    const headers = { "Content-Type": "application/x-protobuf", "Content-Encoding": "gzip" };
    if (kind === "parks") reply.writeHead(200, headers).end(gzipSync(vectorTile()));
    else if (kind === "chequers") reply.end(rasterTile(colourOf(Number(z), Number(x), Number(y))));
    else reply.writeHead(kind === "broken" ? 500 : 404).end();
  }),
);

/**
 * @param {string} name
 * @param {"parks" | "chequers" | "broken" | "nothing"} kind
 * @param {object} fields
 */
export function layer(name, kind, fields) {
  return { name, source: { xyz: { url: `${source}/${kind}/{z}/{x}/{y}` } }, ...fields };
}

/**
 * @param {object[]} layers
 * @param {object[]} [grids]
 */
export async function serveLayers(layers, grids) {
  const folder = await mkdtemp(join(tmpdir(), "tilefleet-"));
  const spec = { layers, grids, pools: [{ name: "only", cacheCapacity: "8Mi" }] };
  const manifest = { apiVersion: "tilefleet.dev/v1alpha1", kind: "TileCacheCluster", metadata: { name: "maps" }, spec };
  await writeFile(join(folder, "maps.json"), JSON.stringify(manifest));
  return startProgram(["serve", "-f", join(folder, "maps.json")]).finally(() => rm(folder, { recursive: true }));
}
