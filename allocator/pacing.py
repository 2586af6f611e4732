"""The prices of `paced`, which rise with each win and fall as arrivals pass.

This is dual mirror descent (Balseiro, Lu and Mirrokni). A budget has a rate, by which its offers
count. A quota has a price for each unit, and a capacity is the quota whose every charge is 1.
"""

import math
from typing import Any, Final, final

from mypy_extensions import mypyc_attr

from allocator.bids import PolicyState, Progress
from allocator.quotas.accounts import QuotaAccount
from allocator.revisions import FIRST_REVISION
from allocator.valuations.budget import BudgetAccount

# A price moves by (_FIRST_STEPS + the wins due so far) ** -_COOLING for each win.
_FIRST_STEPS: Final = 3.0
_COOLING: Final = 0.7
# One win lowers a budget's rate by at most this, however far its offer is above the mean.
_LARGEST_FALL: Final = 1.0


@final
@mypyc_attr(acyclic=True)
class Pace(PolicyState):
    """The offers and the prices so far, of a bidder or of a named quota's account.

    Scoring makes the next, and leaves this alone.
    """

    def __init__(self) -> None:
        self.offers, self.last_offered = 0, 0
        # The means, which give the steps their size, are over the last `counted` offers.
        self.counted, self.total_amount, self.total_worth = 0, 0.0, 0.0
        # The same sums, and the best worth of a unit, since `offers` was last a power of two.
        self.recent_amount, self.recent_worth, self.recent_best = 0.0, 0.0, 0.0
        # A budget's offers count by e ** log_rate, and a quota takes `price` for each unit.
        self.log_rate, self.price = 0.0, 0.0
        # How far a win of the last offer moves each, for each unit that it takes.
        self.log_rate_step, self.price_step = 0.0, 0.0
        self.largest_rise = 0.0
        # The part of the remaining arrivals that had passed between the last two offers.
        self.passed = 0.0

    def with_offer(self, amount: float, worth: float, best: float, progress: Progress) -> "Pace":
        """A copy that counts one more offer, of the arrival that is being decided.

        It would take `amount` of the budget or the named quota. `best` is the worth of a unit of
        what is priced, which for a bidder is a win.
        """
        after, since, now = Pace(), self.last_offered, progress.arrivals + 1
        after.offers, after.last_offered = self.offers + 1, now
        after.counted, after.log_rate, after.price = self.counted + 1, self.log_rate, self.price
        after.total_amount = self.total_amount + amount
        after.total_worth = self.total_worth + worth
        after.recent_amount = self.recent_amount + amount
        after.recent_worth = self.recent_worth + worth
        after.recent_best = max(self.recent_best, best)
        if now < progress.expected:
            after.passed = (now - since) / (progress.expected - since)
        if not after.offers & self.offers:
            if progress.revision > FIRST_REVISION:
                after.forget_outliers()
            after.recent_amount = after.recent_worth = after.recent_best = 0.0
        return after

    def forget_outliers(self) -> None:
        """Drop a price, or a mean, that is more than twice what the recent offers bear out.

        An early outlier would otherwise hold the price up, and size every step, for good.
        """
        if self.price > 2.0 * self.recent_best:
            self.price = self.recent_best
        count = (self.offers + 1) // 2
        half = 0.5 * count / self.counted
        if (
            self.recent_worth < half * self.total_worth
            or self.recent_amount < half * self.total_amount
        ):
            self.counted = count
            self.total_amount, self.total_worth = self.recent_amount, self.recent_worth

    def mean_amount(self) -> float:
        return self.total_amount / self.counted

    def mean_worth(self) -> float:
        return self.total_worth / self.counted

    def raise_rate(self, account: BudgetAccount, elapsed: float) -> float:
        """Raise the rate by the spending that was due, and return how much a gain counts by."""
        mean = self.mean_amount()
        step = math.pow(_FIRST_STEPS + elapsed * account.budget / mean, -_COOLING)
        self.log_rate_step = step / mean
        self.log_rate = min(step, self.log_rate + self.log_rate_step * account.left * self.passed)
        return math.exp(min(0.0, self.log_rate))

    def lower_rate(self, gain: float, weight: float, is_limited: bool) -> None:
        """Take note of a win that spent some of the budget."""
        fall = self.log_rate_step * gain / weight
        self.log_rate -= min(fall, _LARGEST_FALL) if is_limited else fall

    def price_capacity(self, account: QuotaAccount, elapsed: float) -> float:
        """Lower the price of a bidder's capacity by the wins that were due, and return it."""
        return self._lower_price(account, 1.0, self.mean_worth(), elapsed)

    def price_quota(self, account: QuotaAccount, elapsed: float) -> float:
        """The same for a named quota, of which one win can take a large part.

        So its price starts as high as the first offer shows it to be scarce, and the steps grow
        with a price that is above the mean worth of a unit, as a tight quota's must be.
        """
        mean = self.mean_amount()
        unit_worth = self.total_worth / self.total_amount
        if self.offers == 1:
            self.price = unit_worth * max(0.0, 1.0 - self._due(account) / mean)
        return self._lower_price(account, mean, max(unit_worth, self.price), elapsed)

    def raise_price(self, units: float) -> None:
        """Take note of a win that took so many units."""
        self.price += min(self.price_step * units, self.largest_rise)

    def _due(self, account: QuotaAccount) -> float:
        return max(0.0, account.limit - account.used.value()) * self.passed

    def _lower_price(
        self, account: QuotaAccount, mean_charge: float, unit_worth: float, elapsed: float
    ) -> float:
        wins_due = elapsed * account.limit / mean_charge
        self.price_step = unit_worth / mean_charge * math.pow(_FIRST_STEPS + wins_due, -_COOLING)
        self.largest_rise = unit_worth
        self.price = max(0.0, self.price - self.price_step * self._due(account))
        return self.price

    def dump(self) -> list[Any]:
        totals = self.total_amount, self.total_worth
        recent = self.counted, self.recent_amount, self.recent_worth, self.recent_best
        return [self.offers, self.last_offered, totals, self.log_rate, self.price, recent]

    def load(self, state: list[Any]) -> None:
        self.offers, self.last_offered, totals, self.log_rate, self.price = state[:5]
        self.total_amount, self.total_worth = totals
        # Saved pools of format 1 lack these, and end their epoch without needing them.
        recent = state[5] if len(state) > 5 else (self.offers, 0.0, 0.0, 0.0)
        self.counted, self.recent_amount, self.recent_worth, self.recent_best = recent
