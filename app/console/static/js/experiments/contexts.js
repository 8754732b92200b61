// Chooses a context, by its id or from the paged list, and shows its distribution.

import { call } from "../api.js";
import { html } from "../dom.js";
import { button, field, form, pager } from "../ui/controls.js";
import { Outlet } from "../ui/outlet.js";
import { card } from "../ui/parts.js";
import { distributionCard } from "./distribution.js";
import { placementsCard } from "./placements.js";

const PAGE = 10;

const drawn = (title, found, note) => (found.placements ? placementsCard : distributionCard)(title, found, note);

/** Where the scores come with each request, a sampled one stands in for a context. */
function recentRequest(path, signal) {
  const result = new Outlet(signal);
  const none = card({ title: "No contexts are stored", lead: "Load some, or send estimates with each request to /act. A recent request will then show here." });
  result.run("Loading",
    async (progress) => drawn("A recent request", await call(`${path}/distribution`, { ...progress, query: { context: "*", recent: true, details: true } })),
    { explain: ({ status }) => (status === 404 ? none : null), failure: "No recent request can be shown" });
  return result.element;
}

export function contextExplorer(path, stored, signal) {
  if (!stored) return recentRequest(path, signal);
  const [list, result] = [new Outlet(signal), new Outlet(signal)];
  const cursors = [null];
  let chosen = null;
  let buttons = new Map();

  const mark = () => buttons.forEach((element, id) => (element.ariaPressed = String(id === chosen)));
  const choose = (context) => {
    chosen = context;
    mark();
    result.run("Loading", async (progress) => {
      const found = await call(`${path}/distribution`, { ...progress, query: { context, details: true } });
      const note = found.fallback && html("p.notice", "This id is not stored. The context ", html("code", "*"), " answers for it.");
      return drawn(`Context ${context}`, found, note);
    });
  };
  const showPage = (at) =>
    list.run("Loading", async (progress) => {
      const page = await call(`${path}/contexts`, { ...progress, query: { limit: PAGE, cursor: cursors[at] } });
      cursors[at + 1] = page.next_cursor;
      buttons = new Map(page.contexts.map((id) => [id, button(id, () => choose(id), { title: id })]));
      if (chosen === null && page.contexts.length) choose(page.contexts[0]);
      mark();
      return [
        html("div.choices", { role: "group", "aria-label": "Stored contexts" }, [...buttons.values()]),
        pager({ start: at * PAGE, size: PAGE, total: page.total }, (by) => showPage(at + by)),
      ];
    });

  showPage(0);
  return html("div.split.explorer",
    html("div.card",
      form("form.chooser", ({ context }) => choose(context),
        field("Context id", html("input", { name: "context", required: true, autocomplete: "off", spellcheck: "false" })),
        html("button", "Show")),
      list.element),
    result.element);
}
