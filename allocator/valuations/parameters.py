"""A caller's parameter as one of Python's own numbers, checked against its range."""

import math
from typing import Any

import numpy as np

from allocator.errors import quote
from allocator.valuations.base import LARGEST_NUMBER, SMALLEST_NUMBER

LARGEST_COUNT = 10**15


def to_number(
    name: str,
    value: Any,
    lowest: float = SMALLEST_NUMBER,
    highest: float = LARGEST_NUMBER,
    or_zero: bool = False,
) -> float:
    """The parameter `name` as a float. Raises ValueError unless it is a number in range."""
    number = _as_float(value)
    if not (lowest <= number <= highest or (or_zero and number == 0.0)):
        wanted = f"a number from {lowest:g} to {highest:g}{' or 0' if or_zero else ''}"
        raise ValueError(f"`{name}` must be {wanted}, not {quote(value)}")
    return abs(number)


def to_count(name: str, value: Any, lowest: int = 0, highest: int = LARGEST_COUNT) -> int:
    """The parameter `name` as an int. Raises ValueError unless it is whole and in range."""
    number = _as_float(value)
    if not (lowest <= number <= highest and number.is_integer()):
        wanted = f"a whole number from {lowest} to {highest:,}"
        raise ValueError(f"`{name}` must be {wanted}, not {quote(value)}")
    return int(number)


def _as_float(value: Any) -> float:
    """NaN, which is in no range, for whatever is not a number."""
    if isinstance(value, bool | np.bool_ | str | bytes):
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
