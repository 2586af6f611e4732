"""The set functions that GREEDY maximises: anyone's own, or coverage from a matrix."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from allocator.valuations.base import Floats

# So that a block of rows stays in the processor's cache.
_CELLS_PER_BLOCK = 1 << 17
_ROUNDING = 1e-12


class Objective(Protocol):
    count: int
    # How many gains are worth computing at once, even if some turn out not to be needed.
    batch: int

    def gains(self, items: Sequence[int]) -> Floats:
        """Of each item on top of those added."""

    def add(self, item: int) -> None: ...

    def last_gains(self) -> Floats:
        """Of each item on top of all the others."""


class FunctionObjective:
    batch = 1

    def __init__(self, function: Callable[[list[int]], float], count: int) -> None:
        self.count = count
        self._function = function
        self._chosen: list[int] = []
        self._value = self._evaluate([])
        if self._value:
            raise ValueError(f"the empty set must be worth 0, not {self._value}")

    def gains(self, items: Sequence[int]) -> Floats:
        return np.array(
            [self._gain(self._evaluate([*self._chosen, i]), self._value) for i in items]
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
        value = float(self._function(items))
        if not math.isfinite(value):
            raise ValueError(f"the function gave {value} for a set of {len(items)} items")
        return value

    def _gain(self, larger: float, smaller: float) -> float:
        if larger < smaller - _ROUNDING * abs(smaller):
            raise ValueError(
                f"the function is not monotone: one more item took {smaller} to {larger}"
            )
        return max(0.0, larger - smaller)


class MatrixObjective:
    """A row for each item. A set is worth the sum over the columns of its largest entry there."""

    def __init__(self, matrix: ArrayLike) -> None:
        self._matrix: Any = np.ascontiguousarray(matrix, dtype=np.float64)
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
