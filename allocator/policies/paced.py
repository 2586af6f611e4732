"""`paced`: an offer is ranked by what it will turn out to be worth at the epoch's end.

Valuations project their own gains. A budget and a quota each get a price instead, which
pacing.py moves, or which the pool's learner gives. A quota that renews on release has no end to
save for, and so no price.

The guard. For any policy, optimum <= W + R, where W is the welfare and R adds up the largest gains
that were passed over, one for each place. A greedy step never adds more to R than to W. So the
scores are followed only while W / (W + R) stays at the guarantee, and otherwise the step is greedy.

>>> from allocator import Linear, Pool
>>> pool = Pool({"a": Linear(capacity=1)}, policy="paced", expected_arrivals=3)
>>> pool.allocate({"a": 1}).user
'a'
"""

import math
from typing import Any, TypeAlias, cast, final

from mypy_extensions import mypyc_attr

from allocator.bids import Bid, Bidder, PolicyState, Progress
from allocator.certificate.running import RunningBounds, proven_ratio
from allocator.figures import figure, percentage
from allocator.learning.learner import BUDGET, Learner
from allocator.learning.tuning import OF_BUDGET
from allocator.messages.certificates import Bounds
from allocator.messages.quotas import QuotaKey
from allocator.pacing import Pace
from allocator.policies.balance import discount_in_words, discounted_gain, why_discounted
from allocator.policies.base import Policy
from allocator.quotas.accounts import Charge, QuotaAccount
from allocator.revisions import FIRST_REVISION
from allocator.tallying import tuning_of
from allocator.valuations.base import SMALLEST_NUMBER
from allocator.valuations.summation import Sum

_Paces: TypeAlias = dict[QuotaKey, Pace]


@final
@mypyc_attr(acyclic=True)
class _Offered:
    """What one arrival's bids would take of one account. They count as one offer, their mean."""

    def __init__(self) -> None:
        self._amounts: list[float] = []
        self._worths: list[float] = []
        self._best = 0.0

    def add(self, amount: float, worth: float) -> None:
        self._amounts.append(amount)
        self._worths.append(worth)
        self._best = max(self._best, worth / amount)

    def after(self, pace: Pace, progress: Progress) -> Pace:
        """The pace with this offer. The sums are exact, so the bids' order does not matter."""
        count = len(self._amounts)
        amount, worth = math.fsum(self._amounts) / count, math.fsum(self._worths) / count
        return pace.with_offer(amount, worth, self._best, progress)


