import { post } from "./api.js";
import { byID, setText, slots } from "./dom.js";

const toastMs = 6000;
let toastTimer;
const underWay = new Set();

// toast shows text for a while, or with stays, until the next.
export function toast(text, { stays = false } = {}) {
  setText(byID("toast"), text);
  clearTimeout(toastTimer);
  if (!stays) toastTimer = setTimeout(setText, toastMs, byID("toast"), "");
}

// act makes one change and says how it went. With a question it asks first. For a list of
// queries it posts each, and adds up their counts. missing is what to say to a 404.
export async function act({ path, query, question, doing = "Working…", done, missing }) {
  const [key, button] = [JSON.stringify([path, query]), document.activeElement];
  if (underWay.has(key)) return;
  const why = question ? await ask(question) : "";
  if (why === null) return;
  underWay.add(key);
  button.ariaBusy = "true";
  toast(doing, { stays: true });
  try {
    const answers = [];
    for (const one of [query].flat()) answers.push(await post(path, { ...one, why }));
    toast(done(answers.reduce((sum, answer) => ({ count: sum.count + answer.count }))));
  } catch (error) {
    if (error.code) toast((error.status === 404 && missing) || `That failed: ${error.message}`);
    else toast(`The result is unknown (${error.message}), and it may still be under way. See “Recent changes”.`);
  }
  underWay.delete(key);
  button.ariaBusy = null;
  document.dispatchEvent(new Event("changed"));
}

// The second click of a double click would land on the next row, or on the question's answer.
document.addEventListener("click", (event) => {
  if (event.detail > 1 && event.target.closest("button:not([data-repeats])")) {
    event.preventDefault();
    event.stopPropagation();
  }
}, { capture: true });

// ask resolves to the reason given, or to null if the operator backs out.
function ask({ title, text, verb }) {
  const dialog = slots(byID("confirm"));
  setText(dialog.title, title);
  setText(dialog.text, text);
  setText(dialog.go, verb);
  dialog.why.value = dialog.root.returnValue = "";
  dialog.cancel.onclick = () => dialog.root.close();
  dialog.root.showModal();
  return new Promise((resolve) => {
    dialog.root.onclose = () => {
      // If it is open, this is the late event of the question before.
      if (!dialog.root.open) resolve(dialog.root.returnValue === "go" ? dialog.why.value : null);
    };
  });
}
