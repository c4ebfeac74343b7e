// The live panel of every node's fill, load, hit ratio and copies.

import { nodeColour } from "./colours.js";
import { fetchJson, find, row } from "./dom.js";

/**
 * @typedef {object} NodeStatus
 * @property {string} name
 * @property {number} capacity
 * @property {number} usedBytes
 * @property {number} copies
 * @property {number} load
 * @property {number | null} [spc]
 * @property {number} requestsTotal
 * @property {number} hitsTotal
 */

const POLL_MS = 1000;
/** Hit ratios are over this many polls, so that they show the present and not the cold start. */
const POLLS_KEPT = 15;

/** Shows the panel and keeps it up to date. Resolves after the first poll. */
export async function watchFleet() {
  const panel = find("#fleet");
  /** @type {NodeStatus[][]} */
  let polls = [];
  const poll = async () => {
    try {
      /** @type {NodeStatus[]} */
      const nodes = await fetchJson("fleet.json");
      show(nodes, polls[0] ?? []);
      polls = [...polls, nodes].slice(-POLLS_KEPT);
      panel.classList.remove("silent");
    } catch {
      polls = [];
      panel.classList.add("silent");
      find("#fleet-summary").textContent = "not answering";
    }
    setTimeout(poll, POLL_MS);
  };
  panel.hidden = false;
  await poll();
}

/**
 * @param {NodeStatus[]} nodes
 * @param {NodeStatus[]} earlier
 */
function show(nodes, earlier) {
  const total = { hits: 0, requests: 0, load: 0 };
  const rows = nodes.map((node) => {
    const before = earlier.find(({ name, requestsTotal }) => name === node.name && requestsTotal <= node.requestsTotal);
    const hits = node.hitsTotal - (before?.hitsTotal ?? 0);
    const requests = node.requestsTotal - (before?.requestsTotal ?? 0);
    total.hits += hits;
    total.requests += requests;
    total.load += node.load;
    const item = row("#node-row", nodeColour(node.name), {
      ".name": node.name,
      ".hits": hitRatio(hits, requests),
      ".copies": `${node.copies} ${node.copies === 1 ? "copy" : "copies"}`,
      ".fill .value": fill(node),
      ".load .value": `${Math.round(node.load)}${node.spc ? ` of ${node.spc}` : ""} req/s`,
    });
    find(".fill i", item).style.width = percent(node.usedBytes, node.capacity);
    find(".load i", item).style.width = percent(node.load, node.spc ?? Infinity);
    return item;
  });
  find("#nodes").replaceChildren(...rows);
  find("#fleet-summary").textContent = `${Math.round(total.load)} req/s · ${hitRatio(total.hits, total.requests)}`;
}

/**
 * @param {number} part
 * @param {number} whole
 */
function percent(part, whole) {
  return `${Math.min(100, Math.round((100 * part) / whole))}%`;
}

/**
 * @param {number} hits
 * @param {number} requests
 */
function hitRatio(hits, requests) {
  return requests > 0 ? `${percent(hits, requests)} hits` : "idle";
}

/** @param {NodeStatus} node */
function fill({ usedBytes, capacity }) {
  const power = Math.max(1, Math.min(4, Math.floor(Math.log2(capacity) / 10)));
  const [used, all] = [usedBytes, capacity].map((bytes) => (bytes / 1024 ** power).toFixed(1));
  return `${used} of ${Number(all)} ${" KMGT"[power]}iB`;
}
