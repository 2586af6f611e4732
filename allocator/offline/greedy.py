"""GREEDY under a matroid: Algorithm 1 of Rajaraman and Vaze (arXiv 1810.12861), with its bounds.

Gains only fall, so an old one is an upper bound, and most need no refresh. The two best are always
refreshed, since the discriminant is their ratio.
"""

import heapq
import math
import operator
from collections.abc import Callable, Iterable

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import ArrayLike

from allocator.certificate.running import discriminant_of, proven_ratio
from allocator.offline.matroids import IndependentSet, Matroid, empty_set_maker
from allocator.offline.objectives import (
    FunctionObjective,
    MatrixObjective,
    Objective,
    SparseObjective,
)
from allocator.valuations.base import Floats

# The bound from gains is tried at each of the first steps, and then ever more rarely.
_STEPS_ALWAYS_TRIED = 100
_REFRESHED_PER_PICK = 10


class SelectionBounds(Struct, frozen=True):
    """Proven lower bounds on value / optimum: Theorems 6, 7 and 9, and the one from gains."""

    half: float
    curvature: float
    discriminant: float
    gains: float


class Selection(Struct, frozen=True):
    """The items that `select` chose, with their value and how near it is proved to be to the best.

    `selected`, `gains` and `discriminants` go step by step. None is an infinite discriminant.
    `forced_from` is the paper's i_0: the step, counting from 1, from which no choice was left.
    """

    selected: list[int]
    value: float
    ratio: float
    upper_bound: float
    bounds: SelectionBounds
    gains: list[float]
    discriminants: list[float | None]
    forced_from: int
    curvature: float


def select(
    objective: ArrayLike | Callable[[list[int]], float],
    matroid: Matroid,
    *,
    count: int | None = None,
    lazy: bool = True,
    initial: Iterable[int] = (),
    on_pick: Callable[[int], object] = lambda _: None,
) -> Selection:
    """Pick items greedily, ties to the earliest, and bound how far that is from the best.

    `objective` is a matrix with a row for each item, where a set is worth the sum of its columns'
    maxima. Or it is a monotone submodular function of a list of item numbers below `count`.
    The items in `initial` come first, and the best is then among the sets that hold them.

    >>> from allocator import Uniform
    >>> chosen = select([[3, 0, 0], [2, 2, 0], [0, 0, 2]], Uniform(2))
    >>> chosen.selected, chosen.value
    ([1, 2], 6.0)
    """
    function: Objective
    if hasattr(objective, "tocsr"):
        function = SparseObjective(objective)
    elif not callable(objective):
        function = MatrixObjective(objective)
    elif count is None:
        raise ValueError("a function needs `count`, the number of items")
    else:
        function = FunctionObjective(objective, count)
    given, empty = (
        [operator.index(item) for item in initial],
        empty_set_maker(matroid, function.count),
    )

    first, seen = empty(), set[int]()
    for item in given:
        if not 0 <= item < function.count or item in seen or not first.allows(item):
            raise ValueError(f"initial item {item} is unknown, repeated or not allowed")
        first.add(item)
        seen.add(item)

    def with_given() -> IndependentSet:
        chosen = empty()
        for item in given:
            chosen.add(item)
        return chosen

    gains = []
    for item in given:
        gains.append(float(function.gains([item])[0]))
        function.add(item)
    rest = _Run(function, with_given, lazy, given, math.fsum(gains)).finish(on_pick)
    return _after(given, gains, rest) if given else rest


def _after(given: list[int], gains: list[float], rest: Selection) -> Selection:
    """Put the given items in front of the selection that followed them.

    `rest` is worth what it adds to the given items, which are worth the same in every set.
    """
    value, upper_bound = (math.fsum([*gains, each]) for each in (rest.value, rest.upper_bound))
    ratio = proven_ratio(value, upper_bound)
    return replace(
        rest,
        selected=given + rest.selected,
        value=value,
        ratio=ratio,
        upper_bound=upper_bound,
        gains=gains + rest.gains,
        discriminants=[None] * len(given) + rest.discriminants,
        forced_from=len(given) + rest.forced_from,
    )


