"""Every policy on one problem, against one bound on its optimum."""

import math
from dataclasses import dataclass

from allocator.certificate.dual import with_dual
from allocator.engine.solving import solve_epoch
from allocator.messages.certificates import Certificate
from allocator.offline.improvement import best_of
from allocator.offline.problem import Allocation, Problem, run_online

_HISTORY_POINTS = 24
# Smaller than for the final bound: these points only draw a line.
_HISTORY_SAMPLE_ENTRIES = 30_000


@dataclass
class Comparison:
    pool: str
    upper_bound: float | None
    allocations: dict[str, Allocation]
    certificates: dict[str, Certificate]
    # Of the greedy policy, at even steps through the stream.
    history: list[Certificate]


def compare_with(problem: Problem, greedy_m: Allocation, *, with_history: bool) -> Comparison:
    history: list[Certificate] = []
    step = math.ceil(len(problem.offers) / _HISTORY_POINTS)

    def note(allocation: Allocation) -> None:
        count = allocation.epoch.arrivals
        if with_history and (count - 1) % step == 0 and count < len(problem.offers):
            bound = solve_epoch(allocation.epoch, None, _HISTORY_SAMPLE_ENTRIES).upper_bound
            history.append(with_dual(allocation.epoch.certificate(), bound))

    allocations = {
        "greedy": run_online(problem, problem.open("greedy"), after_each=note),
        "balance": run_online(problem, problem.open("balance")),
        "paced": run_online(problem, problem.open("paced")),
        "greedy_m": greedy_m,
    }
    allocations["best"] = best_of(problem, list(allocations.values()))
    dual = solve_epoch(allocations["best"].epoch).upper_bound
    certificates = {
        name: with_dual(each.epoch.certificate(), dual) for name, each in allocations.items()
    }
    bounds = [each.upper_bound for each in certificates.values() if each.upper_bound is not None]
    history.append(certificates["greedy"])
    return Comparison(problem.pool, min(bounds, default=None), allocations, certificates, history)
