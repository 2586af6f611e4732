"""The paper's bounds, kept up to date in time that follows the users touched.

Every past decision is charged with its winner's curvature of today, never that of its own time:
curvature grows with each offer, won or not, and the theorems need it over all of them.
"""

import math
from typing import Any, final

from mypy_extensions import mypyc_attr

from allocator.messages.certificates import Binding, Bounds
from allocator.valuations.base import Account
from allocator.valuations.summation import Sum


@final
@mypyc_attr(acyclic=True)
class Winnings:
    """What one user won: P, S and m of docs/certificate.md, and the decision that set m."""

    def __init__(self, user: str, account: Account) -> None:
        self.user, self.account = user, account
        self.gains, self.runner_up_gains = Sum(), Sum()
        self.closest, self.closest_id, self.closest_seq = -1.0, "", 0
        # Whether a further offer may still change the curvature.
        self.is_watched = True
        self.is_stale = False
        # This user's term in the stepwise bound's sum, as of the last refresh.
        self.ceiling = 0.0

    def dump(self) -> list[Any]:
        sums = self.gains.dump(), self.runner_up_gains.dump()
        closest = self.closest, self.closest_id, self.closest_seq
        return [sums, closest, self.is_watched, self.ceiling]

    def load(self, state: list[Any]) -> None:
        self.gains, self.runner_up_gains = Sum(*state[0][0]), Sum(*state[0][1])
        self.closest, self.closest_id, self.closest_seq = state[1]
        self.is_watched, self.ceiling = state[2], state[3]


@final
class RunningBounds:
    """Keeps an epoch's welfare, and what its curvature, discriminant and stepwise bounds need."""

    def __init__(self) -> None:
        self.welfare, self._ceiling = Sum(), Sum()
        # These only move one way, so a running extreme is exact.
        self.max_curvature, self.min_discriminant = 0.0, math.inf
        self._worst_factor, self._worst_seq = -1.0, 0
        self._worst_user, self._worst_id = "", ""
        # Users whose winnings or curvature have changed since the last refresh.
        self._stale: list[Winnings] = []

    def see(self, won: Winnings, offer: Any) -> None:
        """Note an offer to the user, won or not."""
        if won.is_watched:
            won.is_watched = won.account.see(offer)
            self._mark(won)

    def record(self, won: Winnings, id: str, seq: int, gain: float, runner_up_gain: float) -> None:
        """Note that the user won an arrival, with this gain and against this runner-up's."""
        if not gain:
            return
        self._mark(won)
        self.welfare.add(gain)
        won.gains.add(gain)
        won.runner_up_gains.add(runner_up_gain)
        closeness = runner_up_gain / gain
        if closeness > won.closest:
            won.closest, won.closest_id, won.closest_seq = closeness, id, seq
            if runner_up_gain:
                ratio = discriminant_of(gain, runner_up_gain)
                self.min_discriminant = min(self.min_discriminant, ratio)

    def refresh(self) -> None:
        """Bring the bounds up to date with the users who have changed since the last refresh."""
        for won in self._stale:
            won.is_stale = False
            curvature = won.account.curvature()
            self.max_curvature = max(self.max_curvature, curvature)
            if won.closest >= 0.0:
                self._recount(won, curvature)
        self._stale.clear()

    def bounds(self) -> Bounds:
        """Theorem 7, Theorem 18 and inequality (35), as of the last refresh."""
        welfare = self.welfare.value()
        return Bounds(
            curvature=1.0 / (1.0 + self.max_curvature),
            discriminant=1.0 / max(1.0, self._worst_factor),
            stepwise=min(1.0, welfare / self._ceiling.value()) if welfare else 1.0,
            dual=None,
        )

    def binding(self) -> Binding | None:
        """The decision that sets the discriminant bound, as of the last refresh."""
        return Binding(self._worst_user, self._worst_id) if self._worst_user else None

    def dump(self) -> list[Any]:
        """The state as plain data. Call it before the users' own, which it brings up to date."""
        self.refresh()
        worst = self._worst_factor, self._worst_seq, self._worst_user, self._worst_id
        extremes = self.max_curvature, self.min_discriminant
        return [self.welfare.dump(), self._ceiling.dump(), extremes, worst]

    def load(self, state: list[Any]) -> None:
        self.welfare, self._ceiling = Sum(*state[0]), Sum(*state[1])
        self.max_curvature, self.min_discriminant = state[2]
        self._worst_factor, self._worst_seq, self._worst_user, self._worst_id = state[3]

    def _mark(self, won: Winnings) -> None:
        if not won.is_stale:
            won.is_stale = True
            self._stale.append(won)

    def _recount(self, won: Winnings, curvature: float) -> None:
        welfare, factor = won.gains.value(), curvature + won.closest
        ceiling = min(welfare + curvature * won.runner_up_gains.value(), max(1.0, factor) * welfare)
        self._ceiling.add(-won.ceiling)
        self._ceiling.add(ceiling)
        won.ceiling = ceiling
        is_earlier = won.closest_seq < self._worst_seq
        if factor > self._worst_factor or (factor == self._worst_factor and is_earlier):
            self._worst_factor, self._worst_seq = factor, won.closest_seq
            self._worst_user, self._worst_id = won.user, won.closest_id


def discriminant_of(gain: float, runner_up_gain: float) -> float:
    """The winner's gain over the runner-up's. JSON has no infinity, so an overflow is capped."""
    return min(gain / runner_up_gain, 1.7976931348623157e308)
