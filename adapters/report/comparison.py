"""The page of `compare`. Everything that comes from a user is escaped here."""

import heapq
from html import escape

from adapters import wording
from adapters.report import charts
from adapters.report.document import document, html_cells, html_table
from allocator.offline.comparison import Comparison
from allocator.offline.problem import Allocation

_MOST_USERS = 100


def render(log_name: str, comparisons: list[Comparison], warnings: dict[str, list[str]]) -> str:
    """The HTML page that compares the policies on a log, with each pool's section and warnings."""
    sections = (_section(each, warnings[each.pool]) for each in comparisons)
    return document(f"Policies compared on {log_name}", sections)


def _section(comparison: Comparison, warnings: list[str]) -> str:
    rows = (
        html_cells(
            [name, comparison.knows[name], wording.amount(x.welfare), wording.ratio(x.ratio)]
        )
        for name, x in comparison.certificates.items()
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
{"".join(f"<p><strong>Warning:</strong> {escape(each)}." for each in warnings)}
<p>No allocation of these arrivals is worth more than
{wording.amount(comparison.upper_bound, up=True)}. A certified ratio is the share of the best
allocation in hindsight that a policy is proved to reach.
{html_table(["policy", "knows", "welfare", "certified ratio"], rows, explained=True)}
<div class="charts">{drawn}</div>
{_users(comparison)}"""


def _users(comparison: Comparison) -> str:
    shares = {policy: _shares(allocation) for policy, allocation in comparison.allocations.items()}
    everyone = comparison.allocations["greedy"].epoch.bidders.by_name
    users = heapq.nsmallest(_MOST_USERS, everyone, key=lambda u: (-shares["greedy"].get(u, 0.0), u))
    largest = max((share for each in shares.values() for share in each.values()), default=1.0)
    rows = []
    for user in users:
        cells = [_cell(each.get(user, 0.0), largest) for each in shares.values()]
        cells += [
            _cell(o.epoch.bidders.by_name[user].account.saturation(), 1.0)
            for o in comparison.allocations.values()
        ]
        rows.append(html_cells([user]) + "".join(cells))
    headings = [f"{what}, {policy}" for what in ("share", "saturation") for policy in shares]
    extent = f"the first {len(users)} of {len(everyone):,}" if len(users) < len(everyone) else "all"
    return f"""<h3>Users' share of the welfare, and how full they are ({extent})</h3>
{html_table(["user", *headings], rows)}"""


def _shares(allocation: Allocation) -> dict[str, float]:
    won = {
        user: each.winnings.gains.value() for user, each in allocation.epoch.bidders.by_name.items()
    }
    return {user: welfare / allocation.welfare for user, welfare in won.items() if welfare}


def _cell(value: float | None, full: float) -> str:
    return "<td>-" if value is None else f'<td style="--part:{value / full:.0%}">{value:.1%}'
