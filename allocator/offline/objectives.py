"""The set functions that GREEDY maximises: anyone's own, or coverage from a matrix."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from allocator.valuations.base import Floats

# So that a block of rows stays in the processor's cache.
_CELLS_PER_BLOCK = 1 << 17
# Two values may differ through rounding by this many units in their last place.
_ROUNDING_UNITS = 64
_LEAST_ROUNDING = 1e-9


class Objective(Protocol):
    """A set function over `count` items, which remembers the items that have been added so far."""

    count: int
    # How many gains are worth computing at once, even if some turn out not to be needed.
    batch: int
    # The part of a value that may be rounding, and so is no sign of a fault.
    rounding: float

    def gains(self, items: Sequence[int]) -> Floats:
        """What each of these items would gain on top of those added."""

    def add(self, item: int) -> None:
        """Add an item to the set, so that later gains are on top of it."""

    def last_gains(self) -> Floats:
        """What each item would gain on top of all the others, which gives the curvature."""


class FunctionObjective:
    """The `Objective` of a caller's own function, whose values are checked as they come."""

    batch = 1

    def __init__(self, function: Callable[[list[int]], float], count: int) -> None:
        self.count = count
        self.rounding = _LEAST_ROUNDING
        self._function = function
        self._chosen: list[int] = []
        self._value = self._evaluate([])
        if self._value:
            raise ValueError(f"the empty set must be worth 0, not {self._value}")

    def gains(self, items: Sequence[int]) -> Floats:
        return np.array(
            [
                0.0
                if i in self._chosen
                else self._gain(self._evaluate([*self._chosen, i]), self._value)
                for i in items
            ],
            np.float64,
        )

    def add(self, item: int) -> None:
        self._chosen.append(item)
        self._value = self._evaluate(list(self._chosen))

    def last_gains(self) -> Floats:
        items = list(range(self.count))
        whole = self._evaluate(list(items))
        return np.array(
            [self._gain(whole, self._evaluate(items[:i] + items[i + 1 :])) for i in items]
        )

    def _evaluate(self, items: list[int]) -> float:
        given = self._function(items)
        if isinstance(given, np.floating):
            unit = float(np.finfo(given.dtype).eps)
            self.rounding = max(self.rounding, _ROUNDING_UNITS * unit)
        value = float(given)
        if not math.isfinite(value):
            raise ValueError(f"the function gave {value} for a set of {len(items)} items")
        return value

    def _gain(self, larger: float, smaller: float) -> float:
        if larger < smaller - self.rounding * abs(smaller):
            raise ValueError(
                f"the function is not monotone: one more item took {smaller} to {larger}"
            )
        return max(0.0, larger - smaller)


class MatrixObjective:
    """A row for each item. A set is worth the sum over the columns of its largest entry there."""

    rounding = _LEAST_ROUNDING

    def __init__(self, matrix: ArrayLike) -> None:
        self._matrix: Any = np.ascontiguousarray(np.ma.filled(matrix, 0), dtype=np.float64)
        if self._matrix.ndim != 2:
            raise ValueError("the matrix needs a row for each item and a column for each topic")
        # As unsigned bits, negative numbers and NaN are above every valid one: one pass, not two.
        suspect = self._matrix.view(np.uint64).max(initial=0) > np.float64(1e150).view(np.uint64)
        if suspect and not 0.0 <= self._matrix.min() <= self._matrix.max() <= 1e150:
            raise ValueError("every entry of the matrix must be a number from 0 to 1e150")
        self.count, columns = self._matrix.shape
        self.batch = max(1, _CELLS_PER_BLOCK // max(columns, 1024))
        self._covered = np.zeros(columns)
        self._scratch = np.empty((self.batch, columns))

    def gains(self, items: Sequence[int]) -> Floats:
        if len(items) == self.count and not self._covered.any():
            return np.asarray(self._matrix.sum(axis=1)[items])
        gains = np.empty(len(items))
        for start in range(0, len(items), self.batch):
            some = items[start : start + self.batch]
            excess = self._scratch[: len(some)]
            # Row by row, since gathering the rows first would be one more pass over them.
            for row, item in zip(excess, some, strict=True):
                np.maximum(self._matrix[item], self._covered, out=row)
            excess -= self._covered
            excess.sum(axis=1, out=gains[start : start + self.batch])
        return gains

    def add(self, item: int) -> None:
        np.maximum(self._covered, self._matrix[item], out=self._covered)

    def last_gains(self) -> Floats:
        best, second = np.zeros((2, len(self._covered)))
        leader = np.zeros(len(best), np.intp)
        for item, row in enumerate(self._matrix):
            # After the first rows, few entries are among a column's two largest so far.
            if len(columns := (row > second).nonzero()[0]):
                entries, largest = row[columns], best[columns]
                second[columns] = np.minimum(largest, entries)
                best[columns] = np.maximum(largest, entries)
                leader[columns[entries > largest]] = item
        return np.bincount(leader, best - second, self.count).astype(np.float64)


class SparseObjective:
    """As `MatrixObjective`, for a SciPy sparse matrix, which is never made dense."""

    batch = 16
    rounding = _LEAST_ROUNDING

    def __init__(self, matrix: Any) -> None:
        if matrix.ndim != 2:
            raise ValueError("the matrix needs a row for each item and a column for each topic")
        rows = matrix.tocsr().astype(np.float64)
        rows.sum_duplicates()
        if rows.nnz and not 0.0 <= rows.data.min() <= rows.data.max() <= 1e150:
            raise ValueError("every entry of the matrix must be a number from 0 to 1e150")
        self.count: int = rows.shape[0]
        self._starts, self._columns, self._entries = rows.indptr, rows.indices, rows.data
        self._covered = np.zeros(rows.shape[1])

    def gains(self, items: Sequence[int]) -> Floats:
        first = self._starts[items]
        sizes = self._starts[np.array(items, np.intp) + 1] - first
        at = np.repeat(first - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        excess = np.maximum(0.0, self._entries[at] - self._covered[self._columns[at]])
        owners = np.repeat(np.arange(len(items)), sizes)
        return np.bincount(owners, excess, len(items)).astype(np.float64)

    def add(self, item: int) -> None:
        row = slice(self._starts[item], self._starts[item + 1])
        np.maximum.at(self._covered, self._columns[row], self._entries[row])

    def last_gains(self) -> Floats:
        order = np.lexsort((self._entries, self._columns))
        columns, entries = self._columns[order], self._entries[order]
        owners = np.repeat(np.arange(self.count), np.diff(self._starts))[order]
        # In each column the largest entry now comes last, just after the second largest.
        below = np.where(np.diff(columns, prepend=-1) == 0, np.roll(entries, 1), 0.0)
        is_best = np.diff(columns, append=-1) != 0
        return np.bincount(owners[is_best], (entries - below)[is_best], self.count).astype(
            np.float64
        )
