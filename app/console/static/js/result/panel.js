// A result under the menus that choose what it shows. The service draws the result itself.

import { announce, build, fill, html } from "../dom.js";
import { button } from "../ui/controls.js";
import { menus } from "./menus.js";

export class ResultPanel {
  menus = html("div.menus", { role: "group", "aria-label": "What the result shows" });
  #body = html("div");
  #view = null;
  #segments = [];
  #chosen = {};
  #remedies;
  #onChoose;
  #isLive;

  /**
   * `onChoose(changes, isShown)` hears of each choice. Only a change of estimator is shown at once;
   * any other needs a new view. A log that `isLive` still grows, so it is offered recent periods.
   */
  constructor(onChoose, { isLive = false } = {}) {
    this.#onChoose = onChoose;
    this.#isLive = isLive;
  }

  /** The chosen estimator, if the log allows it. */
  get estimator() {
    return Object.hasOwn(this.#view?.results ?? {}, this.#chosen.estimator) ? this.#chosen.estimator : "ipw";
  }

  /**
   * Takes the service's answer to `format=view`, and gives the element that shows it.
   * `remedies` may give a card to follow the warnings.
   */
  show(view, chosen, remedies = () => null) {
    // The answer for one segment does not name the others, so they are remembered.
    if (!chosen.segment || view.by !== this.#view?.by) this.#segments = view.segments;
    [this.#view, this.#chosen, this.#remedies] = [view, { ...chosen }, remedies];
    this.#body = html("div");
    this.#draw();
    return this.#body;
  }

  clear() {
    this.#view = null;
    fill(this.menus);
  }

  #choose = (changes) => {
    this.#chosen = { ...this.#chosen, ...changes };
    const isShown = "estimator" in changes;
    if (isShown) this.#draw();
    this.#onChoose(changes, isShown);
  };

  #draw() {
    const { results, by } = this.#view;
    const { estimator } = this;
    const { tree, headline } = results[estimator];
    fill(this.#body, build(tree));
    const warnings = this.#body.querySelector('[aria-label="Warnings"]');
    warnings?.after(this.#remedies() ?? "");
    const flag = this.#body.querySelector(".finding .tag.warning");
    if (flag) fill(flag, button(flag.textContent, () => warnings.scrollIntoView(), { class: "link" }));
    for (const label of this.#body.querySelectorAll("[data-segment]")) {
      const { segment } = label.dataset;
      fill(label, button(segment, () => this.#choose({ by, segment }), { class: "link", title: "Show only this segment" }));
    }
    const view = { ...this.#view, segments: this.#segments };
    fill(this.menus, menus(view, { ...this.#chosen, estimator }, this.#choose, this.#isLive));
    announce(headline);
  }
}
