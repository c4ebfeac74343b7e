// Draws one of the node's layers, and reports how each of its tiles was served.

import { palette, translucent } from "./colours.js";
import * as ol from "./ol.js";

/** @typedef {[west: number, south: number, east: number, north: number]} Box */
/**
 * @typedef {object} Layer An entry of layers.json.
 * @property {string} name
 * @property {string} format
 * @property {number} minZoom
 * @property {number} maxZoom
 * @property {string | null} attribution
 * @property {Box | null} bounds In degrees.
 * @property {{name: string, crs: string, extent: Box, tileSize: number, resolutions: number[]}} grid Its first.
 * @property {Box} area What it covers, in that grid's units.
 * @property {{path: string, tileSize: number, minZoom: number, maxZoom: number} | null} webTiles
 * @property {string[]} vectorLayers
 */
/** @typedef {{tileGrid: Grid, projection: import("ol/proj.js").ProjectionLike}} Tiling */
/** @typedef {{coord: number[], outcome: string, node: string}} Served */
/** @typedef {{served(tile: Served): void, failed(message: string): void}} Listener */
/** @typedef {(coord: number[], signal?: AbortSignal) => Promise<Blob | null>} FetchTile Null is an empty tile. */
/** @typedef {import("ol/tilegrid/TileGrid.js").default} Grid */

/** Between two zoom levels, the nearer one is drawn. */
export const NEAREST_ZOOM = 0;

/** @param {Layer} layer */
export function isWebMercator(layer) {
  return layer.grid.name === "WebMercatorQuad";
}

/**
 * A view whose zoom levels are the grid's. Nothing is reprojected, so any other system can be a plain plane.
 * @param {Layer} layer
 */
export function viewOf(layer) {
  const common = { center: [0, 0], zoom: 0, constrainResolution: true, enableRotation: false, showFullExtent: true };
  const { minZoom, grid } = layer;
  // Vector tiles stay sharp when they are magnified.
  const maxZoom = Math.max(3, layer.maxZoom + (layer.format === "pbf" ? 5 : 0));
  if (isWebMercator(layer)) {
    return new ol.View({ ...common, minZoom: minZoom > 0 && layer.format === "pbf" ? minZoom + 1 : minZoom, maxZoom });
  }
  const resolutions = grid.resolutions.slice(0, maxZoom + 1);
  while (resolutions.length <= maxZoom) resolutions.push(Math.min(...resolutions) / 2);
  const projection = new ol.Projection({ code: grid.name, units: "pixels", extent: grid.extent });
  return new ol.View({ ...common, projection, resolutions, minZoom, extent: grid.extent, constrainOnlyCenter: true });
}

/**
 * @param {Layer} layer
 * @param {import("ol/proj.js").Projection} projection
 * @param {Listener} listener
 */
export function preview(layer, projection, listener) {
  const isVector = layer.format === "pbf";
  // Web maps draw vector tiles 512 pixels wide.
  const scale = isVector && isWebMercator(layer) ? 2 : 1;
  const [west, , , north] = layer.grid.extent;
  const grid = new ol.TileGrid({
    origin: [west, north],
    extent: layer.area,
    minZoom: layer.minZoom,
    resolutions: layer.grid.resolutions.slice(0, layer.maxZoom + 1).map((resolution) => resolution / scale),
    tileSize: layer.grid.tileSize * scale,
  });
  const drawn = (isVector ? vector : raster)({ tileGrid: grid, projection }, tileFetcher(layer, listener), listener);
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
 * @param {Tiling} tiling
 * @param {FetchTile} fetchTile
 * @param {Listener} listener
 */
function raster(tiling, fetchTile, listener) {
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
  return new ol.TileLayer({ source: new ol.ImageTileSource({ ...tiling, loader, zDirection: NEAREST_ZOOM }) });
}

/**
 * @param {Tiling} tiling
 * @param {FetchTile} fetchTile
 * @param {Listener} listener
 */
function vector(tiling, fetchTile, listener) {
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
  const source = new ol.VectorTileSource({ ...tiling, format, url, tileLoadFunction, zDirection: NEAREST_ZOOM });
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
