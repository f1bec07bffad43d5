// The problems, each with its fix.

import { byID, keyedList, setText, setTone } from "./dom.js";

export const titleOf = ({ code, service }) => [service, code.replaceAll("_", " ")].filter(Boolean).join(": ");

export const showProblems = keyedList(byID("problems"), "problem", (p) => `${p.code} ${p.service} ${p.fix}`, (part, p) => {
  setTone(part, p.needsAction ? "bad" : "warn");
  setText(part.title, `${p.needsAction ? "Act" : "Wait"}: ${titleOf(p)}.`);
  setText(part.text, `${p.message.charAt(0).toUpperCase()}${p.message.slice(1).replace(/\.$/, "")}. ${p.fix}`);
});
