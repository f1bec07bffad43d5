// The dead letters, by cause and one by one.

import { act, toast } from "./actions.js";
import { get } from "./api.js";
import { byID, keyedList, setText, slots } from "./dom.js";
import { count, plural, setAge, words } from "./format.js";

const panel = slots(byID("dead"));
const readAtOnce = 500;
const listedAtOnce = 25;
const idsAtOnce = 1000; // the most that one change takes

let status; // the latest
let letters = []; // the newest, of which the causes are made
let found = []; // those of a search
let read; // what the ledger said, and what was wanted, when they were read
let toRead = readAtOnce;
let toList = listedAtOnce;
let view = {}; // the list shows one cause, the letters of one service and id, or else all

const route = (...parts) => ["v1/dead", ...parts.filter(Boolean).map(encodeURIComponent)].join("/");
const selected = () => Object.entries(status.services).filter(([name, s]) => s.tasks?.dead > 0 && [name, ""].includes(panel.filter.value));
const total = () => selected().reduce((sum, [, s]) => sum + s.tasks.dead, 0);
const refresh = () => document.dispatchEvent(new Event("changed"));

// Trace ids and other long numbers do not tell causes apart.
const causeOf = ({ service, reason, message }) => JSON.stringify([service, reason, message.replace(/trace \S+|(?=[\w-]*\d)[\w-]{8,}/g, "")]);

const changes = {
  retry: { verb: "Retry", doing: "Queueing", text: "Each task is queued again under its old id. Those marked “unsure” may have arrived already.", done: (n) => `${plural(n, "task")} queued again.` },
  purge: { verb: "Purge", doing: "Deleting", text: "They are deleted for good, and counted as dropped.", done: (n) => `${plural(n, "dead letter")} deleted.` },
};

// change retries or purges n letters. It asks first, unless it retries letters that it names.
function change(action, service, n, query) {
  const { verb, doing, text, done } = changes[action];
  const what = `${plural(n, "dead letter")}${service && ` of ${service}`}`;
  act({
    path: route(service, action),
    query,
    question: (action === "purge" || query.all) && { title: `${verb} ${what}?`, text, verb },
    doing: `${doing} ${what}…`,
    done: (answer) => done(answer.count),
    missing: "Someone has already retried or purged that.",
  });
}

// offer makes a row's buttons change the given letters.
function offer(row, some) {
  const queries = [];
  for (let i = 0; i < some.length; i += idsAtOnce) queries.push({ id: some.slice(i, i + idsAtOnce).map((l) => l.id) });
  for (const action in changes) row[action].onclick = () => change(action, some[0].service, some.length, queries);
}

function describe(row, { service, reason, message }) {
  setText(row.service, service);
  setText(row.reason, words(reason));
  setText(row.message, message);
}

const showRows = keyedList(panel.list, "letter", (l) => l.id, (row, letter) => {
  describe(row, letter);
  offer(row, [letter]);
  setText(row.attempts, plural(letter.attempts, "attempt"));
  setText(row.id, letter.taskId || letter.id);
  setAge(row.age, letter.died, Date.parse(status.time));
  row.payload.onclick = () => showPayload(letter);
});

const showCauses = keyedList(panel.causes, "cause", ([cause]) => cause, (row, [cause, members]) => {
  describe(row, members[0]);
  offer(row, members);
  setText(row.count, count(members.length));
  row.open.onclick = () => openDead({ cause, title: `${members[0].service}: ${members[0].message}` });
});

// openDead lists the letters of a cause, or those of a service that have an id.
export function openDead(wanted) {
  [view, toList, found] = [wanted, listedAtOnce, []];
  panel.newest.open = true;
  show();
  panel.heading.focus();
  refresh();
}

async function readLetters() {
  const all = [];
  for (let after = ""; after !== undefined && all.length < Math.min(toRead, total()); ) {
    const page = await get(route(panel.filter.value), { limit: readAtOnce, after });
    all.push(...page.letters);
    after = page.next;
  }
  return [all, view.id ? (await get(route(view.service), { id: view.id })).letters : []];
}

// refreshDead reads the letters only when the ledger shows that they have changed.
export async function refreshDead(latest) {
  status = latest;
  fillFilter();
  const state = () => JSON.stringify([toRead, view.service, view.id, panel.filter.value, Object.values(status.services).map((s) => [s.tasks?.dead, s.reasons?.dead])]);
  const wanted = state();
  if (wanted !== read && !status.store.stale) {
    const answer = await readLetters();
    if (wanted !== state()) return; // A later poll reads them again.
    [[letters, found], read] = [answer, wanted];
  }
  show();
}

function show() {
  const causes = Map.groupBy(letters, causeOf);
  if (letters.length === 0 && !view.id || view.cause && !causes.has(view.cause)) view = {};
  const inView = view.id ? found : view.cause ? causes.get(view.cause) : letters;
  showCauses([...causes].sort(([, a], [, b]) => b.length - a.length));
  showRows(inView.slice(0, toList));
  setText(panel.heading, view.title ?? "The newest letters");
  panel.all.hidden = !view.title;
  panel.more.hidden = inView.length <= toList && (Boolean(view.id) || letters.length >= total());
  panel.more.onclick = () => {
    toList += listedAtOnce;
    if (toList > inView.length && letters.length < total()) toRead += readAtOnce;
    refresh();
  };
  panel.tools.hidden = letters.length === 0;
  panel.newest.hidden = letters.length + inView.length === 0;
  panel.empty.hidden = letters.length > 0 || Boolean(status.store.stale);
  setText(panel.note, note());
  // The status says how many there were, and when. Any that die later are not part of the change.
  const [service, limit, until] = [panel.filter.value, total(), status.time];
  for (const action in changes) panel[action].onclick = () => change(action, service, limit, { all: "true", limit: String(limit), until });
}

function note() {
  if (status.store.stale) return "The store cannot be read, so this list may be out of date.";
  if (letters.length === 0) return "";
  return `${total() > letters.length ? `The causes are those of the newest ${count(letters.length)} of ${count(total())}. ` : ""}Dead letters are kept for 30 days.`;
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

panel.all.onclick = () => openDead({});
panel.filter.onchange = () => {
  [view, toList, toRead] = [{}, listedAtOnce, readAtOnce];
  refresh();
};
