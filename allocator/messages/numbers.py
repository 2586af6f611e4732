"""The numbers in a message, which may also be written as text."""

import math
import re
from decimal import Decimal
from numbers import Real
from typing import Any, Final

_NUMBERS: Final[Any] = (int, float, Real, Decimal)
_DECIMAL: Final = re.compile(r"\s*([+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?)\s*")
_SEPARATORS: Final = re.compile("[\x1c-\x1f]")


def as_number(value: Any) -> float | None:
    """A value as a float, which is infinite if it is too large, or None if it is no number."""
    if isinstance(value, str):
        return number_in(value)
    if isinstance(value, bool) or not isinstance(value, _NUMBERS):
        return None
    try:
        return float(value)
    except (OverflowError, ValueError):
        return math.inf


def number_in(text: str) -> float | None:
    """The number that a text spells, if it spells one."""
    match = None if _SEPARATORS.search(text) else _DECIMAL.fullmatch(text)
    return float(match[1]) if match else None
