"use strict";

const POLL_MS = 1000;
const PATIENCE_MS = 4000;
// A large pool takes the daemon some time to sum up, which this keeps to a small part of it.
const REST_PER_WORK = 20;
const MOST_OFFERS = 500;
const byId = (id) => document.getElementById(id);
const users = { sort: "welfare", rising: false, more: 0 };
const shown = new Map();
let chosen = "";
let lastHeard = null;
let latestRequest = 0;
let restMs = POLL_MS;
let isPressed = false;
let explaining = null;

// The daemon escapes what it puts into cards. Here text only ever enters the page as a text node.
function element(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function say(words, bad) {
  byId("state").textContent = words;
  byId("state").classList.toggle("bad", bad);
}

function ask(route, signal) {
  const token = sessionStorage.getItem("token");
  return fetch(route, { headers: token ? { Authorization: `Bearer ${token}` } : {}, signal });
}

function showCards(cards) {
  // A click or a selection would be lost with the element that it is in.
  const selection = getSelection();
  for (const card of document.querySelectorAll("main section > div")) {
    const html = cards[card.id] ?? "";
    const isSelected = !selection.isCollapsed && card.contains(selection.anchorNode);
    if (shown.get(card) === html || isPressed || isSelected) continue;
    const focused = card.contains(document.activeElement) && JSON.stringify(document.activeElement.dataset);
    const scrolled = card.querySelector(".table")?.scrollLeft;
    shown.set(card, (card.innerHTML = html));
    card.parentElement.hidden = !html;
    if (scrolled) card.querySelector(".table")?.scrollTo(scrolled, 0);
    [...card.querySelectorAll("button")].find((each) => JSON.stringify(each.dataset) === focused)?.focus({ preventScroll: true });
  }
}

function showPools({ pools }) {
  // Rebuilt only on a change, so that keyboard focus and scrolling survive a poll.
  const state = JSON.stringify([pools, chosen]);
  if (byId("pools").dataset.state === state) return;
  byId("pools").dataset.state = state;
  byId("pools").replaceChildren(...pools.map(({ name, here, owner }) => {
    const where = here || !owner ? "" : element("small", {}, ` on ${owner}`);
    return element("a", { href: `#${name}`, ...(name === chosen && { "aria-current": "page" }) }, name, where);
  }));
}

function show(status) {
  chosen = status.chosen;
  byId("version").textContent = status.version;
  const trouble = !status.recovered ? "Recovering" : !status.connected ? "No connection to the broker" : "";
  say(trouble || "Live", Boolean(trouble));
  showPools(status);
  byId("detail").hidden = !status.detail;
  byId("elsewhere").hidden = Boolean(status.detail);
  if (status.detail) return showCards(status.detail);
  const { owner } = status.pools.find(({ name }) => name === chosen);
  byId("elsewhere").textContent = `Pool ${chosen} ${owner ? `runs on the worker ${owner}` : "is not running yet"}.`;
}

async function refresh() {
  const request = ++latestRequest;
  const started = performance.now();
  const query = new URLSearchParams({ pool: location.hash.slice(1), user: byId("filter").value, ...users });
  let status = null;
  try {
    const response = await ask(`api/status?${query}`, AbortSignal.timeout(PATIENCE_MS));
    byId("login").hidden = response.status !== 401;
    if (response.status === 401) return say(sessionStorage.getItem("token") ? "That token is wrong" : "This needs the token", true);
    if (response.ok) status = await response.json();
  } catch {
    // No answer, which is said below.
  }
  if (request !== latestRequest) return;
  byId("detail").classList.toggle("stale", !status);
  restMs = status ? Math.min(10 * POLL_MS, Math.max(POLL_MS, REST_PER_WORK * (performance.now() - started))) : POLL_MS;
  if (!status) return say(`The daemon is not answering${lastHeard ? `; this is as of ${lastHeard.toLocaleTimeString("en-GB")}` : ""}`, true);
  lastHeard = new Date();
  show(status);
}

async function poll() {
  try {
    if (!document.hidden || !lastHeard) await refresh();
  } finally {
    setTimeout(poll, restMs);
  }
}

function showExplanation({ decision, offers }) {
  const winners = (decision.winners ?? (decision.user ? [decision] : [])).map(({ user }) => user).join(", ");
  const reason = decision.reason ? ` (${decision.reason})` : "";
  byId("why-title").textContent = `${decision.id} ${decision.waiting ? "waits" : `went to ${winners || "nobody"}${reason}`}`;
  const rows = offers.slice(0, MOST_OFFERS).map(({ outcome, why }) =>
    element("tr", {}, element("td", { class: outcome }, outcome), element("td", { class: "prose" }, why)));
  const rest = offers.length > rows.length ? `There are ${offers.length - rows.length} more; allocator explain lists all.` : "";
  byId("why-body").replaceChildren(element("table", {}, ...rows), offers.length ? rest : "No user had an offer for it.");
}

async function explain(id) {
  explaining?.abort();
  const { signal } = (explaining = new AbortController());
  byId("why-title").textContent = id;
  byId("why-body").replaceChildren("Reading the epoch again up to this decision. ", element("progress", {}));
  byId("why").showModal();
  try {
    const response = await ask(`api/pools/${chosen}/explain?${new URLSearchParams({ id })}`, signal);
    const answer = await response.json();
    if (response.ok) showExplanation(answer);
    else byId("why-body").textContent = answer.error;
  } catch {
    if (!signal.aborted) byId("why-body").textContent = "The daemon is not answering.";
  }
}

byId("detail").addEventListener("click", ({ target }) => {
  const { explain: id, sort, more } = target.closest("button")?.dataset ?? {};
  if (id) return explain(id);
  if (sort) Object.assign(users, { sort, rising: sort === users.sort ? !users.rising : sort === "user" });
  if (more) users.more += 1;
  if (sort || more) refresh();
});
byId("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  explain(byId("id").value);
});
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value);
  refresh();
});
byId("why").addEventListener("close", () => byId("why").open || explaining.abort());
byId("filter").addEventListener("input", refresh);
addEventListener("pointerdown", ({ button }) => (isPressed = button === 0));
for (const end of ["pointerup", "pointercancel", "blur"]) addEventListener(end, () => (isPressed = false));
addEventListener("hashchange", refresh);
poll();
