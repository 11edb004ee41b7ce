// Sends each form once, and keeps the keyboard's place across the page load that follows.

// Returns the ids of an element and of those around it, the innermost first.
function placeOf(element) {
  const named = element?.closest("[id]");
  return named ? [named.getAttribute("id"), ...placeOf(named.parentElement)] : [];
}

// Gives the focus to the first of these ids that is still there, and can take it.
function focusOn(place, options) {
  const found = place.map((id) => document.getElementById(id)).find((it) => it && !it.disabled);
  if (found && found.tabIndex < 0) found.tabIndex = -1;
  found?.focus(options);
}

let isSending = false;
addEventListener("pageshow", () => (isSending = false));
document.addEventListener("submit", (event) => {
  if (event.target.method !== "post") return;
  const question = event.submitter?.dataset.confirm;
  if (isSending || (question && !confirm(question))) return event.preventDefault();
  isSending = true;
  // The browser may give the request up, and then the page stays.
  setTimeout(() => (isSending = false), 10000);
  if (!event.target.closest(".question")) {
    sessionStorage.setItem("place", JSON.stringify(placeOf(event.submitter ?? event.target)));
  }
});

// A button's message is shown once: `done` is dropped from the address.
const address = new URL(location.href);
if (address.searchParams.has("done")) {
  address.searchParams.delete("done");
  history.replaceState(null, "", address);
  focusOn(JSON.parse(sessionStorage.getItem("place") ?? "[]"));
  const message = document.getElementById("done");
  setTimeout(() => message?.remove(), message?.classList.contains("warn") ? 20000 : 5000);
}

