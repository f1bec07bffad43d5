// A service's last two minutes, from the samples that this tab has seen. Bars
// are rates on one scale; the line is the backlog on a scale of its own.

import { setText } from "./dom.js";
import { count, rate } from "./format.js";

const spanMs = 120_000;
const minStepMs = 1500; // The ledger moves once a second, so shorter steps are noise.
const width = 320;
const height = 64;
const gap = 1.2;

// addSample draws the card's chart anew, with the service as it is now.
export function addSample(card, service, now) {
  const sample = { at: now, delivered: service.tasks.delivered, failed: service.failed, queued: service.tasks.queued };
  const samples = (card.samples ?? []).filter((s) => s.at >= now - spanMs && s.at <= now);
  if (samples.length === 0 || now - samples.at(-1).at >= minStepMs) samples.push(sample);
  card.samples = samples;

  const x = (at) => width * (1 - (now - at) / spanMs);
  const steps = samples.slice(1).map((to, i) => {
    const from = samples[i];
    const perSecond = (kind) => (Math.max(to[kind] - from[kind], 0) * 1000) / (to.at - from.at);
    return { left: x(from.at) + gap, right: x(to.at), delivered: perSecond("delivered"), failed: perSecond("failed") };
  });

  const peak = Math.max(1, ...steps.map((s) => s.delivered + s.failed));
  const tall = (n) => (n > 0 ? Math.max((n / peak) * height * 0.85, 5) : 0);
  const bar = (step, base, size) => (size > 0 ? `M${step.left} ${height - base}H${step.right}v${-size}H${step.left}z` : "");
  card.deliveredBars.setAttribute("d", steps.map((s) => bar(s, 0, tall(s.delivered))).join(""));
  card.failedBars.setAttribute("d", steps.map((s) => bar(s, tall(s.delivered), tall(s.failed))).join(""));

  const deepest = Math.max(...samples.map((s) => s.queued));
  const points = samples.map((s) => `${x(s.at)} ${height - 1 - (s.queued / Math.max(deepest, 10)) * (height - 6)}`);
  card.queuedLine.setAttribute("d", deepest > 0 ? `M${points.join("L")}h0` : "");

  const recent = steps.slice(-3);
  const mean = (kind) => rate(recent.reduce((sum, s) => sum + s[kind], 0) / recent.length);
  const [delivered, failed] = recent.length > 0 ? [mean("delivered"), mean("failed")] : ["–", "–"];
  setText(card.deliveredRate, delivered);
  setText(card.failedRate, failed);
  card.chart.setAttribute("aria-label", `Delivered ${delivered}, failed ${failed}; at most ${count(deepest)} queued in two minutes`);
}
