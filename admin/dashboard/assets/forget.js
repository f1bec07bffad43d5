// The form that forgets a shopper, and what came of it.

import { act } from "./actions.js";
import { byID, keyedList, setText, slots } from "./dom.js";
import { plural } from "./format.js";

const panel = slots(byID("forget"));

const showServices = keyedList(panel.list, "erased", ([name]) => name, (row, [name, found]) => {
  setText(row.service, name);
  setText(row.counts, found.opaque ? "not searched" : [
    `${plural(found.tasks, "task")} and ${plural(found.deadLetters, "dead letter")} deleted`,
    found.held > 0 && `${found.held} held`,
    found.unchecked > 0 && `${found.unchecked} unchecked`,
  ].filter(Boolean).join(", "));
});

function show({ services, notes }) {
  showServices(Object.entries(services));
  setText(panel.note, notes.join("\n"));
}

panel.form.onsubmit = (event) => {
  event.preventDefault();
  const query = Object.fromEntries(new FormData(panel.form));
  const given = Object.values(query).filter((value) => value.trim());
  show({ services: {}, notes: given.length > 0 ? [] : ["Give at least one identifier."] });
  if (given.length === 0) return;
  act({
    path: "v1/forget",
    query,
    question: { title: "Forget this shopper?", text: `The waiting tasks and dead letters of ${given.join(", ")} are deleted for good.`, verb: "Forget" },
    doing: "Reading the queue…",
    done: (answer) => {
      if (answer.complete) panel.form.reset();
      show(answer);
      return answer.complete ? "The shopper is forgotten." : "Some of the shopper's tasks may remain: see the notes.";
    },
  });
};
