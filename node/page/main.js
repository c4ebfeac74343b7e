// Wires the map to its controls. The address's fragment holds the layer, the tint and the place.

import { listAddresses, showAddresses } from "./addresses.js";
import { fetchJson, find } from "./dom.js";
import { watchFleet } from "./fleet.js";
import * as ol from "./ol.js";
import { isWebMercator, preview, viewOf } from "./preview.js";
import { Tint } from "./tint.js";

/** @typedef {import("./preview.js").Layer} Layer */

const picker = /** @type {HTMLSelectElement} */ (find("#layer"));
const tintChoices = [...find("#tint").querySelectorAll("input")];
// Left to itself, a map that can take the focus ignores the mouse until it has it.
const interactions = ol.usualInteractions({ onFocusOnly: false });
const map = new ol.Map({ target: find("#map"), view: new ol.View({ center: [0, 0], zoom: 3 }), controls: [], interactions });
const tint = new Tint(map);
/** @type {ReturnType<typeof preview> & {layer: Layer} | undefined} */
let shown;

/** @param {string} message */
function notify(message) {
  find("#notice").textContent = message;
}

/**
 * Draws a layer afresh in the map's view.
 * @param {Layer} layer
 */
function draw(layer) {
  // Tiles of the layer before may still arrive.
  const next = preview(layer, map.getView().getProjection(), {
    served: (tile) => shown?.drawn === next.drawn && tint.add(tile),
    failed: (message) => shown?.drawn === next.drawn && notify(message),
  });
  if (shown) map.removeLayer(shown.drawn)?.dispose();
  shown = { ...next, layer };
  tint.restart(next.grid);
  map.addLayer(next.drawn);
  find("#attribution").textContent = layer.attribution ?? "";
  notify("");
}

/**
 * Shows a layer at a place, or else where it has something to show.
 * @param {Layer} layer
 * @param {number[]} [place]
 */
function show(layer, place) {
  const view = viewOf(layer);
  if (place || (isWebMercator(layer) && !layer.bounds)) {
    const [zoom = 3, y = 30, x = 0] = place ?? [];
    view.setZoom(zoom);
    view.setCenter(isWebMercator(layer) ? ol.fromLonLat([x % 360, Math.max(-85, Math.min(85, y))]) : [x, y]);
  } else {
    view.fit(layer.area, { size: map.getSize(), padding: [16, 16, 16, 16] });
  }
  map.setView(view);
  draw(layer);
}

/**
 * The zoom level and the middle of the view: latitude and longitude in Web Mercator, and else northing and easting.
 * @param {Layer} layer
 */
function placeIn(layer) {
  const middle = map.getView().getCenter() ?? [0, 0];
  const [x = 0, y = 0] = isWebMercator(layer) ? ol.toLonLat(middle) : middle;
  return [Math.round(map.getView().getZoom() ?? 0), y, x];
}

function chosenTint() {
  return tintChoices.find((choice) => choice.checked)?.value ?? "none";
}

function writeAddress() {
  if (!shown) return;
  const at = placeIn(shown.layer).map((number, index) => number.toFixed(index && 5)).join("/");
  history.replaceState(null, "", `#${new URLSearchParams({ layer: picker.value, tint: chosenTint() })}&at=${at}`);
}

/** @param {Layer[]} layers */
function readAddress(layers) {
  const address = new URLSearchParams(location.hash.slice(1));
  picker.selectedIndex = Math.max(0, layers.findIndex(({ name }) => name === address.get("layer")));
  const choice = tintChoices.find(({ value }) => value === address.get("tint"));
  if (choice) choice.checked = true;
  tint.setMode(chosenTint());
  const at = address.get("at")?.split("/").map(Number) ?? [];
  const layer = layers[picker.selectedIndex];
  if (layer) show(layer, at.length === 3 && at.every(Number.isFinite) ? at : undefined);
  else notify("This node has no layers.");
}

/** @param {Layer | undefined} layer */
function pick(layer) {
  if (!layer) return;
  const canStay = !layer.bounds && shown?.layer.grid.name === layer.grid.name;
  show(layer, canStay ? placeIn(layer) : undefined);
  writeAddress();
}

/** @param {number} levels */
function zoomBy(levels) {
  const view = map.getView();
  view.animate({ zoom: view.getConstrainedZoom((view.getZoom() ?? 0) + levels, levels), duration: 200 });
}

async function start() {
  /** @type {{node: string, publicUrl: string | null, layers: Layer[], fleet: boolean}} */
  const { node, publicUrl, layers, fleet } = await fetchJson("layers.json");
  find("#entry").textContent = `through ${node}`;
  picker.replaceChildren(...layers.map(({ name }) => new Option(name, name)));
  listAddresses(layers, publicUrl ? `${publicUrl}/` : new URL(".", location.href).href);
  // On a phone, two open panels would hide the map.
  find("#fleet").toggleAttribute("open", matchMedia("(min-width: 641px)").matches);
  // First, so that nodes get their colours in the panel's order.
  if (fleet) await watchFleet();
  readAddress(layers);

  addEventListener("hashchange", () => readAddress(layers));
  map.on("movestart", () => shown && notify(""));
  map.on("moveend", writeAddress);
  picker.addEventListener("change", () => pick(layers[picker.selectedIndex]));
  find("#tint").addEventListener("change", () => {
    tint.setMode(chosenTint());
    writeAddress();
  });
  find("#refetch").addEventListener("click", () => shown && draw(shown.layer));
  find("#show-addresses").addEventListener("click", () => showAddresses(picker.selectedIndex));
  find("#zoom-in").addEventListener("click", () => zoomBy(1));
  find("#zoom-out").addEventListener("click", () => zoomBy(-1));
}

start().catch((error) => notify(`The layers did not load: ${error.message}. Reload to try again.`));
