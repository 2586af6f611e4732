"""A caller's parameter as one of Python's own numbers or as a date, checked against its range."""

import math
from datetime import date, datetime
from decimal import ROUND_HALF_EVEN, Context, Decimal
from typing import Annotated, Any, TypeAlias

import numpy as np
from msgspec import Meta

from allocator.errors import quote
from allocator.times import is_packed_date, moment_of, rfc_3339
from allocator.valuations.base import LARGEST_NUMBER, SMALLEST_NUMBER

LARGEST_COUNT = 10**15
# Every setting is given, since the caller may have changed their own context or the default one.
_DECIMALS = Context(28, ROUND_HALF_EVEN, -999, 999, 1, 0, [], [])

# What `to_date` takes. No union of msgspec's can hold both text and TOML's own dates.
Date: TypeAlias = Annotated[Any, Meta(extra_json_schema={"type": ["string", "number", "null"]})]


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


def adjusted_amount(
    amount: float, whole: tuple[str, float | None], added: tuple[str, float | None]
) -> float:
    """An amount after `adjust`, which gives one of two named fields. Raises ValueError."""
    if (whole[1] is None) == (added[1] is None):
        raise ValueError(
            f"give `{whole[0]}` or `{added[0]}`{'' if whole[1] is None else ', not both'}"
        )
    if added[1] is None:
        return to_number(*whole, or_zero=True)
    change = math.copysign(to_number(added[0], abs(added[1]), or_zero=True), added[1])
    # As decimals, so that 0.1 and 0.2 make 0.3.
    total = _DECIMALS.add(Decimal(repr(amount)), Decimal(repr(change)))
    return 0.0 if total < Decimal.from_float(SMALLEST_NUMBER) else to_number(whole[0], total)


def to_date(name: str, value: Any) -> str:
    """The parameter `name` in ISO 8601: a date, or a time, which has a `T`. Raises ValueError."""
    try:
        time = _as_date(value.item() if isinstance(value, np.datetime64) else value)
        if 1970 <= time.year < 9000:
            return time.isoformat()
    except (TypeError, ValueError, OverflowError):
        pass
    wanted = "a date such as 2027-01-31 or a time such as 2027-01-31T18:00:00Z, from 1970 on"
    raise ValueError(f"`{name}` must be {wanted}, not {quote(value)}")


def _as_date(value: Any) -> date:
    if isinstance(value, date):
        value = value.isoformat()
    elif not isinstance(value, str):
        if is_packed_date(value):
            raise ValueError("it could be a date or seconds")
        value = rfc_3339(moment_of(_as_float(value)))
    try:
        return date.fromisoformat(value.strip())
    except ValueError:
        return datetime.fromisoformat(value.strip())


def _as_float(value: Any) -> float:
    """NaN, which is in no range, for whatever is not a number."""
    if isinstance(value, bool | np.bool_ | str | bytes):
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
