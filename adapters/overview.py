"""How a pool's job stands in one epoch: its limits against their plans, and its line.

The status page and `report` read the same overview, and keep a timeline of it for their charts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from allocator.engine.dispatch import Dispatch
from allocator.engine.epoch import Epoch
from allocator.engine.plans import Plan, Total, has_few_limits, plans_of, totals_of

# A timeline that grows past this drops every other point.
_MOST_POINTS = 240
# Reading every limit takes time from the decisions. So a large pool's points are further apart,
# and one with more users and amounts than this has its limits read only when somebody asks.
_USERS_PER_STEP = 1000
MOST_FOLLOWED = 10_000


class Span(NamedTuple):
    """An epoch from its start to its expected end, in seconds since 1970 or else in arrivals."""

    is_by_clock: bool
    start: float
    end: float | None

    def elapsed(self, at: float | None, arrivals: int) -> float | None:
        """The share of it that has passed, if that can be told."""
        place = at if self.is_by_clock else arrivals
        if place is None or self.end is None:
            return None
        return min(1.0, max(0.0, place - self.start) / max(1e-3, self.end - self.start))


def epoch_span(epoch: Epoch, started_at: float | None, now: float) -> Span:
    """By the count that the pool paces by, or else by its clock, or else by any known count."""
    schedule, expected = epoch.roster.schedule(), epoch.progress.expected
    is_paced_by_count = bool(expected and epoch.pacers()) and epoch.traffic is None
    if schedule is None or is_paced_by_count:
        return Span(False, 0, expected or None)
    boundary = schedule.latest_boundary(now if started_at is None else started_at)
    return Span(True, started_at or boundary, schedule.next_boundary(boundary))


@dataclass(slots=True)
class Point:
    """One moment of an epoch. It has no time in the journal of a pool that keeps none."""

    at: float | None
    arrivals: int
    welfare: float
    # The most since the point before.
    waiting: int
    open_slots: int
    totals: list[Total]
    has_plan: bool


class Timeline:
    """Points through one epoch, evenly spaced and never too many."""

    def __init__(self, concerns: Callable[[Plan], bool] = lambda _: True) -> None:
        """Only the limits that `concerns` accepts are added up."""
        self.points: list[Point] = []
        self._concerns = concerns
        self._epoch = self._longest_line = 0
        self._step, self._last = 1.0, -math.inf

    def note(self, epoch: Epoch, dispatch: Dispatch, span: Span, at: float | None) -> None:
        """Add a point if one is due. Call it as often as the pool changes."""
        if epoch.number != self._epoch:
            self.points, self._epoch, self._longest_line = [], epoch.number, 0
            self._step, self._last = max(1.0, len(epoch.roster.users) / _USERS_PER_STEP), -math.inf
        self._longest_line = max(self._longest_line, len(dispatch.waiting.by_id))
        place = epoch.arrivals if at is None else at
        if 0 <= place - self._last < self._step:
            return
        self.points.append(self._point(epoch, dispatch, span, at, False, MOST_FOLLOWED)[0])
        self._longest_line, self._last = 0, place
        if len(self.points) > _MOST_POINTS:
            for dropped, kept in zip(self.points[1::2], self.points[2::2], strict=True):
                kept.waiting = max(kept.waiting, dropped.waiting)
            self.points, self._step = self.points[::2], 2 * self._step

    def overview(
        self, epoch: Epoch, dispatch: Dispatch, span: Span, at: float, has_ended: bool, most: int
    ) -> "Overview":
        """The epoch as it stands, after the points that have led there.

        It leaves the limits out if that would take reading more than `most` users and amounts.
        """
        last, plans = self._point(epoch, dispatch, span, at, has_ended, most)
        earlier = self.points if epoch.number == self._epoch else []
        present = [plan for plan in plans if plan.is_present]
        zone = epoch.roster.options.epoch.timezone
        return Overview(span, [*earlier, last], present, has_ended, zone)

    def _point(
        self,
        epoch: Epoch,
        dispatch: Dispatch,
        span: Span,
        at: float | None,
        has_ended: bool,
        most: int,
    ) -> tuple[Point, list[Plan]]:
        elapsed, plans = span.elapsed(at, epoch.arrivals), list[Plan]()
        if has_few_limits(epoch, most):
            plans = list(filter(self._concerns, plans_of(epoch, has_ended, elapsed or 0.0)))
        point = Point(
            at,
            epoch.arrivals,
            epoch.running.welfare.value(),
            max(self._longest_line, len(dispatch.waiting.by_id)),
            epoch.rulebook.ledger.slot_count,
            totals_of(plans),
            has_plan=has_ended or elapsed is not None or epoch.traffic is not None,
        )
        return point, plans


@dataclass(frozen=True)
class Overview:
    """What the cards about limits show. The last of its points is the present, or the end."""

    span: Span
    points: list[Point]
    # Those of the users who are present, and the shared ones.
    plans: list[Plan] = field(repr=False)
    has_ended: bool
    timezone: str

    @property
    def now(self) -> Point:
        return self.points[-1]
