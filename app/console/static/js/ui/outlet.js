// A place on the page for an answer that takes time: its progress, then the answer or the error.

import { Problem } from "../api.js";
import { announce, fill, html } from "../dom.js";
import { bytes } from "../format.js";
import { button } from "./controls.js";
import { withCode } from "./parts.js";

const PATIENCE_MS = 200; // quicker answers come with no flash of a progress bar

// A message may start with a file's or a column's name, whose case must stay.
const capitalised = (message) => message.replace(/^(an?|the|there|this|no) /, (word) => word[0].toUpperCase() + word.slice(1));
export const sentence = (message) => html("p", withCode(capitalised(message)), /[.?!…]$/.test(message) ? "" : ".");

export const problemCard = (title, ...content) =>
  html("section.card.problem", html("div", { role: "alert" }, html("h2", title), content[0]), content.slice(1));

export class Outlet {
  element = html("div.stack", { tabindex: -1 });
  #running = new AbortController();
  #visit;

  /** `visit` is a signal that ends whatever is running. */
  constructor(visit) {
    this.#visit = visit;
  }

  /**
   * Shows what `work` resolves to, and tells whether it ran to an end. A later run ends this one.
   * `work` is given options for `call`. `explain` may give a card for a problem; `failure` heads the usual one.
   */
  async run(label, work, { explain, failure = "That did not work" } = {}) {
    this.#running.abort();
    const running = (this.#running = new AbortController());
    const signal = AbortSignal.any([running.signal, this.#visit].filter(Boolean));
    const { waiting, ...progress } = progressBar(label, () => running.abort());
    const timer = setTimeout(() => {
      if (signal.aborted) return;
      for (const child of this.element.children) child.classList.add("stale");
      this.element.prepend(waiting);
    }, PATIENCE_MS);
    const again = () => button("Try again", () => this.run(label, work, { explain, failure }));
    let content;
    try {
      content = await work({ signal, ...progress });
    } catch (error) {
      if (signal.aborted) {
        content = html("div.card", html("div.waiting", "Cancelled.", again()));
      } else {
        if (!(error instanceof Problem)) reportError(error);
        const retry = error.status !== 422 && html("div.row", again());
        content = explain?.(error) ?? problemCard(failure, sentence(error.message), retry);
      }
    }
    clearTimeout(timer);
    const hadFocus = this.element.contains(document.activeElement);
    waiting.remove();
    if (running !== this.#running) return false;
    fill(this.element, content);
    if (hadFocus && !this.element.contains(document.activeElement)) this.element.focus({ preventScroll: true });
    return !signal.aborted;
  }

  /** Shows `content` at once, and ends whatever is running. */
  show(...content) {
    this.#running.abort();
    this.#running = new AbortController();
    fill(this.element, content);
  }

  /** On a narrow screen the answer lies below the form that asked for it. */
  reveal() {
    if (this.element.getBoundingClientRect().top > innerHeight / 2) this.element.scrollIntoView();
  }
}

function progressBar(label, cancel) {
  const text = html("span", `${label}…`);
  const bar = html("progress", { "aria-label": label });
  return {
    waiting: html("div.card", html("div.waiting", text, bar, button("Cancel", cancel, { class: "link" }))),
    onUpload(sent, total) {
      if (sent < total) {
        text.textContent = `Uploading ${bytes(sent)} of ${bytes(total)}`;
        bar.value = sent / total;
      } else {
        text.textContent = `${label}…`;
        bar.removeAttribute("value");
        announce(`${label}…`);
      }
    },
    onDownload(received) {
      text.textContent = `${label}… ${bytes(received)}`;
    },
  };
}
