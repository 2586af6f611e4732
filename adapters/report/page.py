"""The report's page. Everything that comes from a user is escaped here."""

import heapq
from html import escape

from adapters import wording
from adapters.report import charts
from allocator.offline.comparison import Comparison
from allocator.offline.problem import Outcome

_MOST_USERS = 100
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: white;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr));
          gap: 1.5rem }
figure { margin: 0 } figcaption, h3 { font-weight: 600; font-size: 1rem }
svg { width: 100%; height: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1rem 0 }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e2e6ec }
th:first-child, td:first-child { text-align: left }
.users { max-height: 32rem; overflow: auto } .users table { width: 100%; min-width: 44rem }
.users td + td { background: linear-gradient(to right, #cfe4f3 var(--part), transparent 0) }
"""


def render(log_name: str, comparisons: list[Comparison]) -> str:
    title = escape(f"Policies compared on {log_name}")
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}</title><style>{_STYLE}</style>
<h1>{title}</h1>
{"".join(map(_section, comparisons))}
</html>
"""


def _section(comparison: Comparison) -> str:
    rows = "".join(
        f"<tr><td>{policy}<td>{wording.POLICY_KNOWS[policy]}<td>{wording.amount(each.welfare)}"
        f"<td>{wording.ratio(each.ratio)}"
        for policy, each in comparison.certificates.items()
    )
    figures = {
        "Welfare by policy": charts.welfare_by_policy,
        "Each bound over the stream, under greedy": charts.bounds_over_the_stream,
        "The spread of discriminants, under greedy": charts.spread_of_discriminants,
    }
    drawn = "".join(
        f"<figure><figcaption>{caption}</figcaption>{draw(comparison)}</figure>"
        for caption, draw in figures.items()
    )
    return f"""<h2>{escape(wording.title(comparison.certificates["greedy"]))}</h2>
<p>No allocation of these arrivals is worth more than
{wording.amount(comparison.upper_bound, up=True)}. A certified ratio is the share of the best
allocation in hindsight that a policy is proved to reach.
<table><tr><th>policy<th>knows<th>welfare<th>certified ratio{rows}</table>
<div class="charts">{drawn}</div>
{_users(comparison)}"""


def _users(comparison: Comparison) -> str:
    shares = {policy: _shares(outcome) for policy, outcome in comparison.outcomes.items()}
    everyone = comparison.outcomes["greedy"].epoch.bidders.by_name
    users = heapq.nsmallest(_MOST_USERS, everyone, key=lambda u: (-shares["greedy"].get(u, 0.0), u))
    largest = max((share for each in shares.values() for share in each.values()), default=1.0)
    rows = []
    for user in users:
        cells = [_cell(each.get(user, 0.0), largest) for each in shares.values()]
        cells += [
            _cell(o.epoch.bidders.by_name[user].account.saturation(), 1.0)
            for o in comparison.outcomes.values()
        ]
        rows.append(f"<tr><td>{escape(user)}{''.join(cells)}")
    headings = "".join(
        f"<th>{what}, {policy}" for what in ("share", "saturation") for policy in shares
    )
    extent = f"the first {len(users)} of {len(everyone):,}" if len(users) < len(everyone) else "all"
    return f"""<h3>Users' share of the welfare, and how full they are ({extent})</h3>
<div class="users"><table><tr><th>user{headings}{"".join(rows)}</table></div>"""


def _shares(outcome: Outcome) -> dict[str, float]:
    won = {
        user: each.winnings.gains.value() for user, each in outcome.epoch.bidders.by_name.items()
    }
    return {user: welfare / outcome.welfare for user, welfare in won.items() if welfare}


def _cell(value: float | None, full: float) -> str:
    return "<td>-" if value is None else f'<td style="--part:{value / full:.0%}">{value:.1%}'
