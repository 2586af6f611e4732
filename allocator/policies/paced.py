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
from allocator.certificate.running import RunningBounds
from allocator.messages.certificates import Bounds
from allocator.policies.balance import discounted_gain
from allocator.policies.base import Policy, pick
from allocator.roster import UNLIMITED
from allocator.valuations.budget import BudgetAccount
from allocator.valuations.summation import Sum

# A price moves by (_FIRST_STEPS + the wins due so far) ** -_COOLING for each win.
_FIRST_STEPS: Final = 3.0
_COOLING: Final = 0.7


@final
@mypyc_attr(acyclic=True)
class _Pace(PolicyState):
    """One bidder's offers and prices so far. Scoring makes the next, and leaves this alone."""

    def __init__(self) -> None:
        self.offers, self.last_offered = 0, 0
        self.total_amount, self.total_worth = 0.0, 0.0
        # A budget's offers count by e ** log_rate, and a capacity takes `price` off each.
        self.log_rate, self.price = 0.0, 0.0
        # How far a win of the last offer moves each, with the rate's for each unit spent.
        self.log_rate_step, self.price_step = 0.0, 0.0

    def with_offer(self, bid: Bid, number: int) -> "_Pace":
        """A copy that counts this bid, for the epoch's arrival with this number."""
        after = _Pace()
        after.offers, after.last_offered = self.offers + 1, number
        after.total_amount, after.total_worth = self.total_amount, self.total_worth + bid.gain
        after.log_rate, after.price = self.log_rate, self.price
        if bid.bidder.budget is not None:
            amount: float = bid.offer
            after.total_amount += amount
        return after

    def dump(self) -> list[Any]:
        totals = self.total_amount, self.total_worth
        return [self.offers, self.last_offered, totals, self.log_rate, self.price]

    def load(self, state: list[Any]) -> None:
        self.offers, self.last_offered, totals, self.log_rate, self.price = state
        self.total_amount, self.total_worth = totals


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
        bid.next_state = pace = before.with_offer(bid, progress.arrivals + 1)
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
        if bidder.capacity < UNLIMITED:
            score -= _move_capacity_price(bidder, pace, elapsed, passed)
        return score

    def choose(self, bids: list[Bid], places: int, declines_worthless: bool) -> list[Bid]:
        if self._is_pacing():
            winners = _pick_paced(bids, places, declines_worthless)
        else:
            winners = pick(bids, places, declines_worthless)
        if self._keeps_guarantee(bids, places):
            return winners
        for bid in bids:
            bid.score, bid.has_won = bid.gain, False
        return pick(bids, places, declines_worthless)

    def learn(self, bids: list[Bid], places: int) -> None:
        for bid in bids:
            bidder = bid.bidder
            # A bid has no next state only if its custom code failed during recovery.
            if bid.next_state is not None:
                bidder.policy_state = bid.next_state
            if bid.has_won:
                self._welfare.add(bid.gain)
                pace = cast(_Pace, bidder.policy_state)
                pace.log_rate -= pace.log_rate_step * bid.gain / bidder.account.weight
                pace.price += pace.price_step
        self._passed_over.add(_largest_losing_gains(bids, places))

    def bounds(self, running: RunningBounds) -> Bounds:
        welfare, passed_over = self._welfare.value(), self._passed_over.value()
        if not math.isfinite(passed_over):
            return Bounds(None, None, None, None)
        return Bounds(None, None, welfare / (welfare + passed_over) if passed_over else 1.0, None)

    def dump(self) -> list[Any]:
        return [self._welfare.dump(), self._passed_over.dump()]

    def load(self, state: list[Any]) -> None:
        self._welfare, self._passed_over = Sum(*state[0]), Sum(*state[1])

    def _is_pacing(self) -> bool:
        """From the last expected arrival on, there is nothing left to save for."""
        return self.progress.arrivals + 1 < self.progress.expected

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
    mean = pace.total_amount / pace.offers
    step = math.pow(_FIRST_STEPS + elapsed * account.budget / mean, -_COOLING)
    pace.log_rate_step = step / mean
    pace.log_rate = min(step, pace.log_rate + pace.log_rate_step * account.left * passed)
    return math.exp(min(0.0, pace.log_rate))


def _move_capacity_price(bidder: Bidder, pace: _Pace, elapsed: float, passed: float) -> float:
    """Lower the price by the wins that were due, and return it."""
    mean = pace.total_worth / pace.offers
    pace.price_step = mean * math.pow(_FIRST_STEPS + elapsed * bidder.capacity, -_COOLING)
    due = max(0, bidder.capacity - bidder.wins) * passed
    pace.price = max(0.0, pace.price - pace.price_step * due)
    return pace.price


def _pick_paced(bids: list[Bid], places: int, declines_worthless: bool) -> list[Bid]:
    """Positive scores win first. Other places go by gain, to users with no capacity to save."""
    winners = pick([bid for bid in bids if bid.score > 0.0], places, declines_worthless)
    if len(winners) < places:
        others = [bid for bid in bids if not bid.has_won and bid.bidder.capacity == UNLIMITED]
        for bid in others:
            bid.score = bid.gain
        winners += pick(others, places - len(winners), declines_worthless)
    return winners


def _largest_losing_gains(bids: list[Bid], places: int) -> float:
    gains = [bid.gain for bid in bids if not bid.has_won]
    gains.sort(reverse=True)
    return math.fsum(gains[:places])
