// Form controls.

import { fill, html } from "../dom.js";
import { count } from "../format.js";

export const button = (text, onclick, attributes) => html("button", { type: "button", onclick, ...attributes }, text);

export const field = (label, control, hint) =>
  html("label.field", html("span", label), control, hint && html("small", hint));

export const inlineField = (label, control) => html("label.field.inline", html("span", label), control);

/** Each choice is a value, or a [value, text] pair. */
export const options = (choices, chosen) =>
  choices.map((choice) => {
    const [value, text] = Array.isArray(choice) ? choice : [choice, choice];
    return html("option", { value, selected: value === chosen }, text);
  });

export const select = (attributes, choices, chosen) => html("select", attributes, options(choices, chosen));

export function form(selector, onSubmit, ...content) {
  const onsubmit = (event) => {
    event.preventDefault();
    onSubmit(Object.fromEntries(new FormData(event.target)));
  };
  return html(selector, { onsubmit }, content);
}

/** "Previous" and "Next". At an end they are only marked as disabled, so that they keep the focus. */
export function pager({ start, size, total }, turn) {
  const step = (text, by, isPossible) =>
    button(text, () => isPossible && turn(by), { "aria-disabled": String(!isPossible), "data-focus": text });
  const end = Math.min(start + size, total);
  return total > size &&
    html("div.row.pager",
      html("span", `${count(start + 1)}–${count(end)} of ${count(total)}`),
      html("div.row", step("Previous", -1, start > 0), step("Next", 1, end < total)));
}

/** Shows `items` a page at a time. */
export function paged(items, size, render) {
  const element = html("div.stack");
  const show = (start) =>
    fill(element,
      render(items.slice(start, start + size)),
      pager({ start, size, total: items.length }, (by) => show(start + by * size)));
  show(0);
  return element;
}
