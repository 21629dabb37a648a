// Elements and wording that the live view and the replay share.
// Whatever comes from a vehicle is only ever set as text.

export const NAMES = { fused: "fused", bridging: "bridging", gnss_only: "GNSS only", diverged: "diverged", stale: "stale" };
export const $ = (id) => document.getElementById(id);
export const kmh = (speed) => `${Math.round(speed * 3.6)} km/h`;

const style = getComputedStyle(document.documentElement);
export const colour = (look) => style.getPropertyValue(`--${look}`).trim();

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  const minutes = Math.round(seconds / 60);
  if (minutes < 120) return `${minutes} min`;
  return minutes < 1440 ? `${Math.floor(minutes / 60)} h ${minutes % 60} min` : `${Math.round(minutes / 60)} h`;
}

/** How a stretch of one status is drawn. */
export const lineStyle = (status) => ({
  color: colour(status),
  weight: 4,
  dashArray: status === "bridging" ? "2 8" : null,
  className: `trail-${status}`,
});

/** An answer of the API. Throws with the server's own words. */
export async function ask(route, parameters = {}) {
  const answer = await fetch(`api/${route}?${new URLSearchParams(parameters)}`);
  const content = await answer.json();
  if (!answer.ok) throw new Error(content.detail?.[0]?.msg ?? content.detail);
  return content;
}
