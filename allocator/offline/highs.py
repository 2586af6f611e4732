"""Running HiGHS, and taking from it only what is checked or allowed for."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from allocator.valuations.base import Floats

# Profits are scaled to this, which puts HiGHS's absolute tolerances far below our relative one.
_LARGEST_PROFIT = 1e4
# HiGHS takes a smaller coefficient for 0, which would make its bound too low.
_SMALLEST_COEFFICIENT = 1e-11
_TOLERANCE = 1e-10
_OPTIONS = {
    "output_flag": False,
    # Its reductions round to tolerances of their own, and have cut off the optimum.
    "presolve": "off",
    "mip_rel_gap": _TOLERANCE,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": _TOLERANCE,
    "primal_feasibility_tolerance": _TOLERANCE,
    "dual_feasibility_tolerance": _TOLERANCE,
    "small_matrix_value": 1e-12,
}
_GLANCE_SECONDS = 0.05
# How long HiGHS gets to stop by itself. Some of its steps never look for the request.
_GRACE_SECONDS = 1.0

Rows: TypeAlias = list[tuple[dict[int, float], float]]


def maximise(
    profits: list[float], rows: Rows, whole: list[int], seconds_left: Callable[[], float]
) -> tuple[list[float], float]:
    """Maximise the profit of variables from 0 to 1, with each row's sum at most its limit.

    Returns the best values found and an upper bound. The `whole` variables must be 0 or 1.
    """
    import highspy

    if not any(profits):
        return [], 0.0
    unit = max(profits) / _LARGEST_PROFIT
    solver: Any = highspy.Highs()
    for name, value in {**_OPTIONS, "time_limit": max(0.0, float(seconds_left()))}.items():
        solver.setOptionValue(name, value)
    _load(solver, np.array(profits) / unit, rows, whole)
    solver.changeObjectiveSense(highspy.ObjSense.kMaximize)
    found: list[float] = []

    def keep(event: Any) -> None:
        found[:] = event.data_out.mip_solution

    solver.cbMipImprovingSolution.subscribe(keep)
    if not _run(solver, seconds_left):
        return list(found), math.inf
    solution, status = solver.getSolution(), solver.getModelStatus()
    statuses = highspy.HighsModelStatus
    bound = solver.getInfo().mip_dual_bound
    was_stopped = status in (statuses.kTimeLimit, statuses.kInterrupt)
    if status != statuses.kOptimal and not (was_stopped and bound > 0):
        bound = math.inf
    # A node may be pruned within the gap, and each variable may hide one tolerance of profit.
    bound = max(bound, 0.0) * (1 + 2 * _TOLERANCE) + _TOLERANCE * len(profits)
    return list(solution.col_value) if solution.value_valid else list(found), bound * unit


def _run(solver: Any, seconds_left: Callable[[], float]) -> bool:
    """Solve in HiGHS's own thread, so this one can hear a signal. False if it would not stop."""
    solver.HandleUserInterrupt = True
    solver.startSolve()
    while not solver.wait(_GLANCE_SECONDS)[0]:
        if seconds_left() <= 0.0:
            solver.cancelSolve()
            return bool(solver.wait(_GRACE_SECONDS)[0])
    return True


def _load(solver: Any, profits: Floats, rows: Rows, whole: list[int]) -> None:
    """Hand the program to HiGHS, with the `whole` variables as integers."""
    count, every = len(profits), np.arange(len(profits), dtype=np.int32)
    solver.addVars(count, np.zeros(count), np.ones(count))
    solver.changeColsCost(count, every, profits)
    solver.changeColsIntegrality(len(whole), every[whole], np.ones(len(whole), np.uint8))
    limits = np.array([limit for _, limit in rows], np.float64)
    sizes = np.array([len(row) for row, _ in rows], np.int32)
    variables = np.array([variable for row, _ in rows for variable in row], np.int32)
    values = np.array([value for row, _ in rows for value in row.values()], np.float64)
    # A row is only loosened if a tiny negative one grows, or if HiGHS drops a positive one.
    values = np.where(values < 0.0, np.minimum(values, -_SMALLEST_COEFFICIENT), values)
    entries = len(values), (np.cumsum(sizes) - sizes).astype(np.int32), variables, values
    solver.addRows(len(rows), np.full(len(rows), -np.inf), limits, *entries)
