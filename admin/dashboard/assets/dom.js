// Data reaches the page only as text nodes and attributes, never as markup. The
// Content-Security-Policy has the browser enforce that.

export const byID = (id) => document.getElementById(id);

// slots returns the elements under root by their data-slot names, and root.
export function slots(root) {
  const found = { root };
  for (const element of root.querySelectorAll("[data-slot]")) found[element.dataset.slot] = element;
  return found;
}

// setText leaves equal text alone, so that a selection survives a refresh and a
// screen reader does not repeat itself.
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// setTone gives a part its colour and the icon that says the same.
export function setTone(part, tone) {
  part.root.dataset.tone = tone;
  part.icon.setAttribute("href", `#icon-${tone}`);
}

// keyedList returns a function that shows items in parent, each as a copy of a
// template. An item keeps its elements, and so the focus, while its key lasts. When
// it goes, the focus moves to the heading of the list's section.
export function keyedList(parent, template, key, update) {
  let shown = new Map();
  return (items) => {
    const focused = parent.contains(document.activeElement) && document.activeElement;
    const copy = () => slots(document.importNode(byID(template).content.firstElementChild, true));
    const next = new Map(items.map((item) => [key(item), { item, part: shown.get(key(item))?.part ?? copy() }]));
    for (const [k, { part }] of shown) if (!next.has(k)) part.root.remove();
    shown = next;

    [...next.values()].forEach(({ item, part }, i) => {
      update(part, item);
      if (parent.children[i] !== part.root) parent.insertBefore(part.root, parent.children[i] ?? null);
    });
    if (focused && focused !== document.activeElement) { // Moving an element takes its focus.
      (focused.isConnected ? focused : parent.closest("section").querySelector("h2[tabindex]"))?.focus({ preventScroll: true });
    }
  };
}
