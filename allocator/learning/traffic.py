"""The running period's arrivals, slice by slice, and how many are still to come."""

import math
from bisect import bisect_right
from typing import Final, final

from librt.vecs import vec
from mypy_extensions import mypyc_attr

from allocator.learning.forecast import Forecast, is_partly_silent, precedents_for
from allocator.messages.learnt import SLICES, PastPeriod
from allocator.schedule import Schedule

# The forecast is scaled to the arrivals so far, as if this part of it, and so many arrivals more,
# had already come true.
_TRUSTED_PART: Final = 0.02
_TRUSTED_ARRIVALS: Final = 50.0
# A break in the pool's watch that is shorter than this part of a slice is overlooked.
_SHORTEST_BREAK: Final = 0.25
# A period with fewer arrivals in the slices that were watched teaches nothing.
FEWEST_ARRIVALS: Final = 10
# Silence between two busy slices is an outage if so many arrivals were foretold in it.
_MISSED_IN_AN_OUTAGE: Final = 20.0
_MOST_ARRIVALS: Final = 1e15


@final
@mypyc_attr(acyclic=True)
class Traffic:
    """One period. All of it follows from the counts and the time, whatever steps led there."""

    def __init__(self, schedule: Schedule, periods: tuple[PastPeriod, ...], start: int) -> None:
        self._local_start: Final = schedule.local_seconds(start / 1000)
        # When each slice starts, and then when the period ends.
        self.edges: Final[list[int]] = schedule.slice_edges(start / 1000, SLICES)
        spans = [self.edges[place + 1] - self.edges[place] for place in range(SLICES)]
        self._usual_span: Final = max(1, sorted(spans)[SLICES // 2])
        self._lengths: Final = [span / self._usual_span for span in spans]
        self.precedents: Final = precedents_for(periods, self._local_start, schedule.period_seconds)
        # The latest of them, and the latest that is in step with this period.
        latest = self.precedents[:1] + [each for each in self.precedents if each.is_in_step][:1]
        self._latest: Final = [periods[each.place] for each in latest]
        # What the past alone foretold, before any arrival.
        self.first_forecast: Final = Forecast(self.precedents, [], self._lengths)
        # By slice, the arrivals. They are floats, as all that reads them works in those.
        self.counts = vec[float]([0.0] * SLICES)
        self.arrivals = 0
        # The slices that teach nothing. Those that a change of the clocks stretches are such.
        self.unseen: set[int] = {x for x in range(SLICES) if abs(self._lengths[x] - 1.0) > 0.25}
        self.now = self.watched_from = self.edges[0]
        # `revise` sets these whenever the slice changes. The sums are of the forecast: over the
        # finished slices that were watched, and over those after the running one.
        self.slice, self.forecast = 0, self.first_forecast
        self._seen_count, self._seen_forecast, self.later = 0, 0.0, 0.0
        self._is_watched = True
        # Once it has ended: whether it began far later or stopped far sooner than was foretold.
        self.is_cut_short = False
        # `_update` sets these: the part of the running slice that is left, the factor on the
        # forecast, and the arrivals to come after the next one.
        self.slice_left = self.scale = 1.0
        self.remaining = self.log_total = 0.0
        self.revise()

    def load(self, counts: list[int], unseen: set[int], watched_from: int, now: int) -> None:
        """Make a fresh period into one that was stored."""
        self.counts = vec[float]([float(count) for count in counts])
        self.arrivals, self.unseen = sum(counts), self.unseen | unseen
        self.now = min(now, self.edges[-1] - 1)
        self.watched_from = min(watched_from, self.now)
        self.revise()

    def pass_time(self, now: int, was_watching: bool) -> None:
        """Move on to a later time. One past the period's end counts as its last moment."""
        before, self.now = self.now, min(now, self.edges[-1] - 1)
        if not was_watching and self.now - before >= _SHORTEST_BREAK * self._usual_span:
            # The slice in which the break ends is lost too, as it gets whatever a broker queued.
            self.unseen.update(range(self.slice, bisect_right(self.edges, self.now)))
            self.watched_from = self.now
            self.revise()
        elif self.now >= self.edges[self.slice + 1]:
            self.revise()
        else:
            self._update()

    def add_arrival(self) -> None:
        self.counts[self.slice] += 1.0
        self.arrivals += 1
        self._update()

    def revise(self) -> None:
        """Weigh the past periods again, by the slices that are finished."""
        self.slice = bisect_right(self.edges, self.now) - 1
        seen = [(x, int(self.counts[x])) for x in range(self.slice) if x not in self.unseen]
        self.forecast = forecast = Forecast(self.precedents, seen, self._lengths)
        self._seen_count = sum([count for _, count in seen])
        self._seen_forecast = math.fsum([forecast.counts[place] for place, _ in seen])
        self.later = math.fsum(forecast.counts[self.slice + 1 :])
        self._is_watched = self.slice not in self.unseen
        self._update()

    def part_come(self) -> float:
        """The part of the period's arrivals that has come with the one that is decided next."""
        return (self.arrivals + 1.0) / (self.arrivals + 1.0 + self.remaining)

    def whole_counts(self) -> list[int]:
        return [int(count) for count in self.counts]

    def seen_part(self) -> float:
        """The part of the period's traffic that falls into the slices that were watched."""
        counts = self.forecast.counts
        return 1.0 - math.fsum([counts[place] for place in self.unseen]) / self.forecast.total

    def close(self) -> None:
        """End the period. A silence amid the usual traffic is all that a log shows of an outage."""
        unseen, last = set(self.unseen), -1
        for place in range(SLICES if self.precedents else 0):
            if self.counts[place]:
                if last >= 0 and self._is_outage(last, place):
                    unseen.update(range(last, place + 1))
                last = place
        # Where outages would leave nothing to learn from, the traffic has come in batches.
        if math.fsum([self.counts[x] for x in range(SLICES) if x not in unseen]) >= FEWEST_ARRIVALS:
            self.unseen = unseen
        self.is_cut_short = is_partly_silent(self._seen_counts(), self.first_forecast.counts)

    def _is_outage(self, before: int, after: int) -> bool:
        """Whether the silence between two slices is one.

        A silence that comes again is not, or the forecast would never learn of it.
        """
        foretold, silent = self.first_forecast.counts, range(before + 1, after)
        missed = math.fsum([foretold[place] for place in silent])
        for period in self._latest:
            if math.fsum([foretold[x] for x in silent if not period.counts[x]]) > 0.5 * missed:
                return False
        is_amid = self._is_busy(before, -1) and self._is_busy(after, 1)
        return is_amid and missed >= _MISSED_IN_AN_OUTAGE

    def _is_busy(self, place: int, step: int) -> bool:
        """Whether a slice, with the next one in that direction, had more than a stray arrival."""
        first = max(0, min(place, place + step))
        came = math.fsum(self.counts[first : first + 2])
        return came >= max(4.0, 0.2 * math.fsum(self.first_forecast.counts[first : first + 2]))

    def as_past(self) -> PastPeriod | None:
        """The record of the ended period, unless it had too few arrivals to teach anything."""
        counts = self._seen_counts()
        if sum([count or 0 for count in counts]) < FEWEST_ARRIVALS:
            return None
        return PastPeriod(self._local_start, counts, self.arrivals)

    def _seen_counts(self) -> tuple[int | None, ...]:
        return tuple([None if x in self.unseen else int(self.counts[x]) for x in range(SLICES)])

    def _update(self) -> None:
        """Scale the forecast by what has come, the arrival that is decided next included."""
        forecast, start, end = self.forecast, self.edges[self.slice], self.edges[self.slice + 1]
        in_slice, trusted = forecast.counts[self.slice], _TRUSTED_PART * forecast.total
        trusted += _TRUSTED_ARRIVALS if self.precedents else 0.0
        self.slice_left = (end - self.now - 1) / (end - start)
        came = self.counts[self.slice] + 1.0
        due = in_slice * (self.now + 1 - max(start, self.watched_from)) / (end - start)
        if not forecast.has_level:
            self.scale = (self.arrivals + 1.0) / (self._seen_forecast + due + self._head_start())
        elif self._is_watched:
            self.scale = (self._seen_count + came + trusted) / (self._seen_forecast + due + trusted)
        else:
            self.scale = (self._seen_count + trusted) / (self._seen_forecast + trusted)
        to_come = self.scale * (in_slice * self.slice_left + self.later)
        self.remaining = min(_MOST_ARRIVALS, to_come)
        self.log_total = math.log(self.arrivals + 1.0 + self.remaining)

    def _head_start(self) -> float:
        """The slices, or parts of one, for which the pool watched before the running slice."""
        first = bisect_right(self.edges, self.watched_from) - 1
        if first == self.slice or first not in self.unseen:
            return 0.0
        return (self.edges[first + 1] - self.watched_from) / self._usual_span
