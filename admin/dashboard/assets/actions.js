import { post } from "./api.js";
import { byID, setText, slots } from "./dom.js";

const toastMs = 6000;
let toastTimer;

export function toast(text) {
  setText(byID("toast"), text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(setText, toastMs, byID("toast"), "");
}

// act makes one change and says how it went. With a question it asks first.
export async function act({ path, query, question, done }) {
  const why = question ? await ask(question) : "";
  if (why === null) return;
  try {
    toast(done(await post(path, { ...query, why })));
  } catch (error) {
    toast(`That failed: ${error.message}`);
  }
  document.dispatchEvent(new Event("changed"));
}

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
