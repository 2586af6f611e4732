"""What a pool has learnt, as checkpoints, snapshots and exports store it.

A *period* is the time from one boundary of `epoch.every` to the next. It is the same as an epoch,
unless a command or a count ends one early. The records of past periods are never changed, so the
engine, its checkpoints and its shadows share them.
"""

from typing import Annotated, Final, Literal, TypeAlias

from msgspec import Meta, Struct

from allocator.times import LATEST, LONGEST_SECONDS

# A period is cut into so many slices of time, and so many past periods are kept.
SLICES: Final = 48
MOST_PERIODS: Final = 14
# Beyond any price that matters, and small enough that no sum of such numbers overflows.
LARGEST_FIGURE: Final = 1e250

# A budget, a quota by spend, or a limit on wins or on costs.
LimitKind: TypeAlias = Literal["budget", "spend", "units"]

# A period that runs at the start of 1970 can have begun before it.
_Moment = Annotated[int, Meta(ge=-1000 * LONGEST_SECONDS, le=LATEST)]
_LogWorth = Annotated[float, Meta(ge=-500, le=500)]
_Count = Annotated[int, Meta(ge=0, le=10**15)]
_Figure = Annotated[float, Meta(ge=0, le=LARGEST_FIGURE)]
_Positive = Annotated[float, Meta(ge=1 / LARGEST_FIGURE, le=LARGEST_FIGURE)]
_Wins = Annotated[float, Meta(ge=0, le=1e18)]


class PastPeriod(Struct, frozen=True, array_like=True, gc=False):
    """The arrivals of one past period."""

    # Its start by the local clock, in seconds, which tells its weekday.
    local_start: Annotated[int, Meta(ge=-LATEST, le=LATEST)]
    # By slice, with None where the pool was not watching.
    counts: Annotated[tuple[_Count | None, ...], Meta(min_length=SLICES, max_length=SLICES)]
    arrivals: Annotated[int, Meta(ge=1, le=10**15)]


class PastDemand(Struct, frozen=True, array_like=True, gc=False):
    """What the past periods taught about one budget, capacity or quota."""

    # The amount that the prices are for.
    limit: _Positive
    # The rise in the price that would cut the use by a factor of e.
    response: _Positive
    # The logarithm of what a unit was worth in the latest period.
    log_unit_worth: _LogWorth
    # For each past period, the steady price that would have used just the limit, if it tells one.
    prices: tuple[_Figure | None, ...]
    # By slice, the wins at steady prices, and those that the pool's own curve would have given.
    # Both are empty for a limit that follows the pool's curve.
    wins: tuple[_Wins, ...] = ()
    even_wins: tuple[_Wins, ...] = ()


class StoredDemand(Struct, array_like=True, gc=False):
    """The same limit in the running period. `Demand` explains the fields."""

    kind: LimitKind
    limit: _Positive
    offers: Annotated[int, Meta(ge=1, le=10**15)]
    first_slice: Annotated[int, Meta(ge=0, lt=SLICES)]
    mean_charge: _Positive
    log_unit_worth: _LogWorth
    mean_price: _Figure
    recent_best: _Figure
    earlier_best: _Figure
    use: _Figure
    sensitivity: Annotated[float, Meta(ge=-1e300, le=1e300)]
    tally: tuple[_Figure, ...]


class Learnt(Struct, omit_defaults=True):
    """All that a pool has learnt. Limits are by quota, and then by user, or "" if it is shared."""

    # The schedule that it was learnt under, the running period's start, and the pool's time.
    period_seconds: int
    timezone: str
    start: _Moment
    time: _Moment
    periods: Annotated[tuple[PastPeriod, ...], Meta(max_length=MOST_PERIODS)] = ()
    past_demands: dict[str, dict[str, PastDemand]] = {}
    # Of the running period: its arrivals by slice, the slices that the pool did not watch in full,
    # and since when it has watched without a break.
    counts: tuple[_Count, ...] = ()
    unseen: tuple[Annotated[int, Meta(ge=0, lt=SLICES)], ...] = ()
    watched_from: _Moment = 0
    demands: dict[str, dict[str, StoredDemand]] = {}


def check_learnt(learnt: Learnt) -> None:
    """Raise ValueError if the parts of a record from outside do not fit together."""
    pasts = [each for of_quota in learnt.past_demands.values() for each in of_quota.values()]
    tallies = [each.tally for of_quota in learnt.demands.values() for each in of_quota.values()]
    for past in pasts:
        if len(past.prices) != len(learnt.periods) or len(past.wins) != len(past.even_wins):
            raise ValueError("`learnt` has a limit whose figures do not match the past periods")
    for figures in learnt.counts, *tallies, *(past.wins for past in pasts):
        if len(figures) not in (0, SLICES):
            raise ValueError(f"`learnt` has figures for {len(figures)} slices, not {SLICES}")
    if not learnt.start <= learnt.watched_from <= learnt.time:
        raise ValueError("`learnt` must have `start`, `watched_from` and `time` in that order")
    if any(not any(each.counts) for each in learnt.periods):
        raise ValueError("`learnt` has a past period with no arrivals")
