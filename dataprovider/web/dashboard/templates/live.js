// Keeps the parts marked data-live up to date, and says so whenever it cannot.
// `sent` holds the HTML that the server last gave for each part, by the part's id.
const sent = new Map();
// These times are in milliseconds.
const SHORTEST_REST = 1500, LONGEST_REST = 8000, PATIENCE = 4000, GIVE_UP_AFTER = 30000;

// Swaps in the fresh content, and restores the focus, typed text, open details and scrolling.
function replace(part, fresh) {
  const focused = part.contains(document.activeElement) ? document.activeElement : null;
  const place = focused && placeOf(focused);
  const href = focused?.getAttribute("href");
  const opened = [...part.querySelectorAll("details[open]")].map((details) => details.id);
  const scrolled = [...part.querySelectorAll(".scroll")].map((table) => table.scrollLeft);
  const typed = [...part.querySelectorAll("input[id]")].filter(
    (input) => input.value !== input.defaultValue || input === focused);
  part.replaceChildren(...fresh.childNodes);
  for (const input of typed) document.getElementById(input.id)?.replaceWith(input);
  for (const id of opened) document.getElementById(id)?.setAttribute("open", "");
  part.querySelectorAll(".scroll").forEach((table, index) => (table.scrollLeft = scrolled[index] ?? 0));
  const sameLink = href && !focused.id && part.querySelector(`a[href="${CSS.escape(href)}"]`);
  if (sameLink) sameLink.focus({ preventScroll: true });
  else if (focused) focusOn(place, { preventScroll: true });
}

function holdsTheSelection(part) {
  return !getSelection().isCollapsed && getSelection().containsNode(part, true);
}

async function refresh() {
  const options = { headers: { Accept: "text/html" }, signal: AbortSignal.timeout(GIVE_UP_AFTER) };
  const response = await fetch(location.href, options);
  if (response.status === 401) location.reload();
  if (!response.ok) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  let isPaused = false;
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    const isHeld = Boolean(fresh && fresh.innerHTML !== sent.get(part.id) && holdsTheSelection(part));
    part.classList.toggle("stale", isHeld);
    isPaused ||= isHeld;
    if (fresh && !isHeld && fresh.innerHTML !== sent.get(part.id)) {
      sent.set(part.id, fresh.innerHTML);
      replace(part, fresh);
    }
  }
  document.getElementById("paused").hidden = !isPaused;
}

function showAsOffline(isOffline) {
  document.getElementById("offline").hidden = !isOffline;
  document.querySelector("main").classList.toggle("stale", isOffline);
}

async function keepRefreshing() {
  while (document.hidden) {
    await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
  }
  const started = performance.now();
  // A frozen service accepts the request and never answers, so the warning must not wait for it.
  const warning = setTimeout(showAsOffline, PATIENCE, true);
  const hasAnswered = await refresh().then(() => true, () => false);
  clearTimeout(warning);
  showAsOffline(!hasAnswered);
  // The longer the server takes to render the page, the less often it is fetched.
  const took = performance.now() - started;
  const rest = took < PATIENCE ? Math.min(10 * took, LONGEST_REST) : 0;
  setTimeout(keepRefreshing, Math.max(rest, SHORTEST_REST));
}

for (const part of document.querySelectorAll("[data-live]")) sent.set(part.id, part.innerHTML);
if (document.querySelector("[data-live]:not(#site-warnings)")) setTimeout(keepRefreshing, 600);

