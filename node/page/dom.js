/**
 * The element that index.html has for a selector.
 * @param {string} selector
 * @param {ParentNode} within
 */
export function find(selector, within = document) {
  const element = within.querySelector(selector);
  if (!(element instanceof HTMLElement)) throw new Error(`the page has no ${selector}`);
  return element;
}

/** @param {string} template The selector of a template that holds one element. */
export function instance(template) {
  const { content } = /** @type {HTMLTemplateElement} */ (find(template));
  return find("*", document.importNode(content, true));
}

/**
 * A row from a template, with its colour and its texts by selector. Texts never become markup.
 * @param {string} template
 * @param {string} colour
 * @param {Record<string, string>} texts
 */
export function row(template, colour, texts) {
  const item = instance(template);
  item.style.setProperty("--colour", colour);
  for (const [selector, text] of Object.entries(texts)) find(selector, item).textContent = text;
  return item;
}

/** @param {string} address Relative to the page, which may be behind a path prefix. */
export async function fetchJson(address) {
  const reply = await fetch(address, { cache: "no-store", signal: AbortSignal.timeout(15_000) });
  if (!reply.ok) throw new Error(`${address} answered ${reply.status}`);
  return reply.json();
}
