"""`budget`: min(B, sum of the offers held)."""

import math

import numpy as np

from allocator.structs import often_written
from allocator.valuations.base import Floats, Majorant, Valuation, require_number
from allocator.valuations.of_sum import SumAccount

# Rounding in the offers themselves reaches the 16th digit of the budget.
_DIGITS = 14
# Floats this large are whole, so adding it rounds, in a fraction of the time that `round` takes.
_NO_FRACTIONS = 2.0**52
_SURELY_BELOW = 1 - 1e-9


@often_written
class BudgetAccount(SumAccount, gc=False):
    budget: float
    steps_per_unit: float
    left: float

    def gain(self, offer: float) -> float:
        left = self.left
        return self.weight * (offer if offer < left else left)

    def discounted_gain(self, offer: float) -> float:
        """Mehta, Saberi, Vazirani and Vazirani: gain * (1 - e^(spent fraction - 1))."""
        return self.gain(offer) * -math.expm1(-self.left / self.budget) if self.left else 0.0

    def take(self, offer: float) -> None:
        if self.left:
            held = self.held
            held.add(offer)
            self.left = self._left_after(held.high + held.low)

    def may_curve_more(self) -> bool:
        return self.others_seen.value() < self.budget

    def curvature(self, including: float | None = None) -> float:
        seen = self.others_seen.high + self.lately_seen + self.smallest_seen + (including or 0.0)
        # Linear while all that was offered fits the budget, and also with no budget at all.
        if seen < _SURELY_BELOW * self.budget or not self.budget:
            return 0.0
        return super().curvature(including)

    def ceiling(self) -> tuple[float, float, float]:
        return self.weight, 0.0, self.weight * self.left

    def saturation(self) -> float:
        return max(0.0, 1.0 - self.left / self.budget) if self.budget else 1.0

    def marginal(self, base: float, offer: float) -> float:
        return min(offer, self._left_after(base) if base else self.budget)

    def _left_after(self, spent: float) -> float:
        """Rounded to a decimal, so that 1 - 0.7 ties with an offer of 0.3 and leaves no dust."""
        if spent >= self.budget:
            return 0.0
        steps = (self.budget - spent) * self.steps_per_unit
        return (steps + _NO_FRACTIONS - _NO_FRACTIONS) / self.steps_per_unit


class BudgetMajorant(Majorant):
    allows_zero_price = True
    highest_price = 1.0

    def alone(self, parameter: Floats, offer: Floats) -> Floats:
        return np.minimum(offer, parameter)

    def intercept(self, parameter: Floats, price: Floats) -> Floats:
        return (1.0 - price) * parameter

    def share(self, parameter: Floats, price: Floats, offer: Floats) -> Floats:
        return price * np.minimum(offer, parameter)

    def search_range(
        self, parameter: Floats, smallest: Floats, largest: Floats, total: Floats
    ) -> tuple[Floats, Floats]:
        return 1e-5 * np.clip(parameter / total, 1e-200, 1.0), np.ones_like(total)


class Budget(Valuation, frozen=True, tag="budget"):
    """Pays each offer in full until `budget` is spent.

    >>> account = Budget(1).open()
    >>> account.take(0.7)
    >>> account.gain(0.5)
    0.3
    """

    budget: float

    majorant = BudgetMajorant()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.budget != 0:
            require_number("budget", self.budget)

    def open(self) -> BudgetAccount:
        budget = float(self.budget)
        steps_per_unit = 10.0 ** (_DIGITS - math.ceil(math.log10(budget or 1.0)))
        return BudgetAccount(float(self.weight), budget, steps_per_unit, left=budget)

    def parameter(self) -> float:
        return self.budget
