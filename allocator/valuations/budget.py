"""`budget`: min(B, sum of the offers held)."""

import math
from typing import Any, Final, final

import numpy as np

from allocator.figures import told_apart
from allocator.valuations.base import Floats, Majorant
from allocator.valuations.of_sum import SumAccount

# Rounding in the offers themselves reaches the 16th digit of the budget.
_DIGITS: Final = 14
# Floats this large have no fraction, so adding and subtracting it rounds to a whole number.
_NO_FRACTIONS: Final = 2.0**52
_SURELY_BELOW: Final = 1 - 1e-9


@final
class BudgetAccount(SumAccount):
    """A budget and what is left of it. `held` is the sum of the gains, not of the offers."""

    def __init__(self, weight: float, budget: float) -> None:
        super().__init__(weight)
        self.budget = self.left = budget
        self._steps_per_unit = _steps_per_unit(budget)

    def set_budget(self, budget: float) -> None:
        """Change the budget, and keep what has been spent."""
        self.budget, self._steps_per_unit = budget, _steps_per_unit(budget)
        self.left = self._left_after(self.held.value())

    def gain(self, offer: Any) -> float:
        amount: float = offer
        return self.weight * min(amount, self.left)

    def projected_gain(self, offer: Any, elapsed: float) -> float:
        """An offer counts in full until the budget ends, so pacing prices the budget instead."""
        return self.gain(offer)

    def explain(self, offer: Any, wins: int) -> str:
        if offer <= self.left:
            return ""
        left, budget = told_apart(self.left, self.budget)
        return f"has {left} of its budget of {budget} left"

    def take(self, offer: Any) -> None:
        amount: float = offer
        self.held.add(min(amount, self.left))
        self.left = self._left_after(self.held.value()) if amount < self.left else 0.0

    def see(self, offer: Any) -> bool:
        super().see(offer)
        return self.others_seen.value() < self.budget

    def curvature(self, including: Any = None) -> float:
        offer: float = 0.0 if including is None else including
        # While everything offered fits the budget the valuation is linear, with no rounding.
        if self.others_seen.value() + self.smallest_seen + offer < _SURELY_BELOW * self.budget:
            return 0.0
        return super().curvature(including)

    def saturation(self) -> float | None:
        return max(0.0, 1.0 - self.left / self.budget) if self.budget else 1.0

    def marginal(self, base: float, offer: float) -> float:
        return min(offer, self._left_after(base))

    def dump(self) -> list[Any]:
        return [super().dump(), self.budget, self.left]

    def load(self, state: list[Any]) -> None:
        super().load(state[0])
        self.set_budget(state[1])
        self.left = state[2]

    def _left_after(self, spent: float) -> float:
        return _rounded_rest(self.budget, spent, self._steps_per_unit)


def left_of(amount: float, spent: float) -> float:
    """What is left of any amount, rounded as that of a budget is."""
    return _rounded_rest(amount, spent, _steps_per_unit(amount)) if spent else amount


def _rounded_rest(budget: float, spent: float, steps_per_unit: float) -> float:
    """Rounded to a decimal, so that 1 - 0.7 ties with an offer of 0.3 and can reach 0."""
    if not spent:
        return budget
    if spent >= budget:
        return 0.0
    steps = (budget - spent) * steps_per_unit
    return (steps + _NO_FRACTIONS - _NO_FRACTIONS) / steps_per_unit


def _steps_per_unit(budget: float) -> float:
    return math.pow(10.0, float(_DIGITS - math.ceil(math.log10(budget or 1.0))))


class BudgetMajorant(Majorant):
    """At a price t, the budget counts by 1 - t and each offer by t."""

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
