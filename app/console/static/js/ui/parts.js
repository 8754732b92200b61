// The pieces that pages are made of.

import { html } from "../dom.js";

export const heading = (level, title, lead, ...controls) =>
  html("div.heading", html("div", html(level, title), lead && html("p", lead)), controls);

export const card = ({ title, lead, controls }, ...content) =>
  html("section.card", { "aria-label": title }, heading("h2", title, lead, controls), content);

export const tag = (text, tone) => html("span.tag", { class: tone }, text);
export const named = (name, ...tags) => html("div.named", html("span", name), tags);
export const folded = (summary, ...content) => html("details", html("summary", summary), html("div.stack", content));

/** Headline numbers, each as [label, value, note]. */
export const figures = (items) =>
  html("dl.figures", items.map(([label, value, note]) =>
    html("div", html("dt", label), html("dd", value, note && html("small", note)))));

/** The service's messages put names of fields between backticks. */
export const withCode = (message) =>
  message.split(/`(\w+)`/).map((part, at) => (at % 2 ? html("code", part) : part));

/** The first cell of a row is its header. The columns from `numbersFrom` on are set right. */
export function table(label, headers, rows, { numbersFrom = 1 } = {}) {
  const cell = (kind, scope, content, at) => html(kind, { scope, class: at >= numbersFrom && "number" }, content);
  const row = (cells) =>
    html("tr", cells.map((content, at) => (at ? cell("td", null, content, at) : cell("th", "row", content, at))));
  return html("div.scroll",
    html("table", { "aria-label": label },
      html("thead", html("tr", headers.map((header, at) => cell("th", "col", header, at)))),
      html("tbody", rows.map(row))));
}