@final
class Paced(Policy):
    """Scores each bid by its projected worth, as far as the guard allows."""

    knows = "the past, the count"
    without_count = "decides as balance does"

    def __init__(self, progress: Progress, guarantee: float) -> None:
        super().__init__(progress, guarantee)
        self._welfare, self._passed_over = Sum(), Sum()
        # Those of the named quotas. A capacity's price is in its bidder's own.
        self._paces: _Paces = {}

    def new_state(self) -> PolicyState | None:
        return Pace()

    def plan(self, bids: list[Bid]) -> object:
        """The next pace of each account that the bids would charge, with its price for them."""
        offered: dict[QuotaAccount, _Offered] = {}
        for bid in bids:
            for charge in bid.charges:
                account, amount = charge.account, charge.amount
                if account.is_released or account is bid.bidder.capacity:
                    continue
                # A charge that could never fit, or is next to nothing, tells no price.
                if not SMALLEST_NUMBER <= amount <= account.limit:
                    continue
                if (own := offered.get(account)) is None:
                    own = offered[account] = _Offered()
                own.add(amount, bid.gain)
        paces: _Paces = {}
        for account, own in offered.items():
            before = self._paces.get(account.key) or Pace()
            paces[account.key] = pace = own.after(before, self.progress)
            if not self._is_pacing():
                continue
            if (learner := self.progress.learner) is not None:
                pace.price = self._learnt_price(learner, account, pace.mean_amount(), pace)
            else:
                pace.price_quota(account, self.progress.elapsed())
        return paces

    def score(self, bid: Bid) -> float:
        bidder, progress = bid.bidder, self.progress
        amount: float = 0.0 if bidder.budget is None else bid.offer
        before = cast(Pace, bidder.policy_state)
        bid.next_state = pace = before.with_offer(amount, bid.gain, bid.gain, progress)
        if not progress.expected:
            return discounted_gain(bid)
        if not self._is_pacing():
            return bid.gain
        elapsed, budget, learner = progress.elapsed(), bidder.budget, progress.learner
        if budget is None:
            score = bidder.account.projected_gain(bid.offer, elapsed)
        elif learner is None:
            score = bid.gain * pace.raise_rate(budget, elapsed)
        else:
            demand, even = learner.find(BUDGET, bidder.user.name), progress.is_held_even
            pace.log_rate = -demand.price(OF_BUDGET, budget.budget, budget.left, amount, 1.0, even)
            score = bid.gain * math.exp(pace.log_rate)
        if paces := _paces_of(bid):
            if bidder.spends and bid.gain:
                # Spend is the gain itself, so it will turn out smaller just as that does.
                score *= max(0.0, 1.0 - _charged(bid, paces, by_spend=True) / bid.gain)
            score -= _charged(bid, paces, by_spend=False)
        if bidder.capacity is not None and self._must_save(bidder):
            if learner is None:
                pace.price_capacity(bidder.capacity, elapsed)
            else:
                pace.price = self._learnt_price(learner, bidder.capacity, 1.0, pace)
            score -= pace.price
        return score

    def choose(self, bids: list[Bid], places: int, declines_worthless: bool) -> list[Bid]:
        if self._is_pacing():
            winners = self._pick_paced(bids, places, declines_worthless)
        else:
            winners = self.pick(bids, places, declines_worthless)
        if self._keeps_guarantee(bids, places):
            return winners
        for bid in bids:
            bid.score, bid.has_won, bid.ranked_by = bid.gain, False, "guard"
        return self.pick(bids, places, declines_worthless)

    def explain(self, bid: Bid) -> str:
        if bid.ranked_by == "guard":
            return f"as paced goes by gains here to keep its guarantee of {figure(self.guarantee)}"
        if not self.progress.expected:
            return why_discounted(bid)
        if not self._is_pacing():
            return ""
        said = self._prices(bid)
        if projection := self._projection(bid):
            is_projected = bid.ranked_by == "score"
            said = (projection if is_projected else ["fills a spare place by the gain"]) + said
        return f"as paced {' and '.join(said)}" if said else ""

    def saves(self, bid: Bid) -> bool:
        is_scored = self._is_pacing() and bid.ranked_by == "score"
        is_passed_over = is_scored and bid.gain > 0.0 >= bid.score
        return is_passed_over and self._is_too_dear(bid, self._price_of(bid))

    def learn(self, bids: list[Bid], places: int) -> None:
        paces = _paces_of(bids[0]) if bids else None
        if paces:
            self._paces.update(paces)
            won = [each for bid in bids if bid.has_won for each in bid.charges]
            for charge in sorted(won, key=_amount_of) if places > 1 else won:
                if (of_quota := paces.get(charge.account.key)) is not None:
                    of_quota.raise_price(charge.amount)
        for bid in bids:
            bidder = bid.bidder
            # A bid has no next state only if its custom code failed during recovery.
            if bid.next_state is not None:
                bidder.policy_state = bid.next_state
            if bid.has_won:
                self._welfare.add(bid.gain)
                pace = cast(Pace, bidder.policy_state)
                is_limited = self.progress.revision > FIRST_REVISION
                pace.lower_rate(bid.gain, bidder.account.weight, is_limited)
                pace.raise_price(1.0)
        self._passed_over.add(_largest_losing_gains(bids, places))

    def bounds(self, running: RunningBounds) -> Bounds:
        welfare, passed_over = self._welfare.value(), self._passed_over.value()
        if not math.isfinite(passed_over):
            return Bounds(None, None, None, None)
        return Bounds(None, None, proven_ratio(welfare, welfare + passed_over), None)

    def dump(self) -> list[Any]:
        paces = [(key, pace.dump()) for key, pace in self._paces.items()]
        return [self._welfare.dump(), self._passed_over.dump(), *paces]

    def load(self, state: list[Any]) -> None:
        self._welfare, self._passed_over = Sum(*state[0]), Sum(*state[1])
        for (quota, user), dumped in state[2:]:
            self._paces[quota, user] = pace = Pace()
            pace.load(dumped)

    def _learnt_price(
        self, learner: Learner, account: QuotaAccount, charge: float, pace: Pace
    ) -> float:
        """An account's price. The pace's means stand in for its demand's until that has any."""
        demand = learner.find(account.terms.name, account.holder or "")
        left, unit = max(0.0, account.limit - account.used.value()), pace.mean_worth() / charge
        is_even = self.progress.is_held_even
        return demand.price(tuning_of(account), account.limit, left, charge, unit, is_even)

    def _is_pacing(self) -> bool:
        """From the last expected arrival on, there is nothing left to save for."""
        return self.progress.arrivals + 1 < self.progress.expected

    def _must_save(self, bidder: Bidder) -> bool:
        """Whether the user has a capacity that the arrivals still expected could use up."""
        progress, capacity = self.progress, bidder.capacity
        if capacity is None or progress.revision == FIRST_REVISION:
            return capacity is not None
        return capacity.limit - bidder.wins < progress.expected - progress.arrivals

    def _pick_paced(self, bids: list[Bid], places: int, declines_worthless: bool) -> list[Bid]:
        """Positive scores win first. Other places go by gain, less the prices of any quotas."""
        winners = self.pick([bid for bid in bids if bid.score > 0.0], places, declines_worthless)
        if len(winners) == places:
            return winners
        others: list[Bid] = []
        for bid in bids:
            if bid.has_won:
                continue
            price = self._price_of(bid)
            if not self._is_too_dear(bid, price):
                bid.score, bid.ranked_by = bid.gain - price, "gain"
                others.append(bid)
        return winners + self.pick(others, places - len(winners), declines_worthless)

    def _price_of(self, bid: Bid) -> float:
        """What a win would take of a capacity and of the named quotas, at their prices."""
        price = cast(Pace, bid.next_state).price if self._must_save(bid.bidder) else 0.0
        if paces := _paces_of(bid):
            price += _charged(bid, paces, by_spend=False) + _charged(bid, paces, by_spend=True)
        return price

    def _is_too_dear(self, bid: Bid, price: float) -> bool:
        """Whether the bid's gain is not worth what its win would use up."""
        must_save = self._must_save(bid.bidder)
        if must_save and self.progress.revision == FIRST_REVISION:
            return True
        return not bid.gain > price and (must_save or price != 0.0)

    def _projection(self, bid: Bid) -> list[str]:
        """What the offer is taken to be worth at the epoch's end, if that is not its gain."""
        budget = bid.bidder.budget
        if budget is None:
            worth = bid.bidder.account.projected_gain(bid.offer, self.progress.elapsed())
            return [] if worth == bid.gain else [f"expects {figure(worth)} by the epoch's end"]
        rate = math.exp(cast(Pace, bid.next_state).log_rate)
        return [] if rate >= 1.0 or not bid.gain else [discount_in_words(rate, budget)]

    def _prices(self, bid: Bid) -> list[str]:
        """Each price that counts against the bid."""
        said, paces, capacity = list[str](), _paces_of(bid) or {}, bid.bidder.capacity
        for charge in bid.charges:
            pace = paces.get(charge.account.key)
            if pace is None or not pace.price:
                continue
            name, cost = charge.account.name(), pace.price * charge.amount
            if charge.account.terms.is_by_spend:
                said.append(f"takes off {percentage(min(1.0, cost / bid.gain))} to spare {name}")
            else:
                said.append(f"takes off {figure(cost)} for {figure(charge.amount)} of {name}")
        price = cast(Pace, bid.next_state).price
        if capacity is not None and self._must_save(bid.bidder) and price:
            left = figure(max(0.0, capacity.limit - bid.bidder.wins))
            said.append(f"takes off {figure(price)} with {left} left of its capacity")
        return said

    def _keeps_guarantee(self, bids: list[Bid], places: int) -> bool:
        if not self.guarantee:
            return True
        welfare = self._welfare.value()
        for bid in bids:
            if bid.has_won:
                welfare += bid.gain
        passed_over = self._passed_over.value() + _largest_losing_gains(bids, places)
        return welfare >= self.guarantee * (welfare + passed_over)


def _paces_of(bid: Bid) -> _Paces | None:
    return None if bid.claims is None else cast(_Paces | None, bid.claims.next_state)


def _amount_of(charge: Charge) -> float:
    return charge.amount


def _charged(bid: Bid, paces: _Paces, by_spend: bool) -> float:
    """What a bid's charges by spend, or its others, come to at the named quotas' prices."""
    total = 0.0
    for charge in bid.charges:
        if charge.account.terms.is_by_spend == by_spend:
            pace = paces.get(charge.account.key)
            total += 0.0 if pace is None else pace.price * charge.amount
    return total


def _largest_losing_gains(bids: list[Bid], places: int) -> float:
    gains = [bid.gain for bid in bids if not bid.has_won]
    gains.sort(reverse=True)
    return math.fsum(gains[:places])
