// Builds elements. A string always becomes a text node, so a user's text can never become markup.

const isPresent = (value) => value !== null && value !== undefined && value !== false;
const nodes = (children) => children.flat(Infinity).filter(isPresent);

function builder(create) {
  return (selector, ...children) => {
    const [tag, ...classes] = selector.split(".");
    const element = create(tag);
    const attributes = children[0]?.constructor === Object ? children.shift() : {};
    for (const [name, value] of Object.entries(attributes)) {
      if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
      else if (isPresent(value)) element.setAttribute(name, value === true ? "" : value);
    }
    if (classes.length) element.classList.add(...classes);
    element.append(...nodes(children));
    return element;
  };
}

/** `html("a.crumb", {href}, "text", child, [more])`. Null and false children are left out. */
export const html = builder((tag) => document.createElement(tag));
export const svg = builder((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));

/** Builds a tree that the service drew, given as [tag, attributes, ...children]. */
export function build(node, make = html) {
  if (typeof node === "string") return node;
  const [tag, attributes, ...children] = node;
  const inside = tag === "svg" ? svg : make;
  return inside(tag, attributes, children.map((child) => build(child, inside)));
}

/** Replaces the children. A control with a `data-focus` name hands its focus to its successor. */
export function fill(element, ...children) {
  const focused = element.contains(document.activeElement) && document.activeElement.dataset.focus;
  element.replaceChildren(...nodes(children));
  if (focused) element.querySelector(`[data-focus="${focused}"]`)?.focus();
}

/** Tells a screen reader. */
export function announce(text) {
  document.getElementById("announcer").textContent = text;
}
