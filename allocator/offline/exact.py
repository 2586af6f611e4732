"""The best allocation in hindsight, or the best found in time and a bound on what is missing."""

from collections.abc import Callable

from allocator.certificate.solver import Solution
from allocator.offline.problem import Outcome, Pick, Problem, carry_out
from allocator.offline.program import Program, is_piecewise_linear
from allocator.offline.search import Search

_OPTIMAL = 1 - 1e-9


def needs_highs(problem: Problem) -> bool:
    return all(map(is_piecewise_linear, problem.users.values()))


def exact(
    problem: Problem, start: Outcome, dual: Solution, seconds_left: Callable[[], float]
) -> tuple[Outcome, bool]:
    """The outcome, never worse than `start`, and whether it is proved optimal."""
    found: dict[int, str] | None = None
    bound, complete = dual.upper_bound, False
    if start.welfare < bound * _OPTIMAL and needs_highs(problem):
        found, program_bound = Program(problem).solve(max(0.0, seconds_left()))
        bound = min(bound, program_bound)
    elif start.welfare < bound * _OPTIMAL:
        search = Search(problem, dual, start.welfare)
        complete = search.run(lambda: seconds_left() <= 0.0)
        found = search.best
    candidates = [sorted(start.picks)]
    if found:
        # What the solver left out is surplus, which harms nobody who gets it.
        candidates.append([(i, found.get(i, user)) for i, user in sorted(start.picks)])
    outcomes = (carry_out(problem, list[Pick](picks), greedy=False) for picks in candidates)
    best = max(outcomes, key=lambda outcome: outcome.welfare)
    optimal = complete or best.welfare >= bound * _OPTIMAL
    best.epoch.adopt({}, best.welfare if complete else bound)
    return best, optimal
