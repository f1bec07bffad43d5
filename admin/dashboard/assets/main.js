// Polls the routes and hands what they answer to the parts of the page.

import { forgetToken, get, hasToken, keepToken } from "./api.js";
import { keepEarlier } from "./chart.js";
import { refreshDead } from "./dead.js";
import { byID, setText, slots } from "./dom.js";
import { refreshFound } from "./find.js";
import "./forget.js";
import { duration } from "./format.js";
import { showHistory } from "./history.js";
import { showProblems } from "./problems.js";
import { showProcesses } from "./processes.js";
import { showServices, tickServices } from "./services.js";
import { showVerdict } from "./verdict.js";

const pollMs = 2000;
const slowMs = 4000;
const storeNames = { redis: "Redis", sqlite: "SQLite file", memory: "memory" };

let access = { admin: false, adminTokenSet: false };
let readAt = null; // when the board was last brought up to date
let askedAt = null; // when the poll that is under way began
let problem = ""; // why the last poll failed
let locked = false; // nothing can be read without a token
let round = 0; // the newest poll; answers to older ones are ignored
let headline = "";
let timer;

async function poll() {
  const mine = ++round;
  clearTimeout(timer);
  askedAt = performance.now();
  try {
    const [granted, status, history, samples] = await Promise.all([get("v1/access"), get("v1/status"), get("v1/history"), readAt === null && get("v1/samples")]);
    if (mine !== round) return;
    if (samples) keepEarlier(samples);
    [access, readAt, problem, locked] = [granted, new Date(), "", false];
    if (hasToken() && !access.admin) refuseToken();
    if (access.admin) byID("gate").hidden = true;
    show(status, history);
    refreshFound();
    await refreshDead(status);
  } catch (error) {
    if (mine !== round) return;
    locked = error.status === 401;
    problem = locked ? "" : error.message;
    if (locked) refuseToken();
  }
  if (mine !== round) return;
  askedAt = null;
  showAccess();
  tick();
  if (!locked) timer = setTimeout(poll, pollMs);
}

function show(status, history) {
  const { store } = status;
  const now = Date.parse(status.time);
  const services = Object.entries(status.services).map(([name, service]) => ({ name, ...service }));
  headline = showVerdict(services, status, now);
  showProblems(status.problems);
  showServices(services, status, now);
  showHistory(history, now);
  showProcesses(status.processes, now);

  setText(byID("store"), `Queue: ${storeNames[store.kind] ?? store.kind}`);
  byID("degraded").hidden = !store.degraded;
  setText(slots(byID("degraded")).text, [
    store.queueDegraded && "New tasks wait on each machine until the queue is back.",
    store.breakersDegraded && "Each process runs its breakers by itself.",
    store.stale && "The figures below are the last ones read, and may be incomplete.",
  ].filter(Boolean).join(" "));
}

function showAccess() {
  byID("board").hidden = byID("store").hidden = byID("freshness").hidden = locked || readAt === null;
  byID("sign-out").hidden = locked || !hasToken();
  byID("sign-in").hidden = locked || access.admin || !access.adminTokenSet;
  byID("read-only").hidden = byID("board").hidden || access.admin || access.adminTokenSet;
  document.body.classList.toggle("read-only", !access.admin);
  if (locked) byID("degraded").hidden = true;
}

// tick keeps the countdowns and the page's own age true between polls.
function tick() {
  const age = readAt === null ? 0 : Date.now() - readAt;
  const slow = askedAt !== null && performance.now() - askedAt > slowMs;
  const stale = !locked && (problem !== "" || slow);
  const figures = readAt === null ? "" : ` The figures below are from ${readAt.toLocaleTimeString()}.`;
  setText(slots(byID("stale")).text, `No update, because ${problem || "the server is slow"}.${figures} Trying again.`);
  byID("stale").hidden = !stale;
  byID("board").classList.toggle("stale", stale);
  byID("freshness").dataset.tone = stale ? "warn" : "good";
  setText(byID("freshness"), stale ? `${duration(age / 1000)} old` : "Live");
  document.title = [stale ? "Out of date" : !locked && headline, "Postlude"].filter(Boolean).join(" · ");
  if (!stale) tickServices(age / 1000);
}

function refuseToken() {
  openGate(hasToken() ? "That is not the admin token." : "");
  forgetToken();
}

function openGate(error) {
  setText(byID("gate-error"), error);
  byID("gate").hidden = false;
  byID("token").focus();
}

byID("gate").onsubmit = (event) => {
  event.preventDefault();
  const token = byID("token").value.trim();
  byID("token").value = "";
  // What cannot stand in a header cannot be the token.
  if (!/^[!-~]+$/.test(token)) return openGate("That is not the admin token.");
  keepToken(token);
  poll();
};
byID("sign-in").onclick = () => openGate("");
byID("sign-out").onclick = () => {
  forgetToken();
  location.reload();
};
document.addEventListener("changed", poll);
document.addEventListener("visibilitychange", () => {
  if (!document.hidden && !locked) poll();
});
setInterval(tick, 250);
poll();
