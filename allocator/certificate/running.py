"""The paper's bounds, kept up to date in time that follows the users touched.

Every past decision is charged with its winner's curvature of today, never that of its own time:
curvature grows with each offer, won or not, and the theorems need it over all of them.

The bounds depend only on how the users stand, and never on when they were last read.
"""

import math
from typing import Any, Final, final

from mypy_extensions import mypyc_attr

from allocator.messages.certificates import Binding, Bounds
from allocator.valuations.base import Account
from allocator.valuations.summation import ExactSum, Sum

SMALLEST_RATIO: Final = 2.2250738585072014e-308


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
        self.is_stale = self.is_listed = False
        # As of the last refresh: c, then c + m, and this user's term in the stepwise bound's sum.
        self.curvature, self.factor, self.ceiling = 0.0, -1.0, 0.0

    def binds_before(self, other: "Winnings") -> bool:
        """By the larger c + m, then the earlier decision, then the name."""
        if self.factor != other.factor:
            return self.factor > other.factor
        if self.closest_seq != other.closest_seq:
            return self.closest_seq < other.closest_seq
        return self.user < other.user

    def dump(self) -> list[Any]:
        sums = self.gains.dump(), self.runner_up_gains.dump()
        return [sums, (self.closest, self.closest_id, self.closest_seq), self.is_watched]

    def load(self, state: list[Any]) -> None:
        self.gains, self.runner_up_gains = Sum(*state[0][0]), Sum(*state[0][1])
        self.closest, self.closest_id, self.closest_seq = state[1]
        self.is_watched = state[2]


@final
class RunningBounds:
    """Keeps an epoch's welfare, and what its curvature, discriminant and stepwise bounds need."""

    def __init__(self) -> None:
        self.welfare, self._ceiling = Sum(), ExactSum()
        self.max_curvature, self.min_discriminant = 0.0, math.inf
        # The winner who sets the discriminant bound, and their decision that did so.
        self._worst: Winnings | None = None
        self._worst_seq = 0
        self._everyone: list[Winnings] = []
        # Users whose winnings or curvature have changed since the last refresh.
        self._stale: list[Winnings] = []

    def see(self, won: Winnings, offer: Any, keeps_watching: bool) -> None:
        """Note an offer to the user, won or not."""
        if won.is_watched:
            won.is_watched = won.account.see(offer) or keeps_watching
            self.mark(won)

    def record(self, won: Winnings, id: str, seq: int, gain: float, runner_up_gain: float) -> None:
        """Note that the user won an arrival, with this gain and against this runner-up's."""
        if not gain:
            return
        self.mark(won)
        self.welfare.add(gain)
        won.gains.add(gain)
        won.runner_up_gains.add(runner_up_gain)
        closeness = runner_up_gain / gain
        if closeness > won.closest:
            won.closest, won.closest_id, won.closest_seq = closeness, id, seq
            if runner_up_gain:
                ratio = discriminant_of(gain, runner_up_gain)
                self.min_discriminant = min(self.min_discriminant, ratio)

    def mark(self, won: Winnings) -> None:
        """Note that the user's winnings or curvature may have changed."""
        if not won.is_stale:
            won.is_stale = True
            self._stale.append(won)

    def refresh(self) -> None:
        """Bring the bounds up to date with the users who have changed since the last refresh."""
        has_fallen = False
        for won in self._stale:
            curvature, factor = won.curvature, won.factor
            self._recount(won)
            if won.curvature < curvature == self.max_curvature:
                has_fallen = True
            if won is self._worst and (
                won.factor < factor or (won.factor == factor and won.closest_seq != self._worst_seq)
            ):
                has_fallen = True
        # The extremes fall only by rounding or by a raised budget, so searching all users is rare.
        if has_fallen:
            self.max_curvature, self._worst = 0.0, None
        for won in self._everyone if has_fallen else self._stale:
            self.max_curvature = max(self.max_curvature, won.curvature)
            if won.closest >= 0.0 and (self._worst is None or won.binds_before(self._worst)):
                self._worst = won
        self._worst_seq = 0 if self._worst is None else self._worst.closest_seq
        self._stale.clear()

    def bounds(self) -> Bounds:
        """Theorem 7, Theorem 18 and inequality (35), as of the last refresh."""
        return Bounds(
            curvature=1.0 / (1.0 + self.max_curvature),
            discriminant=1.0 if self._worst is None else 1.0 / max(1.0, self._worst.factor),
            stepwise=proven_ratio(self.welfare.value(), self._ceiling.value()),
            dual=None,
        )

    def binding(self) -> Binding | None:
        """The decision that sets the discriminant bound, as of the last refresh."""
        return None if self._worst is None else Binding(self._worst.user, self._worst.closest_id)

    def dump(self) -> list[Any]:
        """The state as plain data, without what follows from the users' own."""
        # The gaps keep the places that saved pools of format 1 have these in.
        return [self.welfare.dump(), None, (None, self.min_discriminant)]

    def load(self, state: list[Any]) -> None:
        """Take up what `dump` described. Each user's winnings must then be marked."""
        self.welfare, self.min_discriminant = Sum(*state[0]), state[2][1]

    def _recount(self, won: Winnings) -> None:
        if not won.is_listed:
            self._everyone.append(won)
        won.is_stale, won.is_listed = False, True
        won.curvature = curvature = won.account.curvature()
        if won.closest < 0.0:
            return
        welfare, runner_up_gains = won.gains.value(), won.runner_up_gains.value()
        won.factor = curvature + won.closest
        ceiling = min(welfare + curvature * runner_up_gains, max(1.0, won.factor) * welfare)
        if ceiling != won.ceiling:
            self._ceiling.add(-won.ceiling)
            self._ceiling.add(ceiling)
            won.ceiling = ceiling


def proven_ratio(value: float, upper_bound: float) -> float:
    """The share of the optimum that a value has at least, given this bound on the optimum."""
    ratio = value / upper_bound if upper_bound > value else 1.0
    # Below this a float has too few digits, and may have been rounded far up.
    return ratio if ratio >= SMALLEST_RATIO else 0.0


def discriminant_of(gain: float, runner_up_gain: float) -> float:
    """The winner's gain over the runner-up's. JSON has no infinity, so an overflow is capped."""
    return min(gain / runner_up_gain, 1.7976931348623157e308)
