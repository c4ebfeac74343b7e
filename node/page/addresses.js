// The addresses and lines of code that put a layer into other programs.

import { find, instance } from "./dom.js";

/** @typedef {import("./preview.js").Layer} Layer */
/** @typedef {[label: string, text: string]} Address */

const json = JSON.stringify;

/**
 * @param {Layer[]} layers
 * @param {string} base Ends in a slash.
 */
export function listAddresses(layers, base) {
  /** @type {Address[]} */
  const services = [
    ["QGIS, WMTS", `${base}wmts/1.0.0/WMTSCapabilities.xml`],
    ["QGIS, WMS", `${base}wms`],
    ["TMS", `${base}tms/1.0.0/`],
  ];
  find("#services").replaceChildren(...services.map(addressRow));
  const sections = layers.map((layer) => {
    const section = instance("#layer-addresses");
    find("h3", section).textContent = layer.name;
    find(".quiet", section).textContent = `${layer.format}, ${layer.grid.name}, zoom ${layer.minZoom} to ${layer.maxZoom}`;
    find("ul", section).replaceChildren(...addressesOf(layer, base).map(addressRow));
    return section;
  });
  find("#layers").replaceChildren(...sections);
}

/** @param {number} chosen The place of the layer to unfold. */
export function showAddresses(chosen) {
  const sections = [...find("#layers").children];
  sections.forEach((section, index) => section.toggleAttribute("open", index === chosen));
  /** @type {HTMLDialogElement} */ (find("#addresses")).showModal();
  sections[chosen]?.scrollIntoView({ block: "nearest" });
}

/**
 * @param {Layer} layer
 * @param {string} base
 * @returns {Address[]}
 */
function addressesOf({ name, format, grid, bounds, attribution, webTiles, vectorLayers }, base) {
  if (!webTiles) return [[`Tiles in ${grid.crs}`, `${base}tiles/${name}/{z}/{x}/{y}.${format}`]];
  const [tiles, tileJson] = [base + webTiles.path, `${base}tiles/${name}.json`];
  const { minZoom, maxZoom, tileSize } = webTiles;
  const leaflet = {
    minZoom,
    maxNativeZoom: maxZoom,
    maxZoom: Math.max(maxZoom, 18),
    bounds: bounds ? [[bounds[1], bounds[0]], [bounds[3], bounds[2]]] : undefined,
    // Leaflet takes it for HTML.
    attribution: attribution ? new Option(attribution).innerHTML : undefined,
  };
  const extent = bounds ? `, extent: ol.proj.transformExtent(${json(bounds)}, "EPSG:4326", "EPSG:3857")` : "";
  const source = (/** @type {string} */ type) => `map.addSource(${json(name)}, ${json({ type, url: tileJson })});`;
  const styled = (/** @type {object} */ style) => `map.addLayer(${json({ ...style, source: name })});`;
  if (format !== "pbf") {
    const options = json({ url: tileJson, tileSize, crossOrigin: "anonymous" });
    return [
      ["QGIS, XYZ", tiles],
      ["Leaflet", `L.tileLayer(${json(tiles)}, ${json(leaflet)}).addTo(map);`],
      ["OpenLayers", `map.addLayer(new ol.layer.Tile({source: new ol.source.TileJSON(${options})${extent}}));`],
      ["MapLibre", `${source("raster")} ${styled({ id: name, type: "raster" })}`],
      ["TileJSON", tileJson],
    ];
  }
  const options = `{format: new ol.format.MVT(), url: ${json(tiles)}, minZoom: ${minZoom}, maxZoom: ${maxZoom}}`;
  const outlines = vectorLayers.flatMap((id) => [
    styled({ id: `${name}/${id}/lines`, type: "line", "source-layer": id }),
    styled({ id: `${name}/${id}/points`, type: "circle", "source-layer": id, filter: ["==", "$type", "Point"] }),
  ]);
  return [
    ["QGIS, vector tiles", tiles],
    ["Leaflet VectorGrid", `L.vectorGrid.protobuf(${json(tiles)}, ${json(leaflet)}).addTo(map);`],
    ["OpenLayers", `map.addLayer(new ol.layer.VectorTile({source: new ol.source.VectorTile(${options})${extent}}));`],
    ["MapLibre", [source("vector"), ...outlines].join(" ")],
    ["TileJSON", tileJson],
  ];
}

/** @param {Address} address */
function addressRow([label, text]) {
  const item = instance("#address-row");
  const [field, button] = [/** @type {HTMLInputElement} */ (find("input", item)), find("button", item)];
  find("span", item).textContent = label;
  field.value = text;
  button.addEventListener("click", async () => {
    field.select();
    // A page that came over plain HTTP has no `navigator.clipboard`.
    const isCopied = await Promise.resolve()
      .then(() => navigator.clipboard.writeText(text))
      .then(() => true, () => document.execCommand("copy"));
    button.textContent = isCopied ? "Copied" : "Ctrl+C";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
  return item;
}
