"""`paced`: an offer is ranked by what it will turn out to be worth at the epoch's end.

Valuations project their own gains. A budget and a capacity each get a price instead, which rises
when the user wins and falls as arrivals pass (dual mirror descent: Balseiro, Lu and Mirrokni).

The guard. For any policy, optimum <= W + R, where W is the welfare and R adds up the largest gains
that were passed over, one for each place. A greedy step never adds more to R than to W. So the
scores are followed only while W / (W + R) stays at the guarantee, and otherwise the step is greedy.

>>> from allocator import Linear, Pool
>>> pool = Pool({"a": Linear(capacity=1)}, policy="paced", expected_arrivals=3)
>>> pool.allocate({"a": 1}).user
'a'
"""

import math
from typing import Any, Final, cast, final

from mypy_extensions import mypyc_attr

from allocator.bids import Bid, Bidder, PolicyState, Progress
from allocator.certificate.running import RunningBounds, proven_ratio
from allocator.messages.certificates import Bounds
from allocator.policies.balance import discounted_gain
from allocator.policies.base import Policy
from allocator.revisions import FIRST_REVISION
from allocator.roster import UNLIMITED
from allocator.valuations.budget import BudgetAccount
from allocator.valuations.summation import Sum

# A price moves by (_FIRST_STEPS + the wins due so far) ** -_COOLING for each win.
_FIRST_STEPS: Final = 3.0
_COOLING: Final = 0.7
# One win lowers a budget's rate by at most this, however far its offer is above the mean.
_LARGEST_FALL: Final = 1.0


@final
@mypyc_attr(acyclic=True)
class _Pace(PolicyState):
    """One bidder's offers and prices so far. Scoring makes the next, and leaves this alone."""

    def __init__(self) -> None:
        self.offers, self.last_offered = 0, 0
        # The means, which give the steps their size, are over the last `counted` offers.
        self.counted, self.total_amount, self.total_worth = 0, 0.0, 0.0
        # The same sums and the best gain, since the number of offers was last a power of two.
        self.recent_amount, self.recent_worth, self.recent_best = 0.0, 0.0, 0.0
        # A budget's offers count by e ** log_rate, and a capacity takes `price` off each.
        self.log_rate, self.price = 0.0, 0.0
        # How far a win of the last offer moves each, with the rate's for each unit spent.
        self.log_rate_step, self.price_step = 0.0, 0.0

    def with_offer(self, bid: Bid, progress: Progress) -> "_Pace":
        """A copy that counts this bid, for the arrival that is being decided."""
        amount: float = 0.0 if bid.bidder.budget is None else bid.offer
        after = _Pace()
        after.offers, after.last_offered = self.offers + 1, progress.arrivals + 1
        after.counted, after.log_rate, after.price = self.counted + 1, self.log_rate, self.price
        after.total_amount = self.total_amount + amount
        after.total_worth = self.total_worth + bid.gain
        after.recent_amount = self.recent_amount + amount
        after.recent_worth = self.recent_worth + bid.gain
        after.recent_best = max(self.recent_best, bid.gain)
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


