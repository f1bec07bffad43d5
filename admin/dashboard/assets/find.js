// The search box: what became of an order, event or task at each service.

import { get } from "./api.js";
import { openDead } from "./dead.js";
import { byID, keyedList, setText, setTone, slots } from "./dom.js";
import { words } from "./format.js";

const panel = slots(byID("find"));
const tones = { delivered: "good", queued: "warn", scheduled: "held", skipped: "idle", dead: "bad", dropped: "bad" };
const local = (time) => new Date(time).toLocaleString();
// A search reads the whole history, so it is repeated only after this many times its own duration.
const restFactor = 10;

let searched = "";
let latest = 0; // answers to older searches are ignored
let repeatAt = 0;

const show = keyedList(panel.list, "finding", (task) => task.position, (row, task) => {
  setTone(row, task.reason === "duplicate" ? "idle" : tones[task.state] ?? "idle");
  setText(row.service, task.service);
  setText(row.state, `${task.state}${task.reason ? `: ${words(task.reason)}` : ""}${task.due ? ` for ${local(task.due)}` : ""}`);
  setText(row.kind, task.kind ?? "task");
  setText(row.at, local(task.at));
  row.open.hidden = task.state !== "dead";
  row.open.onclick = () => openDead({ service: task.service, id: searched, title: `${task.service}: the letters of ${searched}` });
});

async function search(q) {
  const [mine, began] = [++latest, performance.now()];
  [searched, repeatAt] = [q, Infinity];
  let [tasks, note] = [[], ""];
  try {
    if (q) ({ tasks } = await get("v1/find", { q }));
    if (q && tasks.length === 0) note = `Nothing is on record for ${q}. The history has purchases, refunds and tasks that you gave an id.`;
  } catch (error) {
    note = `That failed: ${error.message}`;
  }
  if (mine !== latest) return;
  repeatAt = began + Math.min(restFactor * (performance.now() - began), 30_000);
  show(tasks.map((task, position) => ({ ...task, position })));
  setText(panel.note, note);
}

// refreshFound keeps the result up to date.
export function refreshFound() {
  if (searched && performance.now() >= repeatAt) search(searched);
}

panel.form.onsubmit = (event) => {
  event.preventDefault();
  search(panel.query.value.trim());
};
panel.query.oninput = () => panel.query.value === "" && search("");
