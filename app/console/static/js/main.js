// Shows the view that the address names.

import { fill } from "./dom.js";
import { evaluateView } from "./evaluate/view.js";
import { experimentView } from "./experiments/detail.js";
import { experimentsView } from "./experiments/list.js";
import { planView } from "./plan/view.js";

const main = document.querySelector("main");
let visit = new AbortController();

function route(signal) {
  const [path, search] = location.hash.split("?");
  const [, section, name, tab] = path.split("/");
  const query = Object.fromEntries(new URLSearchParams(search));
  if (section === "evaluate") return [section, evaluateView(signal)];
  if (section === "plan") return [section, planView(query, signal)];
  return ["experiments", name ? experimentView(name, tab, query, signal) : experimentsView(signal)];
}

function show() {
  visit.abort(); // the service stops work whose client has left
  visit = new AbortController();
  const [section, view] = route(visit.signal);
  fill(main, view);
  document.title = `${main.querySelector("h1").textContent} · Propensity`;
  for (const link of document.querySelectorAll(".masthead nav a")) {
    link.ariaCurrent = link.hash === `#/${section}` ? "page" : null;
  }
}

addEventListener("hashchange", () => {
  show();
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
});
document.getElementById("skip").addEventListener("click", () => main.focus());
// A file dropped beside its place would otherwise replace the page.
for (const type of ["dragover", "drop"]) {
  addEventListener(type, (event) => event.dataTransfer.types.includes("Files") && event.preventDefault());
}
show();
