// Draws one of the node's layers, and reports how each of its tiles was served.

import { palette, translucent } from "./colours.js";
import * as ol from "./ol.js";

/** @typedef {{name: string, format: string, minZoom: number, maxZoom: number, attribution?: string | null}} Layer */
/** @typedef {{coord: number[], outcome: string, node: string}} Served */
/** @typedef {{served(tile: Served): void, failed(message: string): void}} Listener */
/** @typedef {(coord: number[], signal?: AbortSignal) => Promise<Blob | null>} FetchTile Null is an empty tile. */
/** @typedef {import("ol/tilegrid/TileGrid.js").default} Grid */

/** Between two zoom levels, the nearer one is drawn. */
export const NEAREST_ZOOM = 0;

/**
 * @param {Layer} layer
 * @param {Listener} listener
 */
export function preview(layer, listener) {
  const isVector = layer.format === "pbf";
  const grid = ol.createXYZ({ minZoom: layer.minZoom, maxZoom: layer.maxZoom, tileSize: isVector ? 512 : 256 });
  const drawn = (isVector ? vector : raster)(grid, tileFetcher(layer, listener), listener);
  // Further out, OpenLayers would cover the view with countless tiles of the first zoom level.
  if (layer.minZoom > 0) drawn.setMaxResolution(grid.getResolution(layer.minZoom) * 1.5);
  return { drawn, grid };
}

/**
 * @param {Layer} layer
 * @param {Listener} listener
 * @returns {FetchTile}
 */
function tileFetcher(layer, listener) {
  return async (coord, signal) => {
    const address = `tiles/${encodeURIComponent(layer.name)}/${coord.join("/")}.${layer.format}`;
    // A reply from the browser's cache would repeat the headers of an earlier one.
    const reply = await fetch(address, { cache: "no-store", signal });
    const body = await reply.blob();
    if (!reply.ok && reply.status !== 404) throw new Error(`the node answered ${reply.status}`);
    const [outcome, node] = [reply.headers.get("X-Cache"), reply.headers.get("X-Cache-Node")];
    if (outcome && node) listener.served({ coord, outcome, node });
    return reply.status === 200 && body.size > 0 ? body : null;
  };
}

/**
 * @param {number[]} coord
 * @param {unknown} error
 */
function failure(coord, error) {
  return `Tile ${coord.join("/")} did not load: ${error instanceof Error ? error.message : error}`;
}

/**
 * @param {Grid} tileGrid
 * @param {FetchTile} fetchTile
 * @param {Listener} listener
 */
function raster(tileGrid, fetchTile, listener) {
  /** @type {import("ol/source/DataTile.js").Loader} */
  const load = async (z, x, y, { signal }) => {
    try {
      return await createImageBitmap((await fetchTile([z, x, y], signal)) ?? new ImageData(1, 1));
    } catch (error) {
      if (!signal?.aborted) listener.failed(failure([z, x, y], error));
      throw error;
    }
  };
  const loader = /** @type {import("ol/source/ImageTile.js").Loader} */ (load);
  return new ol.TileLayer({ source: new ol.ImageTileSource({ tileGrid, loader, zDirection: NEAREST_ZOOM }) });
}

/**
 * @param {Grid} tileGrid
 * @param {FetchTile} fetchTile
 * @param {Listener} listener
 */
function vector(tileGrid, fetchTile, listener) {
  const format = new ol.MVT();
  /** @type {import("ol/Tile.js").LoadFunction} */
  const tileLoadFunction = (anyTile) => {
    const tile = /** @type {import("ol/VectorTile.js").default<import("ol/Feature.js").FeatureLike>} */ (anyTile);
    tile.setLoader(async (extent, _resolution, featureProjection) => {
      try {
        const bytes = await (await fetchTile(tile.tileCoord))?.arrayBuffer();
        tile.setFeatures(bytes ? format.readFeatures(bytes, { extent, featureProjection }) : []);
      } catch (error) {
        listener.failed(failure(tile.tileCoord, error));
        tile.setState(ol.TileState.ERROR);
      }
      return tile.getFeatures() ?? [];
    });
  };
  // OpenLayers tells tiles apart by this URL, and never fetches it.
  const url = "{z}/{x}/{y}";
  const source = new ol.VectorTileSource({ format, tileGrid, url, tileLoadFunction, zDirection: NEAREST_ZOOM });
  return new ol.VectorTileLayer({ source, style: styleByLayer });
}

const layerColour = palette();
/** @type {Map<string, import("ol/style.js").Style>} */
const styles = new Map();

/**
 * Vector tiles come with no style, so each of the layers within them gets a colour.
 * @param {import("ol/Feature.js").FeatureLike} feature
 */
function styleByLayer(feature) {
  const colour = layerColour(String(feature.get("layer")));
  const style =
    styles.get(colour) ??
    new ol.Style({
      fill: new ol.Fill({ color: translucent(colour, 0.2) }),
      stroke: new ol.Stroke({ color: colour, width: 1 }),
      image: new ol.Circle({ radius: 2.5, fill: new ol.Fill({ color: colour }) }),
    });
  styles.set(colour, style);
  return style;
}
