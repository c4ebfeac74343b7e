// Colours each tile by how, or by which node, it was served.

import { nodeColour, translucent } from "./colours.js";
import { find, row } from "./dom.js";
import * as ol from "./ol.js";
import { NEAREST_ZOOM } from "./preview.js";

/** @typedef {import("./preview.js").Served} Served */

/** The values of X-Cache. */
const OUTCOMES = new Map([
  ["HIT", { colour: "#14a06f", meaning: "from this node's memory" }],
  ["PEER", { colour: "#1f77d0", meaning: "from another node" }],
  ["DISK", { colour: "#6b5bd6", meaning: "from disk" }],
  ["STALE", { colour: "#c98a00", meaning: "past its time to live" }],
  ["MISS", { colour: "#d6453d", meaning: "the source was asked" }],
  ["BYPASS", { colour: "#66727f", meaning: "passed on, not stored" }],
]);
/** Well above the number of tiles that OpenLayers keeps. */
const MOST_TILES = 4096;

export class Tint {
  /** "outcome", "node" or "none". */
  #mode = "none";
  #grid = ol.createXYZ();
  /** @type {Map<string, import("ol/Feature.js").default>} Oldest first. */
  #tiles = new Map();
  #source = new ol.VectorSource();
  #map;
  #layer = new ol.VectorLayer({
    source: this.#source,
    style: (feature, resolution) => this.#style(feature.get("served"), resolution),
    updateWhileAnimating: true,
    updateWhileInteracting: true,
    zIndex: 1,
  });

  /** @param {import("ol/Map.js").default} map */
  constructor(map) {
    this.#map = map;
    map.addLayer(this.#layer);
    map.on("moveend", () => this.#showLegend());
  }

  /** @param {string} mode */
  setMode(mode) {
    this.#mode = mode;
    this.#layer.changed();
    this.#showLegend();
  }

  /**
   * Forgets every tile, to follow a new preview.
   * @param {import("./preview.js").Grid} grid
   */
  restart(grid) {
    this.#grid = grid;
    this.#tiles.clear();
    this.#source.clear();
    this.#showLegend();
  }

  /** @param {Served} served */
  add(served) {
    const key = served.coord.join("/");
    this.#forget(key);
    if (this.#tiles.size >= MOST_TILES) this.#forget(this.#tiles.keys().next().value ?? "");
    const feature = new ol.Feature({ geometry: ol.fromExtent(this.#grid.getTileCoordExtent(served.coord)), served });
    this.#tiles.set(key, feature);
    this.#source.addFeature(feature);
    this.#showLegend();
  }

  /** @param {string} key */
  #forget(key) {
    const feature = this.#tiles.get(key);
    if (feature) this.#source.removeFeature(feature);
    this.#tiles.delete(key);
  }

  /** @param {Served} served */
  #label(served) {
    return this.#mode === "node" ? served.node : served.outcome;
  }

  /** @param {string} label */
  #colour(label) {
    return this.#mode === "node" ? nodeColour(label) : (OUTCOMES.get(label)?.colour ?? "#66727f");
  }

  /**
   * @param {Served} served
   * @param {number} resolution
   */
  #isShown(served, resolution) {
    return this.#mode !== "none" && served.coord[0] === this.#grid.getZForResolution(resolution, NEAREST_ZOOM);
  }

  /**
   * @param {Served} served
   * @param {number} resolution
   */
  #style(served, resolution) {
    if (!this.#isShown(served, resolution)) return undefined;
    const colour = this.#colour(this.#label(served));
    const text = new ol.Text({
      text: this.#label(served),
      font: "600 11px system-ui, sans-serif",
      fill: new ol.Fill({ color: "#fff" }),
      backgroundFill: new ol.Fill({ color: colour }),
      padding: [4, 5, 2, 7],
    });
    const fill = new ol.Fill({ color: translucent(colour, 0.22) });
    return new ol.Style({ fill, stroke: new ol.Stroke({ color: "#ffffffb0", width: 1 }), text });
  }

  /** @returns {Served[]} */
  #tilesInView() {
    const view = this.#map.getView();
    const features = this.#source.getFeaturesInExtent(view.calculateExtent(), view.getProjection());
    const tiles = [...new Set(features)].map((feature) => feature.get("served"));
    return tiles.filter((served) => this.#isShown(served, view.getResolution() ?? 0));
  }

  #showLegend() {
    const labels = this.#tilesInView().map((served) => this.#label(served));
    const listed = new Set(this.#mode === "outcome" ? [...OUTCOMES.keys(), ...labels] : [...labels].sort());
    const rows = [...listed].map((label) =>
      row("#legend-row", this.#colour(label), {
        ".name": label,
        ".meaning": OUTCOMES.get(label)?.meaning ?? "",
        ".count": String(labels.filter((other) => other === label).length),
      }),
    );
    find("#legend").replaceChildren(...rows);
  }
}
