const PALETTE = ["#1f77d0", "#e8890c", "#14a06f", "#b5479b", "#d6453d", "#6b5bd6", "#0e9db0", "#8a7a1c"];

/** Hands out colours in turn, and the same one for the same name. */
export function palette() {
  /** @type {Map<string, string>} */
  const given = new Map();
  return (/** @type {string} */ name) => {
    // Steps of the golden angle keep any number of hues apart.
    const colour = given.get(name) ?? PALETTE[given.size] ?? `hsl(${Math.round(given.size * 137.5) % 360}, 60%, 42%)`;
    given.set(name, colour);
    return colour;
  };
}

export const nodeColour = palette();

/**
 * @param {string} colour One from a palette.
 * @param {number} opacity From 0.1 to 1.
 */
export function translucent(colour, opacity) {
  if (colour.startsWith("#")) return colour + Math.round(opacity * 255).toString(16);
  return colour.replace("hsl", "hsla").replace(")", `, ${opacity})`);
}
