import { setText } from "./dom.js";

const exact = new Intl.NumberFormat("en");
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const count = (n) => (n < 100_000 ? exact : compact).format(n);

export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

export const rate = (n) => `${n > 0 && n < 0.1 ? "<0.1" : n > 0 && n < 10 ? n.toFixed(1) : compact.format(Math.round(n))}/s`;

// words turns a reason such as "too_old" into "too old".
export const words = (reason) => reason.replaceAll("_", " ");

export function duration(seconds) {
  const s = Math.max(0, Math.floor(seconds));
  if (s < 120) return `${s}\u00a0s`;
  if (s < 2 * 3600) return `${Math.floor(s / 60)}\u00a0min`;
  if (s < 2 * 86400) return `${Math.floor(s / 3600)}\u00a0h`;
  return `${Math.floor(s / 86400)}\u00a0days`;
}

// since takes now from the server, because the browser's clock may be wrong.
export const since = (time, now) => duration((now - Date.parse(time)) / 1000);

export function setAge(element, time, now) {
  setText(element, `${since(time, now)} ago`);
  element.dateTime = time;
  element.title = new Date(time).toLocaleString();
}

export function setCount(element, n) {
  setText(element, count(n));
  element.title = exact.format(n);
  element.classList.toggle("zero", n === 0);
}
