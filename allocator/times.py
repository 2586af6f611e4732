"""Moments and durations. A pool keeps both as whole milliseconds, so that it never rounds."""

import math
import re
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Final

from allocator.errors import quote

# The last moment that a pool can reach, in the year 9000. Any duration fits between it and the
# last date that Python can write.
LATEST: Final = 221_845_392_000_000
LONGEST_SECONDS: Final = 100 * 366 * 86_400
# When a timer that never fires is due, and how long "forever" is.
NEVER: Final = 2**60

UNIT_SECONDS: Final = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800, "mo": 31 * 86_400}
_DURATION: Final = re.compile(r"([1-9][0-9]{0,5}) ?(s|m|h|d|w|mo)")
_ORIGIN: Final = datetime(1970, 1, 1)


def parse_duration(text: str) -> tuple[int, str]:
    """The count and the unit of a duration such as `15m`. Raises ValueError."""
    if match := _DURATION.fullmatch(text.strip()):
        return int(match[1]), match[2]
    raise ValueError(f"expected a duration such as 30s, 15m, 6h, 1d, 1w or 1mo, not {quote(text)}")


def duration_seconds(text: str) -> int:
    """The seconds in a duration such as `15m`, with 31 days to a month. Raises ValueError."""
    count, unit = parse_duration(text)
    return count * UNIT_SECONDS[unit]


def span_of(setting: str | float) -> int:
    """The milliseconds in a duration, in "forever" or in so many seconds. Raises ValueError."""
    if setting == "forever":
        return NEVER
    seconds = duration_seconds(setting) if isinstance(setting, str) else setting
    if not 0 <= seconds < math.inf:
        raise ValueError(f'expected seconds from 0 up, or "forever", not {quote(setting)}')
    return round(seconds * 1000) if seconds <= LONGEST_SECONDS else NEVER


def moment_of(seconds: float) -> int:
    """Seconds since 1970 as a pool's time. Raises ValueError if no pool can have that time."""
    if 0 <= seconds <= LATEST / 1000:
        return round(seconds * 1000)
    advice = "; if these are milliseconds, divide them by 1,000" if 1e12 <= seconds < 1e13 else ""
    raise ValueError(f"as seconds since 1970, {quote(seconds)} is not in 1970 to 9000{advice}")


def is_packed_date(number: float) -> bool:
    """Whether a number is also a date in the style of 20260304."""
    return bool(re.fullmatch(r"(19|20)..(0[1-9]|1[0-2])([0-2].|3[01])(\.0)?", str(number)))


def rfc_3339(moment: int) -> str:
    """A pool's time as decisions give it: in UTC, to the millisecond."""
    # The 1 in front keeps the zeros after it.
    digits = str(10_000_000 + moment // 60_000 % 60 * 100_000 + moment % 60_000)
    return f"{_hour(moment // 3_600_000)}:{digits[1:3]}:{digits[3:5]}.{digits[5:]}Z"


@lru_cache(maxsize=16)
def _hour(number: int) -> str:
    """Writing a date is slow, and one decision after another has the same."""
    return (_ORIGIN + timedelta(hours=number)).isoformat(timespec="hours")
