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

from allocator.bids import Bid, Bidder, PolicyState
from allocator.certificate.running import RunningBounds
from allocator.messages.certificates import Bounds
from allocator.policies.base import Policy, Progress, pick
from allocator.roster import UNLIMITED
from allocator.valuations.budget import BudgetAccount
from allocator.valuations.summation import Sum

# A price moves by (_FIRST_STEPS + the wins due so far) ** -_COOLING for each win.
_FIRST_STEPS: Final = 3.0
_COOLING: Final = 0.7


@final
@mypyc_attr(acyclic=True)
class _Pace(PolicyState):
    def __init__(self) -> None:
        self.offers, self.last_offered = 0, 0
        self.total_amount, self.total_worth = 0.0, 0.0
        # A budget's offers count by e ** log_rate, and a capacity takes `price` off each.
        self.log_rate, self.price = 0.0, 0.0
        # Scoring works these out, and `learn` keeps them if the arrival is accepted.
        self.next_log_rate, self.next_price, self.next_total_worth = 0.0, 0.0, 0.0
        self.log_rate_step, self.price_step = 0.0, 0.0

    def dump(self) -> list[Any]:
        totals = self.total_amount, self.total_worth
        return [self.offers, self.last_offered, totals, self.log_rate, self.price]

    def load(self, state: list[Any]) -> None:
        self.offers, self.last_offered, totals, self.log_rate, self.price = state
        self.total_amount, self.total_worth = totals


@final
class Paced(Policy):
    def __init__(self, progress: Progress, guarantee: float) -> None:
        super().__init__(progress, guarantee)
        self._welfare, self._passed_over = Sum(), Sum()

    def new_state(self) -> PolicyState | None:
        return _Pace()

    def score(self, bid: Bid) -> float:
        bidder, progress = bid.bidder, self.progress
        account, pace = bidder.account, cast(_Pace, bidder.policy_state)
        pace.next_log_rate, pace.next_price = pace.log_rate, pace.price
        pace.next_total_worth = pace.total_worth + bid.gain
        pace.log_rate_step = pace.price_step = 0.0
        if not progress.expected:
            return account.discounted_gain(bid.offer)
        if not self._is_pacing():
            return bid.gain
        elapsed, since = progress.elapsed(), pace.last_offered
        # The part of the remaining arrivals that has passed since this user's last offer.
        passed = (progress.arrivals + 1 - since) / (progress.expected - since)
        if isinstance(account, BudgetAccount):
            score = bid.gain * _budget_rate(account, pace, bid.offer, elapsed, passed)
        else:
            score = account.projected_gain(bid.offer, elapsed)
        if bidder.capacity < UNLIMITED:
            score -= _capacity_price(bidder, pace, elapsed, passed)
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

    def learns(self) -> bool:
        return True

    def learn(self, bids: list[Bid], places: int) -> None:
        for bid in bids:
            account, pace = bid.bidder.account, cast(_Pace, bid.bidder.policy_state)
            pace.offers += 1
            pace.last_offered = self.progress.arrivals + 1
            pace.log_rate, pace.price = pace.next_log_rate, pace.next_price
            pace.total_worth = pace.next_total_worth
            if isinstance(account, BudgetAccount):
                amount: float = bid.offer
                pace.total_amount += amount
            if bid.has_won:
                self._welfare.add(bid.gain)
                pace.log_rate -= pace.log_rate_step * bid.gain / account.weight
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


def _budget_rate(
    account: BudgetAccount, pace: _Pace, offer: float, elapsed: float, passed: float
) -> float:
    mean = (pace.total_amount + offer) / (pace.offers + 1)
    step = math.pow(_FIRST_STEPS + elapsed * account.budget / mean, -_COOLING)
    pace.log_rate_step = step / mean
    pace.next_log_rate = min(step, pace.log_rate + pace.log_rate_step * account.left * passed)
    return math.exp(min(0.0, pace.next_log_rate))


def _capacity_price(bidder: Bidder, pace: _Pace, elapsed: float, passed: float) -> float:
    mean = pace.next_total_worth / (pace.offers + 1)
    pace.price_step = mean * math.pow(_FIRST_STEPS + elapsed * bidder.capacity, -_COOLING)
    due = max(0, bidder.capacity - bidder.wins) * passed
    pace.next_price = max(0.0, pace.price - pace.price_step * due)
    return pace.next_price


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
