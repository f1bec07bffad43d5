import { byID, keyedList, setText, setTone, slots } from "./dom.js";
import { duration, plural, setAge } from "./format.js";

const panel = slots(byID("history"));

const cooldown = (t) => duration(Math.round((Date.parse(t.openUntil) - Date.parse(t.at)) / 1000));
const byHand = (what) => (t) => ["hand", what, `By ${t.who}${t.why ? `: ${t.why}` : ""}`];

// Each reason gives a tone, what happened, and more about it.
const reasons = {
  "tripped": (t) => ["bad", "opened", `After ${plural(t.failures ?? 0, "failure")}, for ${cooldown(t)}`],
  "paused": (t) => ["bad", "opened", `It asked for a pause of ${cooldown(t)}`],
  "probing": () => ["warn", "was probed", ""],
  probe_failed: (t) => ["bad", "reopened", `The probe failed; the next in ${cooldown(t)}`],
  "recovered": () => ["good", "recovered", ""],
  "reset": byHand("was reset"),
  forced_open: byHand("was forced open"),
  forced_closed: byHand("was forced closed"),
  "released": byHand("was released"),
};

const showRows = keyedList(panel.list, "change", (t) => JSON.stringify([t.name, t.at, t.reason]), (row, t) => {
  const [tone, what, why] = reasons[t.reason]?.(t) ?? ["idle", `is ${t.to}`, t.reason];
  setTone(row, tone);
  setText(row.name, t.name);
  setText(row.what, what);
  setText(row.why, why);
  setAge(row.age, t.at, t.now);
});

export function showHistory({ transitions, stale }, now) {
  // A probe is news only until its result is known.
  const isNews = (t) => t.reason !== "probing" || transitions.find((other) => other.name === t.name) === t;
  showRows(transitions.filter(isNews).map((t) => ({ ...t, now })));
  panel.empty.hidden = transitions.length > 0 || Boolean(stale);
  setText(panel.note, stale ? "The store cannot be read, so this list is incomplete." : "");
}
