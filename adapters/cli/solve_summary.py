"""What `solve` says about an allocation, in words and as JSON."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TextIO, TypeAlias

import msgspec

from adapters import wording
from adapters.cli import summary
from adapters.files.output import print_json
from adapters.logs import printable
from allocator.engine.certifying import certificate_of
from allocator.errors import MOST_LISTED, listed
from allocator.messages.certificates import Certificate
from allocator.messages.views import QuotaView
from allocator.offline.exact import Best
from allocator.offline.goals import wins_by_user
from allocator.offline.problem import Allocation, Problem, empty_places
from allocator.offline.shortages import Shortfall, Unkept, shortfalls, unkept

log = logging.getLogger(__name__)

Method: TypeAlias = Literal["greedy_m", "best", "exact"]


@dataclass(frozen=True)
class Result:
    """What is printed about one epoch's allocation."""

    method: Method
    certificate: Certificate
    # Whether it is proved that none attains more of the goals, and that none of those is better.
    is_nearest: bool
    is_optimal: bool
    # What the best allocation must do, as in "meets the minimums".
    conditions: list[str]
    shortfalls: dict[str, Shortfall]
    # The pairs to keep that could not be, and those that were left out beforehand.
    unkept: list[Unkept]
    dropped: list[Unkept]
    empty_places: dict[str, int] | None
    on_empty_places: str
    # By a count of wins, how many users have it.
    loads: dict[int, int]
    without_wins: list[str]
    ignored: list[str]
    quotas: list[QuotaView]

    @property
    def is_feasible(self) -> bool:
        return not (self.shortfalls or self.unkept)

    @property
    def has_faults(self) -> bool:
        return bool(self.dropped) or not self.is_feasible


class Ending(NamedTuple):
    """What holds for the whole run."""

    # Why the best for what was read may not be the best for the files, if there is a reason.
    caveat: str
    is_interrupted: bool
    rejected: int
    duplicates: int


def result_of(
    problem: Problem,
    method: Method,
    allocation: Allocation,
    best: Best | None,
    dropped: list[Unkept],
) -> Result:
    """Sum an allocation up. `best` is what the exact method proved about it, if that ran."""
    winners, is_nearest = allocation.winners, best is not None and best.is_nearest
    short, missing = shortfalls(problem, winners), unkept(problem, winners)
    if not is_nearest:
        why = "the search was cut short" if best else "only --exact pursues a minimum"
        short = {user: replace(each, why=why) for user, each in short.items()}
        missing = [replace(each, why=why) for each in missing]
    wins = wins_by_user(winners)
    users = [user for user, each in (problem.users | problem.idle).items() if each.capacity != 0]
    conditions = {
        "keeps the kept pairs": problem.kept,
        "meets the minimums": problem.minimums,
        "fills the most places evenly": problem.fill,
    }
    return Result(
        method,
        certificate_of(allocation.epoch),
        is_nearest,
        best is not None and best.is_optimal,
        [words for words, is_set in conditions.items() if is_set and best],
        short,
        missing,
        dropped,
        empty_places(problem, allocation) if problem.has_rules or problem.fill else None,
        _on_empty_places(problem, allocation, is_nearest),
        dict(sorted(Counter(wins[user] for user in users).items())),
        [user for user in users if not wins[user]],
        [*problem.ignored, *(["minimum"] if problem.minimums and not best else [])],
        summary.fullest_of(allocation.epoch),
    )


def print_as_json(out: TextIO, results: list[Result], ending: Ending) -> None:
    pools = {each.certificate.pool: _as_json(each, ending.caveat) for each in results}
    print_json(out, {"pools": pools, "rejected": ending.rejected, "duplicates": ending.duplicates})


def print_as_text(out: TextIO, results: list[Result], ending: Ending) -> None:
    screen = summary.console(out)
    for each in results:
        lines = _verdict(each, ending), *_faults(each), *_places(each), *_loads(each), ""
        screen.print(summary.describe(each.certificate, _condition(each)))
        screen.print(*map(printable, lines), sep="\n")
        if each.quotas:
            screen.print(
                summary.quotas(each.quotas, has_prices=each.method != "exact"), "", sep="\n"
            )
    screen.print(summary.counts(ending.rejected, ending.duplicates))


def warn_of_faults(result: Result) -> None:
    """Say what an epoch misses, if it is not the one whose summary is printed."""
    for line in _faults(result):
        log.warning("%s: %s", wording.title(result.certificate), line.strip())


