"""What callers really hold, from NumPy, pandas and decimal, as Python's own types."""

import math
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from allocator.errors import Rejected, quote
from allocator.times import moment_of
from allocator.valuations.base import Floats


def plain(value: Any) -> Any:
    """Copy a value with Python's own types in it, as deep as its dictionaries and lists go.

    Types that are not known here are left for the decoder.
    """
    if type(value) in (float, str, int) or value is None:
        return value
    if isinstance(value, Mapping):
        return {plain(key): plain(inner) for key, inner in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, str):
        return str.__str__(value)  # Its own text, even for an enumeration's member.
    if isinstance(value, list):
        return [plain(inner) for inner in value]
    if isinstance(value, Decimal):
        return math.nan if value.is_nan() else float(value)
    return float(value) if isinstance(value, float) else value


def plain_seconds(value: Any) -> Any:
    """A length of time as its seconds, and any other value as `plain` gives it."""
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "s"))
    return value.total_seconds() if isinstance(value, timedelta) else plain(value)


def plain_moment(at: Any) -> int:
    """Seconds since 1970, a datetime or ISO 8601 as a pool's time. With no zone, it is in UTC."""
    try:
        value = plain(at.astype("datetime64[us]") if isinstance(at, np.datetime64) else at)
        if isinstance(value, str):
            value = datetime.fromisoformat(value)
        if isinstance(value, datetime):
            value = (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise ValueError(f"expected seconds, a datetime or ISO 8601, not {quote(at)}")
        return moment_of(float(value))
    except (ValueError, OverflowError) as error:
        raise Rejected("malformed", f"`at`: {error}") from None


def plain_offers(offers: Any) -> Any:
    """An arrival's offers in Python's own types. In a Series, a missing value is no offer."""
    if hasattr(offers, "dropna"):
        if not offers.index.is_unique:
            raise Rejected("invalid_offer", "the Series names a user twice")
        offers = offers.dropna().to_dict()
        return {_label(user): plain(offer) for user, offer in offers.items()}
    return plain(offers)


def plain_table(value: Any) -> Any:
    """A Series as a dictionary by its labels, and any other value as `plain` gives it."""
    if hasattr(value, "dropna"):
        return {_label(user): plain(amount) for user, amount in value.to_dict().items()}
    return plain(value)


def plain_costs(costs: Any) -> Any:
    """An arrival's costs in Python's own types."""
    if isinstance(costs, Mapping):
        return {plain(quota): plain_table(cost) for quota, cost in costs.items()}
    return plain_table(costs)


def table_of_costs(
    quota: object, costs: Any, users: list[str], count: int
) -> Callable[[int, Iterable[str]], Any]:
    """From a row's number and its users with an offer, to its cost in one quota.

    `costs` is one number, one for each row, or a table in the shape of the offers.
    """
    if hasattr(costs, "columns"):
        costs = costs.rename(columns=_label).reindex(columns=users)
    table = np.ma.array(costs, dtype=np.float64).filled(np.nan)
    if table.shape not in ((), (count,), (count, len(users))):
        wanted = f"one number, {count:,}, or a table of {count:,} by {len(users):,}"
        raise ValueError(f"the costs in {quote(quota)} must be {wanted}, not {table.shape}")
    if table.ndim < 2:
        return lambda row, _: np.broadcast_to(table, count)[row]
    column = {user: place for place, user in enumerate(users)}
    return lambda row, offered: {user: table[row, column[user]] for user in offered}


def table_of_offers(
    rows: Any, users: Iterable[str] | None, everyone: Iterable[str]
) -> tuple[list[str], Floats, list[Any] | None]:
    """The columns' users, the offers with 0 for none, and the ids where the rows have labels."""
    ids, names = None, [_label(user) for user in (everyone if users is None else users)]
    if hasattr(rows, "columns"):
        # An unnamed index of numbers only counts the rows, and would repeat in the next table.
        if rows.index.name is not None or rows.index.dtype.kind not in "iu":
            ids = [_label(each) for each in rows.index]
        headings, wanted = [_label(each) for each in rows.columns], set(names)
        if users is None:
            names = headings
        elif wanted <= set(headings):
            places = [place for place, heading in enumerate(headings) if heading in wanted]
            names, rows = [headings[place] for place in places], rows.iloc[:, places]
        rows = rows.to_numpy(dtype=float, na_value=np.nan)
    amounts = np.ma.array(rows, dtype=np.float64).filled(np.nan)
    if amounts.ndim != 2 or amounts.shape[1] != len(names):
        raise ValueError(f"expected a column for each of {len(names)} users, not {amounts.shape}")
    if len(set(names)) < len(names):
        raise ValueError("two columns name the same user")
    return names, np.where(np.isnan(amounts), 0.0, amounts), ids


def _label(label: Any) -> Any:
    if isinstance(label, str):
        return plain(label)
    return label if isinstance(label, float) else str(label)
