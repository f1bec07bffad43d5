import { byID, keyedList, setText, setTone, slots } from "./dom.js";
import { duration, plural, setAge, words } from "./format.js";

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

// What each action did to a number of a service's tasks.
const actions = {
  retry: (n) => `had ${plural(n, "dead letter")} retried`,
  purge: (n) => `had ${plural(n, "dead letter")} purged`,
  purge_queue: (n) => `had ${plural(n, "queued task")} purged`,
  forget: (n) => `had ${plural(n, "task")} of a shopper deleted`,
};

function describe(t) {
  if (t.action) return byHand(actions[t.action]?.(t.count) ?? `had ${plural(t.count, "task")} changed: ${words(t.action)}`)(t);
  return reasons[t.reason]?.(t) ?? ["idle", `is ${t.to}`, t.reason];
}

const showRows = keyedList(panel.list, "change", (t) => JSON.stringify([t.name, t.at, t.reason]), (row, t) => {
  const [tone, what, why] = describe(t);
  setTone(row, tone);
  setText(row.name, t.name);
  setText(row.what, what);
  setText(row.why, why);
  setAge(row.age, t.at, t.now);
});

export function showHistory({ transitions, changes = [], stale }, now) {
  // A probe is news only until the breaker's next change, or an outage would bury all else.
  const isProbe = (t) => t.reason === "probing" || t.reason === "probe_failed";
  const news = transitions.filter((t) => !isProbe(t) || transitions.find((other) => other.name === t.name) === t);
  const all = [...news, ...changes.map((c) => ({ ...c, name: c.service }))];
  showRows(all.sort((a, b) => Date.parse(b.at) - Date.parse(a.at)).map((t) => ({ ...t, now })));
  panel.empty.hidden = all.length > 0 || Boolean(stale);
  setText(panel.note, stale ? "The store cannot be read, so this list is incomplete." : "");
}
