"""The moments at which epochs end by the clock, and how a timed pool passes through them."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

from allocator.engine.engine import Engine
from allocator.errors import quote, suggest
from allocator.messages.control import Control, NewEpoch
from allocator.messages.definition import EpochRule
from allocator.times import UNIT_SECONDS, duration_seconds, parse_duration

# A Monday, so that weeks start on one.
_ORIGIN = datetime(1970, 1, 5)
# After so many boundaries with no input between them, the rest of that gap is one epoch.
_MOST_BOUNDARIES = 1000


def time_zone(name: str) -> ZoneInfo:
    """The time zone of this name. Raises ValueError, which suggests a near name if there is one."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        near = [zone for zone in available_timezones() if zone[:1] == name[:1].upper()]
        raise ValueError(f"unknown time zone {quote(name)}{suggest(name, near)}") from None


class Schedule:
    """Tells when epochs end, for a period and a time zone.

    Boundaries follow the local calendar: `1d` is midnight, however long the day is.
    """

    def __init__(self, every: str, timezone: str) -> None:
        self._count, self._unit = parse_duration(every)
        self._zone = time_zone(timezone)
        self.period_seconds = duration_seconds(every)
        self.next_boundary = lru_cache(maxsize=16)(self._next_boundary)

    def latest_boundary(self, now: float) -> float:
        """The last boundary at or before `now`. Both are seconds since 1970."""
        local = datetime.fromtimestamp(now, self._zone)
        if self._unit == "mo":
            months = (local.year * 12 + local.month - 1) // self._count * self._count
            year, month = divmod(max(months, 1970 * 12), 12)
            return datetime(year, month + 1, 1, tzinfo=self._zone).timestamp()
        seconds = self._count * UNIT_SECONDS[self._unit]
        if seconds <= 3600:
            # By elapsed time, so that the hour which the clocks repeat is an epoch of its own.
            offset = (local.utcoffset() or timedelta()).total_seconds()
            return (now + offset) // seconds * seconds - offset
        period = timedelta(seconds=seconds)
        wall = _ORIGIN + (local.replace(tzinfo=None) - _ORIGIN) // period * period
        # A wall time that the clocks skipped is read as the one just after the gap.
        while (boundary := wall.replace(tzinfo=self._zone).timestamp()) > now:
            wall -= period
        return boundary

    def _next_boundary(self, after: float) -> float:
        # In steps that cannot pass over an epoch, however much the calendar has shortened it.
        probe = after
        while (boundary := self.latest_boundary(probe)) <= after:
            probe += self.period_seconds / 4
        return boundary


@lru_cache(maxsize=256)
def schedule_of(rule: EpochRule) -> Schedule | None:
    """The schedule of a pool's epochs, if they follow the clock."""
    return Schedule(rule.every, rule.timezone) if rule.every else None


def epoch_end(boundary: float, at: float | None = None) -> NewEpoch:
    """The command that ends an epoch for this boundary, or that does so later, at `at`."""
    return NewEpoch(id=f"clock-{timestamp(boundary)}", source="clock", at=at or boundary)


def steps_until(engine: Engine, schedule: Schedule | None, moment: int) -> Iterator[Control]:
    """The commands that let time pass, with each timer and each epoch's end when it is due.

    Apply each, and serve the line, before taking the next.
    """
    passed = 0
    while schedule and (boundary := schedule.next_boundary(engine.clock_mark)) * 1000 <= moment:
        passed += 1
        if passed > _MOST_BOUNDARIES:
            boundary = schedule.latest_boundary(moment / 1000)
        yield from engine.steps_to(round(boundary * 1000) - 1)
        yield epoch_end(boundary)
    yield from engine.steps_to(moment)


def timestamp(seconds: float) -> str:
    """Seconds since 1970 as a time in UTC, as RFC 3339 writes it."""
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"
