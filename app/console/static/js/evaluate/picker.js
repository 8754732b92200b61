// A place to drop or choose files.

import { fill, html } from "../dom.js";
import { bytes } from "../format.js";
import { button } from "../ui/controls.js";

const NAMES_SHOWN = 3;

export class Picker {
  files = [];
  #input;
  #hint;
  #about = html("small");
  #remove = button("Remove", () => this.#clear(), { class: "link" });
  #onChange;

  constructor({ title, hint, multiple = false, onChange }) {
    this.#hint = hint;
    this.#onChange = onChange;
    this.#remove.ariaLabel = `Remove the ${title.toLowerCase()}`;
    this.#input = html("input", { type: "file", multiple, title: "", onchange: () => this.#take(this.#input.files) });
    const hover = (isOver) => this.element.classList.toggle("over", isOver);
    const ondrop = (event) => {
      event.preventDefault();
      hover(false);
      this.#take(event.dataTransfer.files);
    };
    this.element = html("div.drop",
      { class: multiple && "large", ondrop, ondragover: () => hover(true), ondragleave: () => hover(false) },
      html("label", html("strong", title), this.#about, this.#input),
      this.#remove);
    this.set([]);
  }

  set(files) {
    this.files = files;
    const lines = files.slice(0, NAMES_SHOWN).map((file) => html("div", `${file.name} · ${bytes(file.size)}`));
    const more = files.length > NAMES_SHOWN && `and ${files.length - NAMES_SHOWN} more`;
    fill(this.#about, files.length ? [lines, more] : this.#hint);
    this.element.classList.toggle("filled", files.length > 0);
    this.#remove.hidden = !files.length;
  }

  focus() {
    this.#input.focus();
  }

  #take(list) {
    if (!list.length) return;
    this.set([...list]);
    this.#input.value = ""; // so that the same file can be chosen again once it is corrected
    this.#onChange?.();
  }

  #clear() {
    this.set([]);
    this.focus();
    this.#onChange?.();
  }
}
