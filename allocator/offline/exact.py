"""The best allocation in hindsight, or the best found in time and a bound on what is missing."""

import math
from collections.abc import Callable
from importlib.util import find_spec

from allocator.engine.solving import solve_epoch
from allocator.messages.certificates import Prices
from allocator.offline.flow import best_flow, is_flow
from allocator.offline.goals import Attained, Found, attained
from allocator.offline.improvement import completed, improved
from allocator.offline.problem import Allocation, Problem, Winners, carry_out
from allocator.offline.program import Program, is_piecewise_linear
from allocator.offline.search import Search

# Half of the 1e-9 that a certificate may be off by.
_OPTIMAL = 1 - 5e-10


def needs_highs(problem: Problem) -> bool:
    """Whether an integer program can express the problem, so that it needs no search of ours."""
    return all(map(is_piecewise_linear, problem.users.values()))


def lacks_or_tools(problem: Problem) -> bool:
    """Whether `exact` would begin with a flow, but must do without."""
    return _wants_flow(problem) and find_spec("ortools") is None


def _wants_flow(problem: Problem) -> bool:
    return problem.has_goals or is_flow(problem)


class Best:
    """The best allocation found so far, and what is proved about it."""

    allocation: Allocation

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._merit: tuple[Attained, float] = (), -math.inf
        # No allocation attains more of the goals than this.
        self.ceiling = attained(problem, dict(enumerate(problem.offers)))
        # Bounds on the welfare of the allocations that attain so much, or under None, of all.
        self._bounds: list[tuple[Attained | None, float]] = []

    @property
    def is_nearest(self) -> bool:
        """Whether no allocation attains more of the problem's goals."""
        return self._merit[0] >= self.ceiling

    @property
    def is_optimal(self) -> bool:
        """Whether it is the nearest, and none that is as near has more welfare."""
        is_best = self._merit[1] >= self.upper_bound() * _OPTIMAL
        return self.is_nearest and is_best and not self._problem.counterexample

    def upper_bound(self) -> float:
        """A bound on the welfare of the problem's optimum. One that is refuted does not count."""
        own, welfare = self._merit
        bounds = (x for goals, x in self._bounds if goals is None or goals == own == self.ceiling)
        return min((bound for bound in bounds if bound >= welfare * _OPTIMAL), default=math.inf)

    def consider(self, winners: Winners) -> None:
        """Carry these winners out, and keep the result if it is the best so far."""
        problem = self._problem
        allocation = carry_out(problem, completed(problem, winners), greedy=False)
        merit = attained(problem, allocation.winners), allocation.welfare
        if merit > self._merit:
            self.allocation, self._merit = allocation, merit

    def learn(self, found: Found) -> None:
        """Take up a solver's winners, and what it has proved."""
        if found.is_nearest:
            goals = attained(self._problem, found.winners)
            self.ceiling = min(self.ceiling, goals)
            self._bounds.append((goals, found.upper_bound))
        self.consider(found.winners)

    def bound_all(self, upper_bound: float) -> None:
        """Take up a bound that holds whatever the goals."""
        self._bounds.append((None, upper_bound))


def exact(
    problem: Problem, find_start: Callable[[], Allocation], seconds_left: Callable[[], float]
) -> Best:
    """Try one method after another, until an allocation is proved optimal or time is up.

    `find_start` gives a quick allocation, and is called only if a flow does not settle the
    problem. `seconds_left` is asked again and again, so the caller may end the search early.
    """

    def should_stop() -> bool:
        return seconds_left() <= 0.0

    best, order = Best(problem), range(len(problem.offers))
    if _wants_flow(problem) and not lacks_or_tools(problem):
        best.learn(best_flow(problem, should_stop))
    if not best.is_optimal:
        start = find_start()
        dual = solve_epoch(start.epoch)
        best.consider(start.winners)
        best.bound_all(dual.upper_bound)
        if not best.is_optimal and not should_stop():
            if needs_highs(problem):
                best.learn(Program(problem).solve(seconds_left))
            # HiGHS overlooks a gain that is below its tolerances, and a flow that gains diminish.
            best.consider(improved(problem, best.allocation.winners, order))
        if not best.is_optimal and not needs_highs(problem):
            best.learn(Search(problem, dual, best.allocation, best.ceiling).run(should_stop))
    bound = best.allocation.welfare if best.is_optimal else best.upper_bound()
    best.allocation.epoch.dual.adopt(Prices(), bound)
    return best
