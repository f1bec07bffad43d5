// The processes that share the queue.

import { byID, keyedList, setText, slots } from "./dom.js";
import { since } from "./format.js";

const show = keyedList(slots(byID("processes")).list, "process", (p) => `${p.name} ${p.started}`, (row, p) => {
  setText(row.name, p.name);
  setText(row.version, p.version);
  setText(row.sends, p.sends ? `Sends ${p.sends.join(", ")}` : "Sends for no service");
  setText(row.up, `up ${since(p.started, p.now)}`);
});

export const showProcesses = (processes, now) => show(processes.map((p) => ({ ...p, now })));
