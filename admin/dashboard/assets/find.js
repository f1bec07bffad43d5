// The search box: what became of an order, event or task at each service.

import { get } from "./api.js";
import { byID, keyedList, setText, setTone, slots } from "./dom.js";
import { words } from "./format.js";

const panel = slots(byID("find"));
const tones = { delivered: "good", queued: "warn", scheduled: "held", skipped: "idle", dead: "bad", dropped: "bad" };
const local = (time) => new Date(time).toLocaleString();
let latest = 0; // answers to older searches are ignored

const show = keyedList(panel.list, "finding", (task) => task.position, (row, task) => {
  setTone(row, tones[task.state] ?? "idle");
  setText(row.service, task.service);
  setText(row.state, `${task.state}${task.reason ? `: ${words(task.reason)}` : ""}${task.due ? ` for ${local(task.due)}` : ""}`);
  setText(row.kind, task.kind ?? "task");
  setText(row.at, local(task.at));
});

async function search(q) {
  const mine = ++latest;
  let [tasks, note] = [[], ""];
  try {
    if (q) ({ tasks } = await get("v1/find", { q }));
    if (q && tasks.length === 0) note = `Nothing is on record for ${q}. The history has purchases, refunds and tasks that you gave an id.`;
  } catch (error) {
    note = `That failed: ${error.message}`;
  }
  if (mine !== latest) return;
  show(tasks.map((task, position) => ({ ...task, position })));
  setText(panel.note, note);
}

panel.form.onsubmit = (event) => {
  event.preventDefault();
  search(panel.query.value.trim());
};
panel.query.oninput = () => panel.query.value === "" && search("");
