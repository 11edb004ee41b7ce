// Keeps the parts marked data-live up to date, without disturbing what the reader is doing.
// `sent` holds the HTML that the server last gave for each part, by the part's id.
const sent = new Map();

// Swaps in the fresh content, and restores the focus, typed text, open details and scrolling.
function replace(part, fresh) {
  const focused = part.contains(document.activeElement) ? document.activeElement : null;
  const href = focused?.getAttribute("href");
  const opened = [...part.querySelectorAll("details[open]")].map((details) => details.id);
  const scrolled = [...part.querySelectorAll(".scroll")].map((table) => table.scrollLeft);
  const typed = [...part.querySelectorAll("input[id]")].filter((it) => it.value || it === focused);
  part.replaceChildren(...fresh.childNodes);
  for (const input of typed) document.getElementById(input.id)?.replaceWith(input);
  for (const id of opened) document.getElementById(id)?.setAttribute("open", "");
  part.querySelectorAll(".scroll").forEach((table, index) => (table.scrollLeft = scrolled[index] ?? 0));
  const again = document.getElementById(focused?.id) ??
    (href && part.querySelector(`a[href="${CSS.escape(href)}"]`));
  if (focused && again) again.focus({ preventScroll: true });
}

async function refresh() {
  const response = await fetch(location.href, { headers: { Accept: "text/html" } });
  if (response.status === 401) location.reload();
  if (!response.ok) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    if (fresh && fresh.innerHTML !== sent.get(part.id) && getSelection().isCollapsed) {
      sent.set(part.id, fresh.innerHTML);
      replace(part, fresh);
    }
  }
}

async function keepRefreshing() {
  const started = performance.now();
  if (!document.hidden) {
    document.getElementById("offline").hidden = await refresh().then(() => true, () => false);
  }
  // The longer the server takes to render the page, the less often it is fetched.
  setTimeout(keepRefreshing, Math.max(1500, 10 * (performance.now() - started)));
}

for (const part of document.querySelectorAll("[data-live]")) sent.set(part.id, part.innerHTML);
if (sent.size) setTimeout(keepRefreshing, 600);

// A button's message is shown once: drop `done` from the address, and remove the message soon.
const address = new URL(location.href);
if (address.searchParams.has("done")) {
  address.searchParams.delete("done");
  history.replaceState(null, "", address);
  setTimeout(() => document.getElementById("done")?.remove(), 5000);
}

document.addEventListener("submit", (event) => {
  const question = event.submitter?.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});
