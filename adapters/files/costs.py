"""The columns of a table that hold costs, each under its quota's name."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from adapters.files.rows import Row
from adapters.files.table import Table
from allocator.errors import listed, quote
from allocator.messages.costs import checked_costs


def costs_in(entry: Row, columns: Mapping[str, int]) -> dict[str, Any]:
    """By quota, the costs in one row, where a blank cell has none. Raises `Rejected`."""
    # Elsewhere NaN is a missing number. As a cost it would let a win past its quota.
    costs = {
        quota: entry.numbers.get(at, math.nan)
        for quota, at in columns.items()
        if at in entry.numbers or entry.cells[at].casefold() == "nan"
    }
    return checked_costs(costs) or {}


def add_costs(costs: dict[str, Any], user: str, own: Mapping[str, float]) -> None:
    """Add one user's costs to an arrival's. Raises ValueError if they contradict earlier ones."""
    for quota, cost in own.items():
        if costs.setdefault(quota, {}).setdefault(user, cost) != cost:
            raise ValueError(f"an earlier row gives {quote(user)} another cost in {quote(quota)}")


def warn_of_missing_costs(
    table: Table, wanted: Iterable[str], columns: Mapping[str, int], other_source: str
) -> None:
    """Say that a table has no column for some quotas' costs, or only an empty one."""
    if quotas := [x for x in wanted if x not in columns or not table.sample(columns[x])]:
        names = listed([quote(name) for name in quotas], 3)
        table.file.warn(
            0,
            f"no column holds the costs of the quota {names}, so those are 0 unless "
            f"{other_source} give them; head such a column with the quota's name",
        )
