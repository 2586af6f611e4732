const POLL_MS = 1000;
const PATIENCE_MS = 4000;
const byId = (id) => document.getElementById(id);
let lastHeard = null;
let latestRequest = 0;

function say(words, bad) {
  byId("state").textContent = words;
  byId("state").classList.toggle("bad", bad);
}

function showCharts({ history, counted_since, discriminants: [edges, counts] }) {
  const bounds = ["curvature", "discriminant", "stepwise", "dual"].map((name) => ({
    name, colour: name, dashed: name === "discriminant", read: (moment) => moment.bounds[name],
  }));
  lineChart(byId("bounds"), history, bounds, { height: 190, ratios: true });
  lineChart(byId("welfare"), history, [
    { name: "optimum at most", colour: "alarm", dashed: true, read: (moment) => moment.upper_bound },
    { name: "welfare", colour: "dual", read: (moment) => moment.welfare },
  ], { height: 190 });
  const now = (read) => [{ name: "now", colour: "dual", read }];
  lineChart(byId("throughput"), history, now((moment) => Math.round(moment.per_second * 10) / 10));
  lineChart(byId("latency"), history, now(({ mean_latency_seconds: seconds }) => seconds && Math.round(seconds * 1e5) / 100));
  const labels = ["tie", ...edges.slice(1).map((edge) => `≤${edge}`), `>${edges.at(-1)}`];
  byId("discriminants-title").textContent = `Winner's gain over runner-up's, since ${date(counted_since)}`;
  barChart(byId("discriminants"), labels, counts, "No decision has had one yet.");
}

function showTables({ certificate, users, user_count, decisions, rejections, outcomes, epochs }) {
  const share = (user) => user.welfare / (certificate.welfare || 1);
  const extent = users.length < user_count ? `top ${users.length} of ${short(user_count)}` : user_count;
  byId("users-title").textContent = `Users (${extent})`;
  table(byId("users"), ["user", "valuation", "#spent", "#wins", "#open", "#share", "#saturation", "#price"], users.map((user) => [
    user.name, user.valuation, user.spend, user.wins, user.open,
    meter(share(user), share(users[0])), meter(user.saturation), user.price,
  ]), "No users.");
  table(byId("decisions"), ["#seq", "id", "went to", "#gain", "runner-up"],
    decisions.map(([seq, id, user, gain, runnerUp]) => [seq, id, user, short(gain), runnerUp]),
    "None since the daemon started.");
  table(byId("epochs"), ["#epoch", "from", "to", "#arrivals", "#placed", "#welfare", "#proved", "shadows"], epochs.map((each) => [
    each.epoch, date(each.started_at), date(each.ended_at), each.arrivals, each.fill, each.welfare, each.ratio,
    element("td", { class: "wraps" }, each.shadows),
  ]), "None has ended yet.");
  byId("rejections-title").textContent = `Latest rejections (${short(outcomes.rejected)} in all)`;
  table(byId("rejections"), ["reason", "message", "payload"],
    rejections.map((each) => [each.reason, element("td", { class: "wraps" }, each.message), each.payload]),
    "None since the daemon started.");
}

function showQuotas({ quotas, has_more_quotas }) {
  byId("quotas-card").hidden = !quotas.length;
  byId("quotas-title").textContent = has_more_quotas ? `Quotas (the ${quotas.length} fullest)` : "Quotas";
  const wraps = (text) => element("td", { class: "wraps" }, text);
  table(byId("quotas"), ["quota", "#this epoch", "used", "price"],
    quotas.map(([name, used, price, share]) => [name, meter(share), wraps(used), wraps(price)]), "");
}

function showLearning({ learning }) {
  byId("forecast-card").hidden = !learning;
  byId("plans-card").hidden = !learning?.standings;
  if (!learning) return;
  byId("forecast-card").classList.toggle("half", Boolean(learning.standings));
  forecastChart(byId("forecast"), learning.edges, learning.forecast);
  byId("forecast-words").textContent = learning.words;
  byId("standings").textContent = learning.standings;
  table(byId("plans"), ["limit", "standing", "#used", "#planned", "#projected"], learning.plans, "");
}

function showPools({ pools, chosen }) {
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
  const { detail, chosen } = status;
  byId("version").textContent = status.version;
  const trouble = !status.recovered ? "Recovering" : !status.connected ? "No connection to the broker" : "";
  say(trouble || "Live", Boolean(trouble));
  showPools(status);
  byId("detail").hidden = !detail;
  byId("elsewhere").hidden = Boolean(detail);
  if (!detail) {
    const { owner } = status.pools.find(({ name }) => name === chosen);
    byId("elsewhere").textContent = `Pool ${chosen} ${owner ? `runs on the worker ${owner}` : "is not running yet"}.`;
    return;
  }
  const { epoch, arrivals } = detail.certificate;
  byId("ratio").textContent = detail.ratio;
  byId("title").textContent = `Pool ${chosen}, epoch ${epoch}${detail.started_at ? ` from ${date(detail.started_at)}` : ""}: ${arrivals.toLocaleString("en")} arrivals, ${detail.policy} policy`;
  for (const part of ["meaning", "fill", "placed", "shadows"]) byId(part).textContent = detail[part];
  showLearning(detail);
  showQuotas(detail);
  showCharts(detail);
  showTables(detail);
}

async function refresh() {
  const request = ++latestRequest;
  const query = new URLSearchParams({ pool: location.hash.slice(1), user: byId("filter").value });
  const token = sessionStorage.getItem("token");
  let status = null;
  try {
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const response = await fetch(`api/status?${query}`, { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
    byId("login").hidden = response.status !== 401;
    if (response.status === 401) return say(token ? "That token is wrong" : "This needs the token", true);
    if (response.ok) status = await response.json();
  } catch {
    // No answer, which is said below.
  }
  if (request !== latestRequest) return;
  byId("detail").classList.toggle("stale", !status);
  if (!status) return say(`The daemon is not answering${lastHeard ? `; this is as of ${clock(lastHeard)}` : ""}`, true);
  lastHeard = Date.now() / 1000;
  show(status);
}

async function poll() {
  try {
    if (!document.hidden || !lastHeard) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value);
  refresh();
});
byId("filter").addEventListener("input", refresh);
addEventListener("hashchange", refresh);
poll();
