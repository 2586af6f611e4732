"""Durations, and the moments at which epochs end by the clock."""

import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

from allocator.errors import quote, suggest

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_DURATION = re.compile(r"([1-9][0-9]{0,5}) ?(s|m|h|d|w|mo)")
# A Monday, so that weeks start on one.
_ORIGIN = datetime(1970, 1, 5)


def _parse(text: str) -> tuple[int, str]:
    if match := _DURATION.fullmatch(text.strip()):
        return int(match[1]), match[2]
    raise ValueError(f"expected a duration such as 30s, 15m, 6h, 1d, 1w or 1mo, not {quote(text)}")


def duration_seconds(text: str) -> int:
    """The seconds in a duration such as `15m`, with 31 days to a month. Raises ValueError."""
    count, unit = _parse(text)
    return count * _SECONDS.get(unit, 31 * 86_400)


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
        self._count, self._unit = _parse(every)
        self._zone = time_zone(timezone)
        self.period_seconds = duration_seconds(every)

    def latest_boundary(self, now: float) -> float:
        """The last boundary at or before `now`. Both are seconds since 1970."""
        local = datetime.fromtimestamp(now, self._zone)
        if self._unit == "mo":
            months = (local.year * 12 + local.month - 1) // self._count * self._count
            year, month = divmod(max(months, 1970 * 12), 12)
            return datetime(year, month + 1, 1, tzinfo=self._zone).timestamp()
        seconds = self._count * _SECONDS[self._unit]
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


def timestamp(seconds: float) -> str:
    """Seconds since 1970 as a time in UTC, as RFC 3339 writes it."""
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"
