import { act, toast } from "./actions.js";
import { get } from "./api.js";
import { byID, keyedList, setText, slots } from "./dom.js";
import { count, plural, setAge, words } from "./format.js";

const panel = slots(byID("dead"));
const limit = 500; // grouped by cause
const listedLetters = 25;

let status; // the latest
let letters = [];
let listed; // what the ledger said when letters were read

const route = (...parts) => ["v1/dead", ...parts.filter(Boolean).map(encodeURIComponent)].join("/");
const selected = () => Object.entries(status.services).filter(([name, s]) => s.tasks?.dead > 0 && [name, ""].includes(panel.filter.value));
const total = () => selected().reduce((sum, [, s]) => sum + s.tasks.dead, 0);
const retried = (answer) => `${plural(answer.count, "task")} queued again.`;

const showRows = keyedList(panel.list, "letter", (l) => l.id, (row, letter) => {
  setText(row.service, letter.service);
  setText(row.reason, words(letter.reason));
  setText(row.message, letter.message);
  setText(row.attempts, plural(letter.attempts, "attempt"));
  setText(row.id, letter.taskId || letter.id);
  setAge(row.age, letter.died, Date.parse(status.time));
  row.payload.onclick = () => showPayload(letter);
  row.retry.onclick = () => {
    byID("dead-title").focus({ preventScroll: true }); // The row is about to go.
    act({ path: route(letter.service, "retry"), query: { id: letter.id }, done: retried });
  };
});

const showCauses = keyedList(panel.causes, "cause", (group) => group.key, (row, { members }) => {
  const [newest] = members;
  setText(row.count, count(members.length));
  setText(row.service, newest.service);
  setText(row.reason, words(newest.reason));
  setText(row.message, newest.message);
  row.retry.onclick = () => {
    byID("dead-title").focus({ preventScroll: true });
    act({ path: route(newest.service, "retry"), query: { id: members.map((l) => l.id) }, done: retried });
  };
});

// byCause groups letters, the largest group first. Trace ids and other long numbers do not tell causes apart.
function byCause() {
  const groups = new Map();
  for (const letter of letters) {
    const key = JSON.stringify([letter.service, letter.reason, letter.message.replace(/trace \S+|(?=[\w-]*\d)[\w-]{8,}/g, "")]);
    if (!groups.has(key)) groups.set(key, { key, members: [] });
    groups.get(key).members.push(letter);
  }
  return [...groups.values()].sort((a, b) => b.members.length - a.members.length);
}

// refreshDead reads the list only when the ledger shows that it has changed.
export async function refreshDead(latest) {
  status = latest;
  fillFilter();
  const ledger = JSON.stringify(selected().map(([name, s]) => [name, s.tasks.dead, s.reasons.dead]));
  if (ledger !== listed && !status.store.stale) {
    letters = total() > 0 ? (await get(route(panel.filter.value), { limit })).letters : [];
    listed = ledger;
  }
  showCauses(byCause());
  showRows(letters.slice(0, listedLetters));
  panel.tools.hidden = panel.newest.hidden = letters.length === 0;
  panel.empty.hidden = letters.length > 0 || Boolean(status.store.stale);
  setText(panel.note, note());
}

function note() {
  if (status.store.stale) return "The store cannot be read, so this list may be out of date.";
  if (letters.length === 0) return "";
  return `${total() > letters.length ? `The causes are those of the newest ${letters.length} of ${count(total())}. ` : ""}Dead letters are kept for 30 days.`;
}

function fillFilter() {
  const chosen = panel.filter.value;
  const names = ["", ...Object.keys(status.services).filter((name) => status.services[name].tasks?.dead > 0)];
  if (JSON.stringify(names) === JSON.stringify([...panel.filter.options].map((o) => o.value))) return;
  panel.filter.replaceChildren(...names.map((name) => new Option(name || "All services", name, false, name === chosen)));
}

async function showPayload({ service, id }) {
  try {
    const { payload } = await get(route(service, id));
    const dialog = slots(byID("payload"));
    setText(dialog.title, `Payload for ${service}`);
    setText(dialog.text, payload === undefined ? "The queue entry is damaged." : JSON.stringify(payload, null, 2));
    dialog.root.showModal();
  } catch (error) {
    toast(`That failed: ${error.message}`);
  }
}

function changeAll(action, verb, text, done) {
  const service = panel.filter.value;
  const title = `${verb} ${plural(total(), "dead letter")}${service && ` of ${service}`}?`;
  act({ path: route(service, action), query: { all: "true" }, question: { title, text, verb }, done });
}

panel.filter.onchange = () => document.dispatchEvent(new Event("changed"));
panel.retry.onclick = () => changeAll("retry", "Retry", "Each task is queued again under its old id. Those marked “unsure” may have arrived already.", retried);
panel.purge.onclick = () => changeAll("purge", "Purge", "They are deleted for good, and counted as dropped.", (answer) => `${plural(answer.count, "dead letter")} deleted.`);