def _as_json(result: Result, caveat: str) -> object:
    fields: dict[str, Any] = msgspec.to_builtins(result.certificate)
    if result.method == "exact":
        gap = 0.0 if result.is_optimal else 1.0 - result.certificate.ratio
        fields |= {"optimal": result.is_optimal and result.is_feasible and not caveat, "gap": gap}
    if result.empty_places is not None:
        fields["empty_places"] = result.empty_places
    optional = {
        "without_wins": result.without_wins,
        "shortfalls": result.shortfalls,
        "unkept": result.unkept,
        "dropped": result.dropped,
        "ignored": result.ignored,
    }
    fields |= {"feasible": result.is_feasible, "loads": result.loads}
    return fields | {key: found for key, found in optional.items() if found}


def _condition(result: Result) -> str:
    """Which allocations the bound is about."""
    if result.conditions and not result.is_feasible:
        return "comes nearest to what was asked"
    return " and ".join(", ".join(result.conditions).rsplit(", ", 1))


def _verdict(result: Result, ending: Ending) -> str:
    if result.method != "exact":
        return (
            "Allocated by GREEDY-M." if result.method == "greedy_m" else "The best found quickly."
        )
    limit = "before Ctrl-C" if ending.is_interrupted else "within --time-limit"
    if not result.is_nearest:
        return f"Not proved optimal {limit}: another allocation may meet more of what was asked."
    gap = wording.amount(100 * (1.0 - result.certificate.ratio), up=True)
    unproved = f"Not proved optimal {limit}: the gap is at most {gap}%."
    if not result.is_feasible:
        nearest = "No allocation meets all that was asked, and this is the nearest."
        return nearest if result.is_optimal else f"{nearest} {unproved}"
    if result.is_optimal and ending.caveat:
        return f"The best for what was read, but {ending.caveat}."
    return "This allocation is optimal." if result.is_optimal else unproved


def _faults(result: Result) -> Iterator[str]:
    short = (
        (x.why, f"{user} ({x.wins:,} of {x.minimum:,})") for user, x in result.shortfalls.items()
    )
    yield from _by_cause("user(s) fall short of their minimum", short)
    for what, pairs in ("cannot be kept", result.unkept), ("to keep are dropped", result.dropped):
        yield from _by_cause(f"pair(s) {what}", ((x.why, f"{x.id} with {x.user}") for x in pairs))


def _by_cause(what: str, cases: Iterable[tuple[str, str]]) -> Iterator[str]:
    """A count of the cases, and then a line for each cause."""
    causes: dict[str, list[str]] = defaultdict(list)
    for why, case in cases:
        causes[why].append(case)
    if causes:
        yield f"{sum(map(len, causes.values())):,} {what}:"
    for why, found in list(causes.items())[:MOST_LISTED]:
        yield f"  {listed(found)}: {why}"
    if len(causes) > MOST_LISTED or any(x[MOST_LISTED:] for x in causes.values()):
        yield "  --json lists all"


def _on_empty_places(problem: Problem, allocation: Allocation, is_nearest: bool) -> str:
    has_more_offers = [
        len(problem.offers[index]) > len(users)
        for index, users in allocation.winners.items()
        if len(users) < problem.places(index)
    ]
    if not any(has_more_offers):
        return "Nobody else has an offer in those."
    if not problem.fill:
        return "--fill would put places before worth."
    return "Whoever else has an offer in those is full." if is_nearest else ""


def _places(result: Result) -> Iterator[str]:
    if empty := result.empty_places:
        arrivals = listed([f"{id} ({count})" for id, count in empty.items()])
        more = "; --json lists all" if len(empty) > MOST_LISTED else ""
        words = f"{sum(empty.values()):,} place(s) stay empty, in: {arrivals}{more}."
        yield f"{words} {result.on_empty_places}".strip()
    elif empty is not None:
        yield "Every place is filled."


def _loads(result: Result) -> Iterator[str]:
    loads = result.loads
    if len(loads) > MOST_LISTED:
        each = sorted(Counter(loads).elements())
        median = each[len(each) // 2]
        yield f"Loads: from {each[0]:,} to {each[-1]:,} wins a user, with a median of {median:,}."
    elif loads:
        (fewest, count), *others = loads.items()
        rest = "".join(f", {users:,} with {wins:,}" for wins, users in others)
        yield f"Loads: {count:,} user(s) with {fewest:,} win(s){rest}."
    if idle := result.without_wins:
        yield f"{len(idle):,} user(s) win nothing: {listed(idle)}."