@final
class Paced(Policy):
    """Scores each bid by its projected worth, as far as the guard allows."""

    knows = "the past, the count"
    without_count = "decides as balance does"

    def __init__(self, progress: Progress, guarantee: float) -> None:
        super().__init__(progress, guarantee)
        self._welfare, self._passed_over = Sum(), Sum()

    def new_state(self) -> PolicyState | None:
        return _Pace()

    def score(self, bid: Bid) -> float:
        bidder, progress = bid.bidder, self.progress
        before = cast(_Pace, bidder.policy_state)
        bid.next_state = pace = before.with_offer(bid, progress)
        if not progress.expected:
            return discounted_gain(bid)
        if not self._is_pacing():
            return bid.gain
        elapsed, since = progress.elapsed(), before.last_offered
        # The part of the remaining arrivals that has passed since this user's last offer.
        passed = (progress.arrivals + 1 - since) / (progress.expected - since)
        if bidder.budget is not None:
            score = bid.gain * _move_budget_rate(bidder.budget, pace, elapsed, passed)
        else:
            score = bidder.account.projected_gain(bid.offer, elapsed)
        if self._must_save(bidder):
            score -= _move_capacity_price(bidder, pace, elapsed, passed)
        return score

    def choose(self, bids: list[Bid], places: int, declines_worthless: bool) -> list[Bid]:
        if self._is_pacing():
            winners = self._pick_paced(bids, places, declines_worthless)
        else:
            winners = self.pick(bids, places, declines_worthless)
        if self._keeps_guarantee(bids, places):
            return winners
        for bid in bids:
            bid.score, bid.has_won = bid.gain, False
        return self.pick(bids, places, declines_worthless)

    def learn(self, bids: list[Bid], places: int) -> None:
        for bid in bids:
            bidder = bid.bidder
            # A bid has no next state only if its custom code failed during recovery.
            if bid.next_state is not None:
                bidder.policy_state = bid.next_state
            if bid.has_won:
                self._welfare.add(bid.gain)
                pace = cast(_Pace, bidder.policy_state)
                fall = pace.log_rate_step * bid.gain / bidder.account.weight
                is_limited = self.progress.revision > FIRST_REVISION
                pace.log_rate -= min(fall, _LARGEST_FALL) if is_limited else fall
                pace.price += pace.price_step
        self._passed_over.add(_largest_losing_gains(bids, places))

    def bounds(self, running: RunningBounds) -> Bounds:
        welfare, passed_over = self._welfare.value(), self._passed_over.value()
        if not math.isfinite(passed_over):
            return Bounds(None, None, None, None)
        return Bounds(None, None, proven_ratio(welfare, welfare + passed_over), None)

    def dump(self) -> list[Any]:
        return [self._welfare.dump(), self._passed_over.dump()]

    def load(self, state: list[Any]) -> None:
        self._welfare, self._passed_over = Sum(*state[0]), Sum(*state[1])

    def _is_pacing(self) -> bool:
        """From the last expected arrival on, there is nothing left to save for."""
        return self.progress.arrivals + 1 < self.progress.expected

    def _must_save(self, bidder: Bidder) -> bool:
        """Whether the user has a capacity that the arrivals still expected could use up."""
        progress = self.progress
        if bidder.capacity == UNLIMITED or progress.revision == FIRST_REVISION:
            return bidder.capacity < UNLIMITED
        return bidder.capacity - bidder.wins < progress.expected - progress.arrivals

    def _pick_paced(self, bids: list[Bid], places: int, declines_worthless: bool) -> list[Bid]:
        """Positive scores win first. Other places go by gain, less the price of any capacity."""
        winners = self.pick([bid for bid in bids if bid.score > 0.0], places, declines_worthless)
        if len(winners) == places:
            return winners
        others: list[Bid] = []
        for bid in bids:
            must_save = self._must_save(bid.bidder)
            if bid.has_won or (must_save and self.progress.revision == FIRST_REVISION):
                continue
            price = cast(_Pace, bid.next_state).price if must_save else 0.0
            if bid.gain > price or not must_save:
                bid.score = bid.gain - price
                others.append(bid)
        return winners + self.pick(others, places - len(winners), declines_worthless)

    def _keeps_guarantee(self, bids: list[Bid], places: int) -> bool:
        if not self.guarantee:
            return True
        welfare = self._welfare.value()
        for bid in bids:
            if bid.has_won:
                welfare += bid.gain
        passed_over = self._passed_over.value() + _largest_losing_gains(bids, places)
        return welfare >= self.guarantee * (welfare + passed_over)


def _move_budget_rate(account: BudgetAccount, pace: _Pace, elapsed: float, passed: float) -> float:
    """Raise the rate by the spending that was due, and return how much a gain counts by."""
    mean = pace.total_amount / pace.counted
    step = math.pow(_FIRST_STEPS + elapsed * account.budget / mean, -_COOLING)
    pace.log_rate_step = step / mean
    pace.log_rate = min(step, pace.log_rate + pace.log_rate_step * account.left * passed)
    return math.exp(min(0.0, pace.log_rate))


def _move_capacity_price(bidder: Bidder, pace: _Pace, elapsed: float, passed: float) -> float:
    """Lower the price by the wins that were due, and return it."""
    mean = pace.total_worth / pace.counted
    pace.price_step = mean * math.pow(_FIRST_STEPS + elapsed * bidder.capacity, -_COOLING)
    due = max(0, bidder.capacity - bidder.wins) * passed
    pace.price = max(0.0, pace.price - pace.price_step * due)
    return pace.price


def _largest_losing_gains(bids: list[Bid], places: int) -> float:
    gains = [bid.gain for bid in bids if not bid.has_won]
    gains.sort(reverse=True)
    return math.fsum(gains[:places])
