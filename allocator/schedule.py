"""The calendar: when epochs end by the clock, and which moments a date stands for.

The table of time zones is the only thing that the library looks up outside itself.
"""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

from allocator.errors import quote, suggest
from allocator.times import UNIT_SECONDS, duration_seconds, parse_duration

# A Monday, so that weeks start on one.
_ORIGIN = datetime(1970, 1, 5)
_START_OF_1970 = datetime(1970, 1, 1, tzinfo=UTC)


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
        self.timezone, self._zone = timezone, time_zone(timezone)
        self.period_seconds = duration_seconds(every)
        self.epochs_left = lru_cache(maxsize=4096)(self._epochs_left)
        self.next_boundary = lru_cache(maxsize=16)(self._next_boundary)

    def latest_boundary(self, now: float) -> float:
        """The last boundary at or before `now`. Both are seconds since 1970."""
        local = self._local(now)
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

    def local_seconds(self, moment: float) -> int:
        """What the local clock shows at a moment, in seconds from a Monday's midnight."""
        return round((self._local(moment).replace(tzinfo=None) - _ORIGIN).total_seconds())

    def slice_edges(self, start: float, count: int) -> list[int]:
        """The pool's times that cut the epoch from `start` into so many slices, and its two ends.

        The slices are equal by the local clock. So one is longer where the clocks go back, and
        some are empty where they go forward.
        """
        end = self.next_boundary(start)
        first, last = (self._local(each).replace(tzinfo=None) for each in (start, end))
        shift = abs((last - first).total_seconds() - (end - start))
        is_even = self.period_seconds <= 3600 or not 0 < shift <= 2 * 3600
        edges = [round(end * 1000)]
        for place in reversed(range(count)):
            edge = start + (end - start) * place / count
            if place and not is_even:
                local = first + (last - first) * place / count
                edge = max(start, local.replace(tzinfo=self._zone).timestamp())
            edges.append(min(edges[-1], round(edge * 1000)))
        return edges[::-1]

    def _epochs_left(self, now: float, last: float) -> int:
        """How many epochs there are from that of `now` to that of `last`, both included."""
        first, final = self.latest_boundary(now), self.latest_boundary(last)
        if self.period_seconds <= 3600:
            return round((final - first) / self.period_seconds) + 1
        start, end = (self._local(each).replace(tzinfo=None) for each in (first, final))
        if self._unit == "mo":
            return ((end.year - start.year) * 12 + end.month - start.month) // self._count + 1
        period = timedelta(seconds=self.period_seconds)
        return (end - _ORIGIN) // period - (start - _ORIGIN) // period + 1

    def _local(self, seconds: float) -> datetime:
        return self._zone.fromutc(_in_utc(seconds).replace(tzinfo=self._zone))

    def _next_boundary(self, after: float) -> float:
        # In steps that cannot pass over an epoch, however much the calendar has shortened it.
        probe = after
        while (boundary := self.latest_boundary(probe)) <= after:
            probe += self.period_seconds / 4
        return boundary


@lru_cache(maxsize=256)
def schedule_for(every: str | None, timezone: str) -> Schedule | None:
    """The schedule of a pool's epochs, if they follow the clock."""
    return Schedule(every, timezone) if every else None


@lru_cache(maxsize=4096)
def moment_in(timezone: str, text: str, is_end: bool) -> int:
    """The pool's time for a date or a time as `to_date` gives it. A last day counts in full."""
    time = datetime.fromisoformat(text)
    if is_end and "T" not in text:
        time += timedelta(days=1)
    if time.tzinfo is None:
        time = time.replace(tzinfo=time_zone(timezone))
    return round(time.timestamp() * 1000)


def timestamp(seconds: float) -> str:
    """Seconds since 1970 as a time in UTC, as RFC 3339 writes it."""
    return f"{_in_utc(seconds):%Y-%m-%dT%H:%M:%SZ}"


def _in_utc(seconds: float) -> datetime:
    return _START_OF_1970 + timedelta(seconds=seconds)
