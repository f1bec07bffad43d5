// The first thing on the page: what is wrong, since when, and what it has cost.

import { byID, setText, setTone, slots } from "./dom.js";
import { count, plural, setCount, since } from "./format.js";
import { titleOf } from "./problems.js";

const verdict = slots(byID("verdict"));
const lateMs = 5 * 60_000;

// The first concern that applies to any service makes the headline.
const concerns = [
  { tone: "bad", words: "down", isOutage: true, applies: ({ breaker }) => breaker && breaker.state !== "closed" && !breaker.forced },
  { tone: "held", words: "forced open", isOutage: true, applies: ({ breaker }) => breaker?.forced && breaker.state === "open" },
  { tone: "warn", words: "falling behind", applies: ({ backlog }, now) => now - Date.parse(backlog?.oldest) > lateMs },
  { tone: "held", words: "forced closed", applies: ({ breaker }) => breaker?.forced },
];

// showVerdict returns the headline.
export function showVerdict(services, status, now) {
  const totals = {};
  for (const kind of ["delivered", "queued", "dead", "dropped"]) {
    totals[kind] = services.reduce((sum, s) => sum + (s.tasks?.[kind] ?? 0), 0);
    setCount(verdict[kind], totals[kind]);
  }
  const { tone, headline, detail } = judge(services, status, totals, now);
  setTone(verdict, tone);
  setText(verdict.headline, headline);
  setText(verdict.detail, detail);
  return headline;
}

function judge(services, { store, problems }, totals, now) {
  const concern = firstConcern(services, now);
  const outage = concern?.isOutage ? concern : null;
  // Whatever else is wrong, an outage stays in the headline.
  const beside = (tone, headline, ...details) => ({
    tone: outage?.tone === "bad" ? "bad" : tone,
    headline: [headline, outage?.headline].filter(Boolean).join(" · "),
    detail: [...details, outage?.detail].filter(Boolean).join(" "),
  });
  const withLosses = (judged) => ({ ...judged, detail: `${judged.detail} ${losses(totals)}`.trim() });

  const urgent = problems.filter((p) => p.needsAction);
  if (urgent.length > 0) return withLosses(beside("bad", `Needs action: ${titleOf(urgent[0])}`, `${plural(urgent.length, "problem")} to fix.`));
  if (store.stale) return beside("warn", "The store cannot be read", "This page sees only its own process.");
  const passing = problems.find((p) => p.code !== "breaker_open"); // which has the plainer words of a concern
  if (passing) return withLosses(beside("warn", `Wait: ${titleOf(passing)}`));
  if (services.length === 0) return { tone: "idle", headline: "No services yet", detail: "Postlude is running and has nothing to send." };
  return withLosses(concern ?? { tone: "good", headline: "All services are up", detail: "" });
}

function firstConcern(services, now) {
  for (const { words, applies, ...concern } of concerns) {
    const affected = services.filter((s) => applies(s, now));
    if (affected.length === 0) continue;
    const first = affected.map((s) => s.downSince).filter(Boolean).sort()[0];
    const waiting = affected.reduce((sum, s) => sum + (s.tasks?.queued ?? 0), 0);
    const detail = [first && `${concern.tone === "bad" ? "Down" : "Held"} for ${since(first, now)}.`, waiting > 0 && `${plural(waiting, "task")} waiting.`];
    return { ...concern, headline: `${subject(affected)} ${words}`, detail: detail.filter(Boolean).join(" ") };
  }
  return null;
}

function subject(services) {
  if (services.length > 2) return `${services.length} services are`;
  return `${services.map((s) => s.name).join(" and ")} ${services.length === 1 ? "is" : "are"}`;
}

function losses({ dead, dropped }) {
  const letters = dead > 0 ? `${plural(dead, "dead letter")} to look at. ` : "";
  return letters + (dropped > 0 ? `${count(dropped)} dropped in all.` : "Nothing dropped.");
}
