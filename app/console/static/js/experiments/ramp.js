// The ramp and the off switch: the only thing that the console writes.

import { callForVersion } from "../api.js";
import { announce, fill, html } from "../dom.js";
import { percent } from "../format.js";
import { button, form } from "../ui/controls.js";
import { Outlet, problemCard } from "../ui/outlet.js";
import { card, tag } from "../ui/parts.js";

const CHANGED_MEANWHILE = 412;

export const rampOf = (spec) => spec.ramp ?? 1;
export const rampTag = (ramp) => (ramp === 0 ? tag("off", "warning") : tag(`on at ${percent(ramp)}`, "chosen"));

/** `version` is the spec with its ETag. `reload` reads the experiment anew. */
export function rampCard(path, version, { signal, onMoved, reload }) {
  const { baseline } = version.body;
  if (baseline === null) {
    return card({ title: "Ramp", lead: "Every decision follows the design. To ramp down or switch off, name a baseline to fall back on." });
  }
  const [content, saving] = [html("div.stack"), new Outlet(signal)];
  // With If-Match, so that another's change to the rest of the spec is never undone.
  const write = ({ body, etag }, ramp) =>
    callForVersion(path, { method: "PUT", json: { ...body, ramp }, headers: { "If-Match": etag }, needsAdmin: true });
  const explain = ({ status }) =>
    status === CHANGED_MEANWHILE
      ? problemCard("The ramp was not moved", html("p", "Somebody changed this experiment after you opened it."),
        html("div.row", button("Show it as it is now", reload)))
      : null;
  const save = (work) =>
    saving.run("Saving", async () => {
      version = await work();
      announce(state(rampOf(version.body), baseline));
      draw();
      onMoved();
    }, { explain, failure: "The ramp was not moved" });
  // Switching off is right whatever else has changed, so it starts from the newest spec.
  const switchOff = () => save(async () => write(await callForVersion(path), 0));

  function draw() {
    const ramp = rampOf(version.body);
    const value = Number((100 * ramp).toPrecision(12));
    const follow = (other) => ({ target }) => (other().value = target.value);
    const share = html("input", { name: "share", type: "number", min: 0, max: 100, step: "any", required: true, value, "aria-label": "Ramp, in per cent", "data-focus": "share", oninput: follow(() => slider) });
    const slider = html("input", { type: "range", min: 0, max: 100, value, "aria-label": "Ramp", oninput: follow(() => share) });
    fill(content,
      html("div.row", rampTag(ramp), html("span", state(ramp, baseline))),
      form("form.row.ramp", (values) => save(() => write(version, Number((values.share / 100).toPrecision(12)))),
        slider,
        html("span.row", share, "%"),
        html("button.primary", { "data-focus": "move" }, "Set the ramp"),
        button("Switch off", () => ramp > 0 && switchOff(), { class: "danger", "aria-disabled": String(ramp === 0), "data-focus": "off" })));
  }

  draw();
  return card({ title: "Ramp", lead: "The share of decisions that follow the design. Changing it takes an admin key, if the service has keys." },
    content, saving.element);
}

function state(ramp, baseline) {
  if (ramp === 0) return `Every decision follows ${baseline}, the baseline.`;
  return ramp === 1 ? "Every decision follows the design." : `${percent(ramp)} of decisions follow the design. The rest follow ${baseline}, the baseline.`;
}
