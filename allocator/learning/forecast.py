"""The arrivals to expect in each slice of a period: a weighted mean of the past periods.

A past period weighs more if it is recent, if it fell on the same weekday, and if its slices so far
were like this period's. Traffic that is even in time is one more candidate. It takes over where
there is no past, or where no past period is anything like this one.
"""

import math
from typing import Final, final

from librt.vecs import vec
from mypy_extensions import mypyc_attr

from allocator.messages.learnt import SLICES, PastPeriod

_LOG_WEIGHT_A_PERIOD: Final = math.log(0.85)
_LOG_WEIGHT_IN_STEP: Final = math.log(150.0)
# A short day says little about any other weekday.
_LOG_WEIGHT_OF_SHORT: Final = math.log(0.02)
_LOG_WEIGHT_OF_EVEN: Final = math.log(0.06)
# What a unit of distance costs in the logarithm of the weight, and the most that one slice can add.
_DISTANCE_COST: Final = 0.05
_LARGEST_DISTANCE: Final = 10.0
# Counts of like periods differ by more than chance, by about the root of this part of their sum.
_EXTRA_VARIANCE: Final = 0.02
# This part of the forecast is even in time, so that no slice is ever thought impossible.
_EVEN_PART: Final = 0.005
# A period with less than this part of the median's arrivals is ignored.
_ALMOST_EMPTY: Final = 0.05
_DAY_SECONDS: Final = 86_400


@final
@mypyc_attr(acyclic=True)
class Precedent:
    """A past period as it bears on the running one, before that has had any arrival."""

    def __init__(
        self, place: int, arrivals: int, counts: vec[float], log_weight: float, is_in_step: bool
    ) -> None:
        # Its place among the past periods.
        self.place: Final = place
        self.log_arrivals: Final = math.log(arrivals)
        # The slices that it did not see are filled in from the other periods.
        self.counts: Final = counts
        self.log_weight: Final = log_weight
        # Whether it fell on the same weekday, or for a period under a day, at the same time of day.
        self.is_in_step: Final = is_in_step


@final
@mypyc_attr(acyclic=True)
class Forecast:
    """The forecast as it stands during one slice."""

    def __init__(
        self, precedents: list[Precedent], seen: list[tuple[int, int]], lengths: list[float]
    ) -> None:
        """`seen` has each finished slice that was watched, with its count.

        `lengths` are those of the slices, and are 1 unless the clocks change.
        """
        level = sum([count for _, count in seen]) / max(1, len(seen))
        even = vec[float]([level] * SLICES)
        logs = [each.log_weight - _cost(seen, each.counts) for each in precedents]
        logs.append(_LOG_WEIGHT_OF_EVEN - _cost(seen, even) if level else -1000.0)
        *weights, of_even = _normalised(logs)
        # One for each precedent. They add up to 1, less the weight of even traffic.
        self.weights: Final = vec[float](weights)
        # If not, nothing is known of the traffic's level, and `counts` give only its shape.
        self.has_level: Final = bool(precedents) or level > 0.0
        counts = vec[float]([of_even * level if self.has_level else 1.0] * SLICES)
        for precedent, weight in zip(precedents, weights, strict=True):
            for place in range(SLICES):
                counts[place] += weight * precedent.counts[place]
        floor = _EVEN_PART * math.fsum(counts) / SLICES
        for place in range(SLICES):
            counts[place] = (counts[place] * (1.0 - _EVEN_PART) + floor) * lengths[place]
        self.counts: Final = counts
        self.total: Final = math.fsum(self.counts)


def precedents_for(
    periods: tuple[PastPeriod, ...], local_start: int, period_seconds: int
) -> list[Precedent]:
    """The past periods that can teach something about the one with this start."""
    cycle = _DAY_SECONDS if period_seconds < _DAY_SECONDS else 7 * _DAY_SECONDS
    sizes: list[int] = sorted([each.arrivals for each in periods]) or [0]
    fewest = _ALMOST_EMPTY * sizes[(len(sizes) - 1) // 2]
    kept = [place for place, each in enumerate(periods) if each.arrivals >= fewest]
    others = [periods[place] for place in kept]
    usual = vec[float]([_median_in(others, place) for place in range(SLICES)])
    precedents: list[Precedent] = []
    for age, place in enumerate(reversed(kept)):
        period = periods[place]
        counts = _filled(period, others, cycle)
        seen_part = math.fsum([count or 0 for count in period.counts]) / math.fsum(counts)
        log_weight = age * _LOG_WEIGHT_A_PERIOD + 2.0 * math.log(seen_part)
        if is_in_step := not (local_start - period.local_start) % cycle:
            log_weight += _LOG_WEIGHT_IN_STEP
        elif is_partly_silent(period.counts, usual):
            log_weight += _LOG_WEIGHT_OF_SHORT
        precedents.append(Precedent(place, period.arrivals, counts, log_weight, is_in_step))
    return precedents


def is_partly_silent(counts: tuple[int | None, ...], usual: vec[float]) -> bool:
    """Whether a fifth of the usual traffic falls into busy slices in which nothing came."""
    missed = [usual[place] for place in range(SLICES) if counts[place] == 0 and usual[place] >= 3.0]
    return math.fsum(missed) > 0.2 * math.fsum(usual)


def _median_in(periods: list[PastPeriod], place: int) -> float:
    counts: list[int] = sorted([x for each in periods if (x := each.counts[place]) is not None])
    return float(counts[len(counts) // 2]) if counts else 0.0


def _filled(period: PastPeriod, periods: list[PastPeriod], cycle: int) -> vec[float]:
    """A period's counts, with those of the others in the slices that it did not see."""
    known = [count for count in period.counts if count is not None]
    # A slice that no period saw is taken to be average. That guess fades with each period that
    # misses it, or a daemon that runs only by day would save for the night for ever.
    guess = sum(known) / len(known) * 0.5 ** (len(periods) - 1)
    counts: list[float] = []
    for place, own in enumerate(period.counts):
        total = weights = 0.0
        for other in periods if own is None else [period]:
            if (count := other.counts[place]) is not None:
                is_in_step = not (other.local_start - period.local_start) % cycle
                weight = math.exp(_LOG_WEIGHT_IN_STEP) if is_in_step else 1.0
                total, weights = total + weight * count, weights + weight
        counts.append(total / weights if weights else guess)
    return vec[float](counts)


def _cost(seen: list[tuple[int, int]], counts: vec[float]) -> float:
    """How unlike these counts are to what was seen, as a fall in the logarithm of a weight."""
    distance = 0.0
    for place, count in seen:
        both, apart = count + counts[place], count - counts[place]
        variance = both + 2.0 + _EXTRA_VARIANCE * both * both
        distance += min(_LARGEST_DISTANCE, apart * apart / variance)
    return _DISTANCE_COST * distance


def _normalised(logs: list[float]) -> list[float]:
    largest = max(logs)
    weights = [math.exp(each - largest) for each in logs]
    total = math.fsum(weights)
    return [each / total for each in weights]
