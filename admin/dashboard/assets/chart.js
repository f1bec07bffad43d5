// A service's last hour, from the server's samples and then this tab's own. Bars
// are rates on one scale; the line is the backlog on a scale of its own.

import { setText } from "./dom.js";
import { count, duration, rate } from "./format.js";

const minSpanMs = 120_000;
const maxSpanMs = 3_600_000;
const minStepMs = 1500; // The ledger moves once a second, so shorter steps are noise.
const maxBars = 60;
const width = 320;
const height = 64;
const gap = 1.2;

let earlier = new Map();

// keepEarlier takes the server's samples, with which the charts begin.
export function keepEarlier({ services = {} }) {
  earlier = new Map(Object.entries(services).map(([name, list]) => [name, list.map((s) => ({ ...s, at: Date.parse(s.at) }))]));
}

// stepsOf returns the rates between samples that are at least stepMs apart, and up to the last.
function stepsOf(samples, stepMs) {
  const steps = [];
  let [from] = samples;
  for (const to of samples.slice(1)) {
    if (to.at - from.at < stepMs && to !== samples.at(-1)) continue;
    const perSecond = (kind) => (Math.max(to[kind] - from[kind], 0) * 1000) / (to.at - from.at);
    steps.push({ from: from.at, to: to.at, delivered: perSecond("delivered"), failed: perSecond("failed") });
    from = to;
  }
  return steps;
}

// addSample draws the card's chart anew, with the service as it is now.
export function addSample(card, service, now) {
  const sample = { at: now, delivered: service.tasks.delivered, failed: service.failed, queued: service.tasks.queued };
  const samples = (card.samples ?? earlier.get(service.name) ?? []).filter((s) => s.at >= now - maxSpanMs && s.at <= now);
  if (samples.length === 0 || now - samples.at(-1).at >= minStepMs) samples.push(sample);
  card.samples = samples;

  const spanMs = Math.max(now - samples[0].at, minSpanMs);
  const x = (at) => width * (1 - (now - at) / spanMs);
  const steps = stepsOf(samples, (0.9 * spanMs) / maxBars);
  const peak = Math.max(1, ...steps.map((s) => s.delivered + s.failed));
  const tall = (n) => (n > 0 ? Math.max((n / peak) * height * 0.85, 5) : 0);
  const left = (step) => Math.min(x(step.from) + gap, x(step.to) - gap);
  const bar = (step, base, size) => (size > 0 ? `M${left(step)} ${height - base}H${x(step.to)}v${-size}H${left(step)}z` : "");
  card.deliveredBars.setAttribute("d", steps.map((s) => bar(s, 0, tall(s.delivered))).join(""));
  card.failedBars.setAttribute("d", steps.map((s) => bar(s, tall(s.delivered), tall(s.failed))).join(""));

  const deepest = Math.max(...samples.map((s) => s.queued));
  const points = samples.map((s) => `${x(s.at)} ${height - 1 - (s.queued / Math.max(deepest, 10)) * (height - 6)}`);
  card.queuedLine.setAttribute("d", deepest > 0 ? `M${points.join("L")}h0` : "");

  const [recent] = stepsOf(samples.slice(-4), Infinity);
  const [delivered, failed] = recent ? [rate(recent.delivered), rate(recent.failed)] : ["–", "–"];
  const span = duration(Math.round(spanMs / 60_000) * 60);
  setText(card.deliveredRate, delivered);
  setText(card.failedRate, failed);
  setText(card.span, span);
  card.chart.setAttribute("aria-label", `Delivered ${delivered}, failed ${failed}; at most ${count(deepest)} queued in ${span}`);
}
