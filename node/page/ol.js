// The parts of OpenLayers that the page uses. Browsers get vendor/ol.js.gz under this file's name,
// so run `npm run vendor` in tests/browser after changing it.

export { default as Feature } from "ol/Feature.js";
export { default as Map } from "ol/Map.js";
export { default as TileState } from "ol/TileState.js";
export { default as View } from "ol/View.js";
export { default as MVT } from "ol/format/MVT.js";
export { fromExtent } from "ol/geom/Polygon.js";
export { defaults as usualInteractions } from "ol/interaction/defaults.js";
export { default as TileLayer } from "ol/layer/Tile.js";
export { default as VectorLayer } from "ol/layer/Vector.js";
export { default as VectorTileLayer } from "ol/layer/VectorTile.js";
export { Projection, fromLonLat, toLonLat } from "ol/proj.js";
export { default as ImageTileSource } from "ol/source/ImageTile.js";
export { default as VectorSource } from "ol/source/Vector.js";
export { default as VectorTileSource } from "ol/source/VectorTile.js";
export { Circle, Fill, Stroke, Style, Text } from "ol/style.js";
export { createXYZ } from "ol/tilegrid.js";
export { default as TileGrid } from "ol/tilegrid/TileGrid.js";
