// One card for each service.

import { act } from "./actions.js";
import { addSample } from "./chart.js";
import { byID, keyedList, setText, setTone } from "./dom.js";
import { count, duration, plural, rate, setCount, since, words } from "./format.js";

const actions = {
  reset: { done: "is reset" },
  release: { done: "is released" },
  open: { done: "is forced open", verb: "Force open", text: "No process will call it until you release it. Its tasks wait in the queue, or are dropped where the settings say so." },
  close: { done: "is forced closed", verb: "Force closed", text: "Every process will call it, however often it fails, until you release it. Failed calls use up their tasks' attempts." },
};

let countdowns = [];

// A service in trouble comes first, and stays there once healed, so that its
// card does not move from under the finger that healed it.
const troubled = new Set();
const rank = ({ name, tasks }) => (troubled.has(name) ? 0 : tasks ? 1 : 2);

const showCards = keyedList(byID("services"), "service", (s) => s.name, (card, service) => {
  card.root.dataset.service = service.name;
  card.root.setAttribute("aria-label", service.name);
  setText(card.name, service.name);
  showBreaker(card, service);
  showLedger(card, service);
});

export function showServices(services, { store, problems }, now) {
  countdowns = [];
  for (const { name, breaker } of services) if (breaker && breaker.state !== "closed") troubled.add(name);
  showCards(services.map((s) => ({ ...s, now, stale: store.stale, troubles: problems.filter((p) => p.service === s.name) })).sort((a, b) => rank(a) - rank(b)));
  byID("no-services").hidden = services.length > 0 || Boolean(store.stale);
}

// tickServices moves the countdowns on to some seconds after the last poll.
export function tickServices(elapsed) {
  for (const { card, breaker } of countdowns) {
    const left = Math.max(breaker.opensFor - elapsed, 0);
    setText(card.probe, left > 0 ? `Next probe in ${duration(Math.ceil(left))}` : "The next call is the probe");
    card.cooldown.setAttribute("width", `${100 * (1 - left / (breaker.cooldown || 1))}%`);
  }
}

function describe({ breaker, tasks, downSince, now, stale, troubles }) {
  if (!breaker) return { tone: "idle", state: "No breaker", text: "Function tasks of every process" };
  const down = downSince ? ` for ${since(downSince, now)}` : "";
  const has = (code) => troubles.some((p) => p.code === code);
  const dropping = has("dropping") ? "; tasks are dropped" : "";
  if (has("failing")) return { tone: "bad", state: breaker.forced ? "Forced closed" : "Closed", text: "Every call is made, and fails" };
  if (breaker.forced) {
    return { tone: "held", state: `Forced ${breaker.state}`, text: breaker.state === "open" ? `No calls${down}${dropping}` : "Every call is made, whatever the answers" };
  }
  if (breaker.state === "open") return { tone: "bad", state: "Open", text: `Down${down}${dropping}`, counting: true };
  if (breaker.state === "half-open") return { tone: "warn", state: "Half-open", text: `Down${down}${dropping}`, counting: true };
  if (stale) return { tone: "idle", state: "Closed here", text: "Other processes may differ" };
  const failures = breaker.failures > 0 ? `, ${plural(breaker.failures, "recent failure")}` : "";
  if (troubles.some((p) => p.needsAction)) return { tone: "warn", state: "Closed", text: "Calls go through, but see the problem above" };
  const inFlight = tasks?.inFlight > 0 ? `, ${count(tasks.inFlight)} in flight` : "";
  return { tone: "good", state: "Closed", text: `Calls go through${inFlight}${failures}` };
}

function showBreaker(card, service) {
  const { name, breaker } = service;
  const { tone, state, text, counting = false } = describe(service);
  setTone(card, tone);
  setText(card.state, state);
  setText(card.since, text);
  card.root.classList.toggle("counting", counting);
  if (counting) countdowns.push({ card, breaker });
  else setText(card.probe, "");

  card.actions.hidden = !breaker;
  const held = breaker?.forced ? breaker.state : "";
  const offered = { release: held !== "", reset: held === "", open: held !== "open", close: held !== "closed" };
  for (const button of card.actions.children) {
    const { action } = button.dataset;
    const { done, verb, text } = actions[action];
    if (!offered[action] && button === document.activeElement) card.name.focus();
    button.hidden = !offered[action];
    button.className = !verb && (breaker?.forced || breaker?.state !== "closed") ? "" : "quiet";
    button.onclick = () => act({
      path: `v1/breakers/${encodeURIComponent(name)}/${action}`,
      question: verb && { title: `Force ${name} ${action === "open" ? "open" : "closed"}?`, text, verb },
      done: () => `${name} ${done}.`,
    });
  }
}

// byReason lists counts, the largest first.
function byReason(label, counts) {
  const parts = counts.sort(([, a], [, b]) => b - a).map(([reason, n]) => `${count(n)} ${words(reason)}`);
  return parts.length > 0 ? `${label}: ${parts.join(", ")}` : "";
}

function paceInWords({ pace, backlog }) {
  if (!pace) return "";
  const throttled = pace.ratePerSecond ? `, throttled to ${rate(pace.ratePerSecond)}` : "";
  const left = backlog.emptyIn ? `. The backlog will take ${duration(backlog.emptyIn)}` : "";
  return `Pace: ${rate(pace.deliveredPerSecond)}, up to ${plural(pace.concurrency, "call")} at once${throttled}${left}`;
}

function matchingInWords({ matching }) {
  if (!matching) return "";
  const share = (n) => `${Math.round((100 * n) / matching.purchases)}\u00a0%`;
  return `Of ${plural(matching.purchases, "purchase")} in the last hour, ${share(matching.email)} had an e-mail address, ${share(matching.phone)} a phone and ${share(matching.clickId)} a click id`;
}

function showLedger(card, service) {
  const { tasks, backlog, lastError, reasons, now } = service;
  card.figure.hidden = card.figures.hidden = !tasks;
  card.error.hidden = !lastError;
  card.alone.hidden = Boolean(tasks);
  if (!tasks) return;

  // Counts read while the store is unavailable are one process's, and would draw a spike.
  if (!service.stale) addSample(card, service, now);

  for (const kind of ["delivered", "queued", "dead", "dropped"]) setCount(card[kind], tasks[kind]);
  setText(card.oldest, backlog.oldest ? since(backlog.oldest, now) : "–");
  card.oldest.classList.toggle("zero", !backlog.oldest);

  const noted = Object.entries(reasons.noted ?? {});
  const isChange = ([reason]) => reason.startsWith("changed:");
  setText(card.matching, matchingInWords(service));
  const partitions = service.openPartitions > 0 ? `Open partitions: ${count(service.openPartitions)}` : "";
  setText(card.pace, [partitions, paceInWords(service)].filter(Boolean).join(". "));
  setText(card.scheduled, service.scheduled > 0 ? `Scheduled: ${count(service.scheduled)}` : "");
  setText(card.reasons, byReason("Dropped", Object.entries(reasons.dropped ?? {})));
  setText(card.skipped, byReason("Skipped", Object.entries(reasons.skipped ?? {})));
  setText(card.changed, byReason("Changed", noted.filter(isChange).map(([reason, n]) => [reason.split(":").slice(1).join(" "), n])));
  setText(card.noted, byReason("Noted", noted.filter((entry) => !isChange(entry))));
  if (lastError) {
    setText(card.errorAge, `Last error, ${since(lastError.at, now)} ago`);
    setText(card.errorText, lastError.message);
  }
}
