// Wires the map to its controls. The address's fragment holds the layer, the tint and the place.

import { fetchJson, find } from "./dom.js";
import { watchFleet } from "./fleet.js";
import * as ol from "./ol.js";
import { preview } from "./preview.js";
import { Tint } from "./tint.js";

/** @typedef {import("./preview.js").Layer} Layer */

const picker = /** @type {HTMLSelectElement} */ (find("#layer"));
const tintChoices = [...find("#tint").querySelectorAll("input")];
const view = new ol.View({ constrainResolution: true, enableRotation: false, showFullExtent: true });
// Left to itself, a map that can take the focus ignores the mouse until it has it.
const interactions = ol.usualInteractions({ onFocusOnly: false });
const map = new ol.Map({ target: find("#map"), view, controls: [], interactions });
const tint = new Tint(map);
/** @type {ReturnType<typeof preview> | undefined} */
let shown;

/** @param {string} message */
function notify(message) {
  find("#notice").textContent = message;
}

/** @param {Layer} layer */
function showLayer(layer) {
  // Tiles of the layer before may still arrive.
  const next = preview(layer, {
    served: (tile) => shown === next && tint.add(tile),
    failed: (message) => shown === next && notify(message),
  });
  if (shown) map.removeLayer(shown.drawn)?.dispose();
  shown = next;
  tint.restart(next.grid);
  map.addLayer(next.drawn);
  const zoomOf = (/** @type {number} */ z) => Math.round(view.getZoomForResolution(next.grid.getResolution(z)) ?? z);
  // Vector tiles stay sharp when they are magnified.
  view.setMaxZoom(Math.max(3, zoomOf(layer.maxZoom) + (layer.format === "pbf" ? 4 : 0)));
  view.setMinZoom(layer.minZoom > 0 ? zoomOf(layer.minZoom) : 0);
  find("#attribution").textContent = layer.attribution ?? "";
  notify("");
}

function chosenTint() {
  return tintChoices.find((choice) => choice.checked)?.value ?? "none";
}

function writeAddress() {
  const [longitude = 0, latitude = 0] = ol.toLonLat(view.getCenter() ?? [0, 0]);
  const at = [Math.round(view.getZoom() ?? 0), latitude.toFixed(5), longitude.toFixed(5)].join("/");
  history.replaceState(null, "", `#${new URLSearchParams({ layer: picker.value, tint: chosenTint() })}&at=${at}`);
}

/** @param {Layer[]} layers */
function readAddress(layers) {
  const address = new URLSearchParams(location.hash.slice(1));
  picker.selectedIndex = Math.max(0, layers.findIndex(({ name }) => name === address.get("layer")));
  const choice = tintChoices.find(({ value }) => value === address.get("tint"));
  if (choice) choice.checked = true;
  tint.setMode(chosenTint());
  showChosen(layers);
  const at = address.get("at")?.split("/").map(Number) ?? [];
  const [zoom = 3, latitude = 30, longitude = 0] = at.length === 3 && at.every(Number.isFinite) ? at : [];
  view.setZoom(zoom);
  view.setCenter(ol.fromLonLat([longitude % 360, Math.max(-85, Math.min(85, latitude))]));
}

/** @param {Layer[]} layers */
function showChosen(layers) {
  const layer = layers[picker.selectedIndex];
  if (layer) showLayer(layer);
  else notify("This node has no layers.");
}

/** @param {number} levels */
function zoomBy(levels) {
  view.animate({ zoom: view.getConstrainedZoom((view.getZoom() ?? 0) + levels, levels), duration: 200 });
}

async function start() {
  /** @type {{node: string, layers: Layer[], fleet: boolean}} */
  const { node, layers, fleet } = await fetchJson("layers.json");
  find("#entry").textContent = `through ${node}`;
  picker.replaceChildren(...layers.map(({ name }) => new Option(name, name)));
  // On a phone, two open panels would hide the map.
  find("#fleet").toggleAttribute("open", matchMedia("(min-width: 641px)").matches);
  // First, so that nodes get their colours in the panel's order.
  if (fleet) await watchFleet();
  readAddress(layers);

  addEventListener("hashchange", () => readAddress(layers));
  map.on("movestart", () => shown && notify(""));
  map.on("moveend", writeAddress);
  picker.addEventListener("change", () => {
    showChosen(layers);
    writeAddress();
  });
  find("#tint").addEventListener("change", () => {
    tint.setMode(chosenTint());
    writeAddress();
  });
  find("#refetch").addEventListener("click", () => showChosen(layers));
  find("#zoom-in").addEventListener("click", () => zoomBy(1));
  find("#zoom-out").addEventListener("click", () => zoomBy(-1));
}

view.setCenter([0, 0]);
view.setZoom(3);
start().catch((error) => notify(`The layers did not load: ${error.message}. Reload to try again.`));