class _Run:
    """One run of GREEDY, which keeps the items in a heap by their last known gains."""

    def __init__(
        self,
        objective: Objective,
        empty: Callable[[], IndependentSet],
        lazy: bool,
        given: list[int],
        value: float,
    ) -> None:
        self._objective, self._empty, self._lazy = objective, empty, lazy
        self._chosen = empty()
        self._alone = objective.gains(list(range(objective.count)))
        self._given = set(given)
        self._alone[given] = 0.0
        # An upper bound on each item's gain, and the step at which it was exact.
        self._known = self._alone.copy()
        self._heap = [
            (-gain, item, 0)
            for item, gain in enumerate(self._alone.tolist())
            if item not in self._given
        ]
        heapq.heapify(self._heap)
        self._selected: list[int] = []
        self._value = value
        self._gains: list[float] = []
        self._runner_up_gains: list[float] = []

    def finish(self, on_pick: Callable[[int], object]) -> Selection:
        """Pick items until none is allowed, and return them with their bounds."""
        upper_bound, next_try = math.inf, 0
        while best := self._best():
            second = self._best()
            if (step := len(self._selected)) >= next_try:
                upper_bound = min(upper_bound, self._bound_from_gains())
                next_try = step + 1 + step // _STEPS_ALWAYS_TRIED * (step // 20)
            self._take(best[1], -best[0], -second[0] if second else 0.0)
            on_pick(best[1])
            if second:
                heapq.heappush(self._heap, second)
        # Only the largest gains count in the last bound, so only they are worth a refresh.
        largest = np.argsort(-self._known)[: _REFRESHED_PER_PICK * (len(self._selected) + 1)]
        self._refresh(largest[self._known[largest] > 0.0].tolist())
        return self._certify(min(upper_bound, self._bound_from_gains()))

    def _best(self) -> tuple[float, int, int] | None:
        """Remove and return the allowed item with the largest gain."""
        heap, step = self._heap, len(self._selected)
        while heap and not self._chosen.is_full:
            stale: list[int] = []
            while heap and heap[0][2] != step and len(stale) < self._objective.batch:
                if self._chosen.allows(item := heapq.heappop(heap)[1]):
                    stale.append(item)
            for item, gain in zip(stale, self._refresh(stale), strict=True):
                heapq.heappush(heap, (-gain, item, step))
            if heap and heap[0][2] == step and self._chosen.allows((top := heapq.heappop(heap))[1]):
                return top
        return None

    def _refresh(self, items: list[int]) -> list[float]:
        gains: Floats = self._objective.gains(items)
        # A gain is the difference of two values, each of which may be rounded.
        slack = self._objective.rounding * (self._value + gains)
        if np.any(gains > self._known[items] + slack):
            raise ValueError("the function is not submodular: a gain grew as items were added")
        self._known[items] = gains
        return list(gains.tolist())

    def _take(self, item: int, gain: float, runner_up_gain: float) -> None:
        self._selected.append(item)
        self._gains.append(gain)
        self._value += gain
        self._runner_up_gains.append(runner_up_gain)
        self._chosen.add(item)
        self._objective.add(item)
        self._known[item] = 0.0
        if not self._lazy:
            self._heap = sorted((-math.inf, item, -1) for _, item, _ in self._heap)

    def _bound_from_gains(self) -> float:
        """The value so far, plus the most that any independent set's gains add up to."""
        best, total = self._empty(), math.fsum(self._gains)
        for item in map(int, np.argsort(-self._known)):
            if best.is_full or not self._known[item]:
                break
            if best.allows(item):
                best.add(item)
                total += float(self._known[item])
        return total

    def _forced_from(self) -> int:
        """One more than the number of steps that it took to rule out every item not selected."""
        chosen, steps = self._empty(), 0
        for item in sorted(set(range(self._objective.count)) - set(self._selected) - self._given):
            while steps < len(self._selected) and chosen.allows(item):
                chosen.add(self._selected[steps])
                steps += 1
        return steps + 1

    def _curvature(self) -> float:
        useful = self._alone > 0.0
        left_out = np.ones(len(useful), bool)
        left_out[self._selected] = False
        if np.any(useful & left_out & (self._known == 0.0)):
            return 1.0  # Worthless on top of the selection, and so on top of everything.
        kept = self._objective.last_gains()[useful] / self._alone[useful]
        return 1.0 - float(kept.min(initial=1.0))

    def _certify(self, upper_bound: float) -> Selection:
        value, curvature, forced_from = (
            math.fsum(self._gains),
            self._curvature(),
            self._forced_from(),
        )
        steps = list(zip(self._gains, self._runner_up_gains, strict=True))
        closest = max((r / g for g, r in steps[: forced_from - 1] if g), default=0.0)
        bounds = SelectionBounds(
            half=0.5,
            curvature=1.0 / (1.0 + curvature),
            discriminant=1.0 / max(1.0, curvature + closest),
            gains=proven_ratio(value, upper_bound),
        )
        ratio = max(bounds.discriminant, bounds.gains)
        return Selection(
            selected=self._selected,
            value=value,
            ratio=ratio,
            upper_bound=value / ratio,
            bounds=bounds,
            gains=self._gains,
            discriminants=[discriminant_of(g, r) if r else None for g, r in steps],
            forced_from=forced_from,
            curvature=curvature,
        )
