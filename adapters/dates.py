"""A time, as people's files spell it. What could be read in two ways is refused."""

import re
from datetime import datetime

from adapters.files.layout import DateOrder
from allocator.errors import quote

_MONTHS = "january february march april may june july august september october november december"
_SECONDS = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?([eE][+-]?[0-9]+)?")
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
# Three parts of a date in any order, and then perhaps a time of day and its offset from UTC.
_SPELT = re.compile(
    r"(\w+)[-/., ]+(\w+)[-/., ]+([0-9]+)"
    r"(?:(?:T|,? +)([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})([.,][0-9]+)?)? ?([AP]M)?"
    r" ?(Z|UTC|GMT)? ?([+-][0-9]{2}(?::?[0-9]{2})?)?)?",
    re.ASCII | re.IGNORECASE,
)
_EXPECTED = "expected seconds since 1970, or a date such as 2026-03-04T09:30:00Z"


def read_time(at: object, order: DateOrder | None) -> float | datetime:
    """Seconds since 1970, or a date with or without its zone. Raises ValueError."""
    if isinstance(at, (int, float)) and not isinstance(at, bool):
        return float(at)
    if not isinstance(at, str):
        raise ValueError(f"{_EXPECTED}, not {quote(at)}")
    text = " ".join(at.split())
    if _SECONDS.fullmatch(text):
        return float(text)
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return _spelt_otherwise(text, order)


def _spelt_otherwise(text: str, order: DateOrder | None) -> datetime:
    weekday = _WEEKDAY.match(text)
    match = _SPELT.fullmatch(text, weekday.end() if weekday else 0)
    if match is None:
        raise ValueError(f"{_EXPECTED}, not {quote(text)}")
    first, second, last, hours, minutes, seconds, fraction, half, utc, offset = match.groups()
    hour = int(hours or 0)
    if half and hour <= 12:
        hour = hour % 12 + (12 if half.upper() == "PM" else 0)
    zone = offset or ("Z" if utc else "")
    time = f"T{hour:02}:{minutes or '00'}:{seconds or '00'}{fraction or ''}{zone}"
    readings = set()
    for year, month, day in _orders(first, second, last, order):
        try:
            readings.add(datetime.fromisoformat(f"{year}-{_month(month):0>2}-{day:0>2}{time}"))
        except ValueError:
            continue
    if len(readings) > 1:
        one, other = (f"{each.day} {each:%B}" for each in sorted(readings))
        advice = "add --dates day-first or --dates month-first"
        raise ValueError(f"{quote(text)} is ambiguous, as it could be {one} or {other}; {advice}")
    if not readings:
        raise ValueError(f"{quote(text)} is no date{f' with --dates {order}' if order else ''}")
    return readings.pop()


def _orders(first: str, second: str, last: str, order: DateOrder | None) -> list[tuple[str, ...]]:
    """Each way in which the parts could be a year, a month and a day."""
    if len(first) == 4 and first.isdigit():
        return [(first, second, last)]
    if len(last) == 2 and order is None:
        advice = "write it in full, or add --dates day-first or --dates month-first"
        raise ValueError(f"a year of two digits is ambiguous, as it could be the day; {advice}")
    year = last if len(last) != 2 else f"{19 if last >= '70' else 20}{last}"
    by_order = {"day-first": (year, second, first), "month-first": (year, first, second)}
    is_open = order is None or not (first + second).isdigit()
    return [each for name, each in by_order.items() if is_open or name == order]


def _month(text: str) -> str:
    """The month's number, if the text is its English name or the start of that."""
    for number, name in enumerate(_MONTHS.split(), 1):
        if len(text) >= 3 and name.startswith(text.lower()):
            return str(number)
    return text
