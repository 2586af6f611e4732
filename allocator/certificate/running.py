"""The paper's bounds, kept up to date in time that follows the users touched.

Every past decision is charged with its winner's curvature of today, never that of its own time:
curvature grows with each offer, won or not, and the theorems need it over all of them.
"""

import math
from collections.abc import Mapping
from typing import Any

from msgspec import Struct, field

from allocator.messages.arrivals import Decision
from allocator.messages.certificates import Binding, Bounds
from allocator.structs import often_written
from allocator.valuations.base import Account
from allocator.valuations.summation import Sum

# So many gains are added plainly before the slower, exact sum takes them.
_PLAIN_TERMS = 16


@often_written
class Winnings(Struct, array_like=True, gc=False):
    """What one user won: P, S and m of docs/certificate.md, and the decision that set m."""

    gains: Sum = field(default_factory=Sum)
    runner_up_gains: Sum = field(default_factory=Sum)
    recent_gains: float = 0.0
    recent_runner_up_gains: float = 0.0
    closest: float = -1.0
    closest_id: str = ""
    closest_seq: int = 0
    count: int = 0
    # What the totals hold for this user, until the next refresh.
    counted_welfare: float = 0.0
    counted_ceiling: float = 0.0
    counted: int = 0
    counted_curvature: float = 0.0

    def welfare(self) -> float:
        return self.gains.value() + self.recent_gains


class RunningBounds(Struct, gc=False):
    winnings: dict[str, Winnings] = {}
    # Users whose winnings or curvature changed since the last refresh.
    stale: set[str] = set()
    welfare: Sum = field(default_factory=Sum)
    ceiling: Sum = field(default_factory=Sum)
    # These only grow, so a running maximum is exact.
    max_curvature: float = 0.0
    worst_factor: float = -1.0
    worst_seq: int = 0
    binding: Binding | None = None
    min_discriminant: float = math.inf

    def record(self, decisions: list[Decision]) -> None:
        winnings, stale = self.winnings, self.stale
        for decision in decisions:
            user, gain, runner_up_gain = decision.user, decision.gain, decision.runner_up_gain
            if user is None or not gain:
                continue
            won = winnings.get(user)
            if won is None:
                won = winnings[user] = Winnings()
            stale.add(user)
            won.count += 1
            won.recent_gains += gain
            won.recent_runner_up_gains += runner_up_gain
            if not won.count % _PLAIN_TERMS:
                won.gains.add(won.recent_gains)
                won.runner_up_gains.add(won.recent_runner_up_gains)
                won.recent_gains = won.recent_runner_up_gains = 0.0
            closeness = runner_up_gain / gain
            if closeness > won.closest:
                won.closest, won.closest_id, won.closest_seq = closeness, decision.id, decision.seq
                discriminant = decision.discriminant or math.inf
                self.min_discriminant = min(self.min_discriminant, discriminant)

    def refresh(self, accounts: Mapping[str, Account[Any]]) -> None:
        for user in self.stale:
            curvature = accounts[user].curvature()
            if curvature > self.max_curvature:
                self.max_curvature = curvature
            won = self.winnings.get(user)
            if won and (won.count != won.counted or curvature != won.counted_curvature):
                self._recount(user, won, curvature)
        self.stale.clear()

    def bounds(self, dual: float | None) -> Bounds:
        """Theorem 7, Theorem 18 and inequality (35), as of the last refresh."""
        welfare = self.welfare.value()
        return Bounds(
            curvature=1.0 / (1.0 + self.max_curvature),
            discriminant=1.0 / max(1.0, self.worst_factor),
            stepwise=min(1.0, welfare / self.ceiling.value()) if welfare else 1.0,
            dual=dual,
        )

    def _recount(self, user: str, won: Winnings, curvature: float) -> None:
        welfare, factor = won.welfare(), curvature + won.closest
        passed_over = won.runner_up_gains.value() + won.recent_runner_up_gains
        ceiling = min(welfare + curvature * passed_over, max(1.0, factor) * welfare)
        self.welfare.add(-won.counted_welfare)
        self.welfare.add(welfare)
        self.ceiling.add(-won.counted_ceiling)
        self.ceiling.add(ceiling)
        won.counted_welfare, won.counted_ceiling = welfare, ceiling
        won.counted, won.counted_curvature = won.count, curvature
        if (factor, -won.closest_seq) > (self.worst_factor, -self.worst_seq):
            self.worst_factor, self.worst_seq = factor, won.closest_seq
            self.binding = Binding(user, won.closest_id)
