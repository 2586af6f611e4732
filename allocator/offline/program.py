"""The optimum for piecewise-linear valuations, as a mixed-integer program for HiGHS."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from allocator.offline.problem import Problem
from allocator.valuations.base import Valuation
from allocator.valuations.budget import Budget
from allocator.valuations.coverage import Coverage
from allocator.valuations.linear import Linear
from allocator.valuations.top_k import TopK

# Profits are scaled to this, which puts HiGHS's absolute tolerances far below our relative one.
_LARGEST_PROFIT = 1e3
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 1e-10,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


def is_piecewise_linear(valuation: Valuation) -> bool:
    return isinstance(valuation, Linear | Budget | TopK | Coverage)


def _useful_pairs(problem: Problem) -> list[tuple[int, str]]:
    """A `top_k` user has no use for an offer below k others for which nobody competes."""
    uncontested: dict[str, list[Any]] = defaultdict(list)
    for offers in problem.offers:
        for user, offer in offers.items() if len(offers) == 1 else ():
            uncontested[user].append(offer)
    floors: dict[str, Any] = {
        user: sorted(uncontested[user])[-valuation.k]
        for user, valuation in problem.users.items()
        if isinstance(valuation, TopK) and len(uncontested[user]) >= valuation.k
    }
    return [
        (index, user)
        for index, offers in enumerate(problem.offers)
        for user, offer in offers.items()
        if user not in floors or offer >= floors[user]
    ]


class Program:
    """Every variable is in [0, 1], and every row is a sum with an upper limit."""

    def __init__(self, problem: Problem) -> None:
        self._pairs = _useful_pairs(problem)
        self._profits = [0.0] * len(self._pairs)
        self._rows: list[tuple[dict[int, float], float]] = []
        # With only these two kinds of row the problem is a flow, whose vertices are whole.
        self._is_flow = all(isinstance(each, Linear | TopK) for each in problem.users.values())
        by_arrival: dict[int, dict[int, float]] = defaultdict(dict)
        by_user: dict[str, dict[int, Any]] = defaultdict(dict)
        for variable, (index, user) in enumerate(self._pairs):
            by_arrival[index][variable] = 1.0
            by_user[user][variable] = problem.offers[index][user]
        self._rows += [(row, 1.0) for row in by_arrival.values() if len(row) > 1]
        for user, offers in by_user.items():
            self._add_user(problem.users[user], offers)

    def solve(self, time_limit_seconds: float) -> tuple[dict[int, str], float]:
        """The best picks found, and a bound on the optimum, which may be infinite."""
        import highspy

        if not any(self._profits):
            return {}, 0.0
        solver: Any = highspy.Highs()
        for name, value in {**_OPTIONS, "time_limit": float(time_limit_seconds)}.items():
            solver.setOptionValue(name, value)
        unit = max(self._profits) / _LARGEST_PROFIT
        self._load(solver, unit)
        solver.changeObjectiveSense(highspy.ObjSense.kMaximize)
        solver.run()
        values, info = solver.getSolution().col_value, solver.getInfo()
        picks = dict(pair for pair, value in zip(self._pairs, values, strict=False) if value > 0.5)
        status = solver.getModelStatus()
        if self._is_flow:
            solved = status == highspy.HighsModelStatus.kOptimal
            return picks, info.objective_function_value * unit if solved else math.inf
        sound = status in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit)
        return picks, info.mip_dual_bound * unit if sound and info.mip_dual_bound > 0 else math.inf

    def _load(self, solver: Any, unit: float) -> None:
        count = len(self._profits)
        every = np.arange(count, dtype=np.int32)
        solver.addVars(count, np.zeros(count), np.ones(count))
        solver.changeColsCost(count, every, np.array(self._profits) / unit)
        if not self._is_flow:
            solver.changeColsIntegrality(
                len(self._pairs), every, np.ones(len(self._pairs), np.uint8)
            )
        sizes = np.array([len(row) for row, _ in self._rows], np.int32)
        solver.addRows(
            len(sizes),
            np.full(len(sizes), -np.inf),
            np.array([limit for _, limit in self._rows]),
            int(sizes.sum()),
            (np.cumsum(sizes) - sizes).astype(np.int32),
            np.array([variable for row, _ in self._rows for variable in row], np.int32),
            np.array([value for row, _ in self._rows for value in row.values()]),
        )

    def _variable(self, profit: float) -> int:
        self._profits.append(profit)
        return len(self._profits) - 1

    def _add_user(self, valuation: Valuation, offers: dict[int, Any]) -> None:
        weight = valuation.weight
        if isinstance(valuation, Coverage):
            topics: dict[str, dict[int, float]] = defaultdict(dict)
            for given, amounts in offers.items():
                for topic, amount in amounts.items():
                    counted = self._variable(weight * valuation.topic_weight(topic) * amount)
                    self._rows.append(({counted: 1.0, given: -1.0}, 0.0))
                    topics[topic][counted] = 1.0
            self._rows += [(row, 1.0) for row in topics.values()]
        elif isinstance(valuation, Budget) and math.fsum(offers.values()) > valuation.budget:
            if budget := valuation.budget:
                # In units of the largest offer, so that no coefficient is needlessly small.
                unit = min(budget, max(offers.values()))
                row = {given: -min(offer, budget) / unit for given, offer in offers.items()}
                self._rows.append(({**row, self._variable(weight * budget): budget / unit}, 0.0))
        else:
            for given, offer in offers.items():
                self._profits[given] = weight * offer
            if isinstance(valuation, TopK):
                self._rows.append((dict.fromkeys(offers, 1.0), valuation.k))
