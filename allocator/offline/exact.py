"""The best allocation in hindsight, or the best found in time and a bound on what is missing."""

from collections.abc import Callable

from allocator.certificate.solver import Solution
from allocator.messages.certificates import Prices
from allocator.offline.improvement import completed, improved
from allocator.offline.problem import Allocation, Problem, carry_out
from allocator.offline.program import Program, is_piecewise_linear
from allocator.offline.search import Search

# Half of the 1e-9 that a certificate may be off by.
_OPTIMAL = 1 - 5e-10


def needs_highs(problem: Problem) -> bool:
    """Whether `exact` solves this problem as an integer program, and not by its own search."""
    return all(map(is_piecewise_linear, problem.users.values()))


def exact(
    problem: Problem, start: Allocation, dual: Solution, seconds_left: Callable[[], float]
) -> tuple[Allocation, bool]:
    """The allocation, never worse than `start`, and whether it is proved optimal.

    `seconds_left` is asked again and again, so the caller may end the search at any moment.
    """
    found: dict[int, list[str]] | None = None
    bound, complete = dual.upper_bound, False
    if start.welfare < bound * _OPTIMAL and needs_highs(problem):
        found, program_bound = Program(problem).solve(seconds_left)
        bound = min(bound, program_bound)
        # HiGHS overlooks a gain that is below its tolerances.
        found = improved(problem, found, range(len(problem.offers)))
    elif start.welfare < bound * _OPTIMAL:
        search = Search(problem, dual, start.welfare)
        complete = search.run(lambda: seconds_left() <= 0.0)
        found = search.best
    candidates = [start.winners] if found is None else [found, start.winners]
    allocations = (carry_out(problem, completed(problem, x), greedy=False) for x in candidates)
    best = max(allocations, key=lambda allocation: allocation.welfare)
    if bound < best.welfare * _OPTIMAL:
        bound = dual.upper_bound  # An allocation in hand refutes the solver's bound.
    optimal = (complete or best.welfare >= bound * _OPTIMAL) and not problem.counterexample
    best.epoch.dual.adopt(Prices(), best.welfare if optimal else bound)
    return best, optimal
