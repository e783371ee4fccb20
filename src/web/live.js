// Fetches the page again every second and swaps in what changed.
"use strict";

// A token in the address has become a cookie by now.
history.replaceState(null, "", location.pathname);

let shown = "";

async function refresh() {
  const main = document.querySelector("main");
  try {
    const answer = await fetch(location.pathname);
    if (answer.status === 401) return location.reload();
    const text = await answer.text();
    if (text !== shown && getSelection().isCollapsed) {
      const fresh = new DOMParser().parseFromString(text, "text/html").querySelector("main");
      const folds = main.querySelectorAll("details");
      fresh.querySelectorAll("details").forEach((fold, i) => (fold.open = Boolean(folds[i]?.open)));
      main.replaceWith(fresh);
      shown = text;
    }
  } catch {
    shown = "";
    if (!document.getElementById("away")) {
      const notice = Object.assign(document.createElement("p"), { id: "away", className: "failure" });
      notice.textContent = "The coordinator does not answer. This is what it last said.";
      main.prepend(notice);
    }
  }
  setTimeout(refresh, document.hidden ? 5000 : 1000);
}

setTimeout(refresh, 1000);
