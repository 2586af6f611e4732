"""The page of `compare`."""

import heapq

from adapters import wording
from adapters.report import proof_cards
from adapters.report.charts import Series, bars, chart
from adapters.report.markup import (
    Column,
    Html,
    card,
    document,
    meter,
    paragraphs,
    sections,
    table,
)
from allocator.engine.views import saturation_of
from allocator.figures import counted
from allocator.offline.comparison import Comparison
from allocator.offline.problem import Allocation

_MOST_USERS = 100
_DISCRIMINANT_EDGES = (1.0, 1.01, 1.05, 1.1, 1.25, 1.5, 2.0, 5.0)
_POLICY_COLUMNS = (
    Column("policy"),
    Column("knows", "minor"),
    Column("welfare", "number"),
    Column("certified ratio", "number"),
)


def render(log_name: str, comparisons: list[Comparison], warnings: dict[str, list[str]]) -> str:
    """The HTML page that compares the policies on a log, with each pool's section and warnings."""
    pages = (_page(each, warnings[each.pool]) for each in comparisons)
    return document(f"Policies compared on {log_name}", pages)


def _page(comparison: Comparison, warnings: list[str]) -> Html:
    certificates, history = comparison.certificates, comparison.history
    rows = (
        [name, comparison.knows[name], wording.amount(x.welfare), wording.ratio(x.ratio)]
        for name, x in certificates.items()
    )
    meaning = (
        "No allocation of these arrivals is worth more than "
        f"{wording.amount(comparison.upper_bound, up=True)}. A certified ratio is the share of the "
        "best allocation in hindsight that a policy is proved to reach."
    )
    words = paragraphs(*(f"Warning: {each}." for each in warnings), meaning)
    arrivals = certificates["greedy"].arrivals
    moments = [(each.arrivals / (arrivals or 1), each.bounds) for each in history]
    ends = "0", counted(arrivals, "arrival")
    return sections(
        {
            "policies": card(
                wording.title(certificates["greedy"]), words, table(_POLICY_COLUMNS, rows)
            ),
            "welfare": _welfare(comparison),
            "bounds": proof_cards.bounds("Each bound under greedy", moments, ends),
            "discriminants": _discriminants(comparison),
            "users": _users(comparison),
        }
    )


def _welfare(comparison: Comparison) -> Html:
    certificates, most = comparison.certificates, comparison.upper_bound
    series = [bars("welfare", "blue", [each.welfare for each in certificates.values()])]
    if most:
        series.append(Series("bound on the optimum", "red", [(0, most), (1, most)], "dashed"))
    return card("Welfare by policy", chart("Welfare by policy", series, list(certificates)))


def _discriminants(comparison: Comparison) -> Html | None:
    counts = [0] * (len(_DISCRIMINANT_EDGES) + 1)
    for decision in comparison.allocations["greedy"].decisions:
        if decision.discriminant:
            counts[sum(decision.discriminant > edge for edge in _DISCRIMINANT_EDGES)] += 1
    return proof_cards.discriminants("under greedy", _DISCRIMINANT_EDGES, counts)


def _users(comparison: Comparison) -> Html | None:
    allocations = comparison.allocations
    shares = {policy: _shares(allocation) for policy, allocation in allocations.items()}
    everyone = allocations["greedy"].epoch.bidders.by_name
    users = heapq.nsmallest(_MOST_USERS, everyone, key=lambda u: (-shares["greedy"].get(u, 0.0), u))
    largest = max((share for each in shares.values() for share in each.values()), default=1.0)
    rows = []
    for user in users:
        own = [each.get(user, 0.0) for each in shares.values()]
        epochs = [each.epoch for each in allocations.values()]
        saturations = [saturation_of(x.bidders.by_name[user].user, x) for x in epochs]
        rows.append(
            [user, *(meter(x / largest, f"{x:.1%}") for x in own), *map(meter, saturations)]
        )
    columns = [Column(f"share, {policy}", "number") for policy in shares]
    columns += [Column(f"saturation, {policy}", "number minor") for policy in shares]
    extent = f"the first {len(users)} of {len(everyone):,}" if len(users) < len(everyone) else "all"
    title = f"Users' share of the welfare, and how full they are ({extent})"
    return card(title, table([Column("user"), *columns], rows)) if rows else None


def _shares(allocation: Allocation) -> dict[str, float]:
    won = {
        user: each.winnings.gains.value() for user, each in allocation.epoch.bidders.by_name.items()
    }
    return {user: welfare / allocation.welfare for user, welfare in won.items() if welfare}
