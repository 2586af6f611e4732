"""Every policy on one problem, against one bound on its optimum."""

import math
from dataclasses import dataclass

from allocator.certificate.dual import with_dual
from allocator.engine.certifying import certificate_of
from allocator.engine.solving import solve_epoch
from allocator.messages.certificates import Certificate
from allocator.offline.improvement import best_of
from allocator.offline.problem import Allocation, Problem, run_online
from allocator.policies import POLICIES

_HISTORY_POINTS = 24
# Smaller than for the final bound: these points only draw a line.
_HISTORY_SAMPLE_ENTRIES = 30_000


@dataclass
class Comparison:
    """What each policy and each method with hindsight made of one problem, by name."""

    pool: str
    upper_bound: float | None
    allocations: dict[str, Allocation]
    certificates: dict[str, Certificate]
    # What each needs in order to decide, in words.
    knows: dict[str, str]
    # Of the greedy policy, at even steps through the stream.
    history: list[Certificate]


def compare_with(problem: Problem, greedy_m: Allocation, *, with_history: bool) -> Comparison:
    """Run every registered policy, and set the results beside that of GREEDY-M."""
    history: list[Certificate] = []
    step = math.ceil(len(problem.offers) / _HISTORY_POINTS)

    def note(allocation: Allocation) -> None:
        count = allocation.epoch.arrivals
        is_drawn = with_history and allocation.epoch.options.policy == "greedy"
        if is_drawn and (count - 1) % step == 0 and count < len(problem.offers):
            bound = solve_epoch(allocation.epoch, None, _HISTORY_SAMPLE_ENTRIES).upper_bound
            history.append(with_dual(certificate_of(allocation.epoch), bound))

    allocations: dict[str, Allocation] = {}
    knows: dict[str, str] = {}
    for name, policy in POLICIES.items():
        learns = problem.learning is not None and policy.without_count is not None
        allocations[name] = run_online(problem, problem.open(name, learn=learns), after_each=note)
        knows[name] = "the past, earlier epochs" if learns else policy.knows
    knows |= dict.fromkeys(("greedy_m", "best"), "the whole log")
    allocations["greedy_m"] = greedy_m
    allocations["best"] = best_of(problem, list(allocations.values()))
    dual = solve_epoch(allocations["best"].epoch).upper_bound
    certificates = {
        name: with_dual(certificate_of(each.epoch), dual) for name, each in allocations.items()
    }
    bounds = [each.upper_bound for each in certificates.values() if each.upper_bound is not None]
    history.append(certificates["greedy"])
    return Comparison(
        problem.pool, min(bounds, default=None), allocations, certificates, knows, history
    )
