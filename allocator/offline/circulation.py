"""The most profitable circulation in a network, found by OR-Tools and proved by node prices.

OR-Tools takes whole numbers, so profits are rounded. Prices for the nodes then show how much the
rounding may have cost, which is the gap. No best circulation moves an arc whose profit at those
prices exceeds the gap, so such arcs are fixed, and the rest are solved again in finer units.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from allocator.valuations.base import Floats

Integers: TypeAlias = NDArray[np.int64]

# OR-Tools multiplies a cost by the number of nodes and adds it up along paths, in 64 bits.
_BITS = 28
_MOST_PASSES = 10
_ROUNDING = 2.0**-52


class Circulation:
    """Whole flows on arcs, with as much going into each node as out of it."""

    def __init__(self, tails: Integers, heads: Integers, capacities: Integers) -> None:
        self.flows = np.zeros(len(tails), np.int64)
        self._tails, self._heads, self._capacities = tails, heads, capacities
        self._nodes = int(max(tails.max(initial=0), heads.max(initial=0))) + 1
        # The arcs in which the best circulations may still differ.
        self._free = np.flatnonzero(capacities)

    def maximise(self, profits: Floats, should_stop: Callable[[], bool]) -> float:
        """Make `flows` as profitable as can be, and return how much more may be possible.

        That is infinite if it was stopped at once. No later call loses any of this profit, and
        after a result of 0, each chooses among all the circulations that have it.
        """
        reduced, gap, noise = profits[self._free], math.inf, 0.0
        for _ in range(_MOST_PASSES):
            if not reduced.any():
                return noise
            shift = _BITS - math.frexp(np.abs(reduced).max())[1]
            whole = np.rint(np.ldexp(reduced, shift)).astype(np.int64)
            is_solved = not should_stop() and self._solve(whole)
            if not is_solved or (rises := self._price_rises(whole, should_stop)) is None:
                break
            reduced -= np.ldexp(rises.astype(np.float64), -shift)
            flows, capacities = self.flows[self._free], self._capacities[self._free]
            gap = float((reduced * (np.where(reduced > 0.0, capacities, 0) - flows)).sum())
            is_free = np.abs(reduced) <= gap
            self._free, reduced = self._free[is_free], reduced[is_free]
            noise += _ROUNDING * float((np.abs(reduced) * capacities[is_free]).sum())
        self._free = self._free[reduced == 0.0]
        return gap + noise

    def _solve(self, profits: Integers) -> bool:
        """Choose the flows of the free arcs anew. Says whether OR-Tools could."""
        from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

        free, nodes, solver = self._free, self._nodes, SimpleMinCostFlow()
        tails, heads, flows = self._tails[free], self._heads[free], self.flows[free]
        # Its time grows with the number of digits.
        costs = -profits // np.gcd.reduce(profits)
        arcs = solver.add_arcs_with_capacity_and_unit_cost(
            tails, heads, self._capacities[free], costs
        )
        supplies = np.bincount(tails, flows, nodes) - np.bincount(heads, flows, nodes)
        solver.set_nodes_supplies(np.arange(nodes), supplies.astype(np.int64))
        if is_solved := bool(solver.solve() == solver.OPTIMAL):
            self.flows[free] = solver.flows(arcs)
        return is_solved

    def _price_rises(self, profits: Integers, should_stop: Callable[[], bool]) -> Integers | None:
        """How the price rises along each free arc, at prices under which no change would pay.

        The prices are the longest paths among the possible changes, by Bellman and Ford. They
        exist only if the flows are optimal, so nothing rests on OR-Tools being right.
        """
        tails, heads, flows = (x[self._free] for x in (self._tails, self._heads, self.flows))
        can_rise, can_fall = flows < self._capacities[self._free], flows > 0
        starts = np.concatenate([tails[can_rise], heads[can_fall]])
        order = np.argsort(starts, kind="stable")
        ends = np.concatenate([heads[can_rise], tails[can_fall]])[order]
        gains = np.concatenate([profits[can_rise], -profits[can_fall]])[order]
        # In that order, the changes that start at one node are together.
        counts = np.bincount(starts, minlength=self._nodes)
        lasts = np.cumsum(counts)
        prices, risen = np.zeros(self._nodes, np.int64), np.arange(self._nodes)
        for _ in range(self._nodes + 1):
            sizes, before = counts[risen], prices.copy()
            changes = np.repeat(lasts[risen] - np.cumsum(sizes), sizes) + np.arange(sizes.sum())
            np.maximum.at(prices, ends[changes], np.repeat(prices[risen], sizes) + gains[changes])
            if not len(risen := np.flatnonzero(prices > before)):
                return prices[heads] - prices[tails]
            if should_stop():
                break
        return None
