// Keeps the page current. If it cannot, it says so: old good news must not pass for fresh.
"use strict";

const PERIOD_MS = 5000;

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(4 * PERIOD_MS) });
  if (response.status === 401 || response.status === 404) return location.reload();
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  document.title = fresh.title;
  for (const part of document.querySelectorAll("[data-live]")) {
    const focused = part.contains(document.activeElement) && document.activeElement.getAttribute("href");
    const next = fresh.getElementById(part.id);
    part.replaceWith(next);
    [...next.querySelectorAll("a")].find((a) => a.getAttribute("href") === focused)?.focus({ preventScroll: true });
  }
}

function markStale(stale) {
  const banner = document.getElementById("stale");
  banner.hidden = !stale;
  banner.textContent = stale ? "The auditor does not answer. What you see is out of date." : "";
  document.body.classList.toggle("stale", stale);
  if (stale) document.title = "Out of date · Holdproof";
}

(async () => {
  for (;;) {
    await new Promise((wake) => setTimeout(wake, PERIOD_MS));
    await refresh().then(() => markStale(false), () => markStale(true));
  }
})();
