// The bearer key: asked for in a dialog, and kept for as long as the tab lives.

const ITEM = "propensity-key";
const dialog = document.getElementById("key-dialog");
const input = document.getElementById("key-input");
const forget = document.getElementById("forget-key");
let asking = null;

export const currentKey = () => sessionStorage.getItem(ITEM);

/** Whether a key was given. Requests that fail together share one dialog. */
export function askForKey(reason) {
  asking ??= new Promise((resolve) => {
    document.getElementById("key-reason").textContent = reason;
    dialog.returnValue = "";
    dialog.onclose = () => {
      const isGiven = dialog.returnValue === "use";
      if (isGiven) sessionStorage.setItem(ITEM, input.value.trim());
      forget.hidden = currentKey() === null;
      input.value = "";
      asking = null;
      resolve(isGiven);
    };
    dialog.showModal();
  });
  return asking;
}

forget.hidden = currentKey() === null;
forget.addEventListener("click", () => {
  sessionStorage.removeItem(ITEM);
  location.reload(); // so that what the key showed goes too
});
