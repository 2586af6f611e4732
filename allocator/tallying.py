"""How a learning pool tallies an arrival: who would win it at the steady prices.

What is used up, what a rule blocks and who really wins play no part. The arrival is shared out by
a softmax, which makes the tally smooth in the prices, and so tells how fast it falls with each.
"""

import math
from typing import Final, final

from mypy_extensions import mypyc_attr

from allocator.bids import Bid
from allocator.learning.demand import Demand
from allocator.learning.learner import BUDGET, Learner
from allocator.learning.tuning import OF_BUDGET, OF_SPEND, OF_UNITS, Tuning
from allocator.quotas.accounts import QuotaAccount
from allocator.valuations.base import SMALLEST_NUMBER

# The softmax's temperature, as a part of the most that the prices of money leave of any offer. A
# high price would otherwise never bring its tally down. At least this part of a worth counts.
_TEMPERATURE: Final = 0.057
_LEAST_LEFT: Final = 0.1
# An arrival that is worth next to nothing would otherwise make a tally seem to hang on the price.
_STEEPEST: Final = 100.0
_LARGEST_EXPONENT: Final = 30.0
# The worth of a unit counts as within this factor of 1, so that all that is learnt can be stored.
_LARGEST_UNIT: Final = 1e200


@final
@mypyc_attr(acyclic=True)
class _Use:
    """What one bid would take of one limit, at that limit's steady price."""

    def __init__(
        self, demand: Demand, tuning: Tuning, limit: float, charge: float, unit: float, place: int
    ) -> None:
        self.demand: Final = demand
        self.tuning: Final = tuning
        self.limit: Final = limit
        self.charge: Final = charge
        # The worth of a unit of the charge, and the bid's place among those that are tallied.
        self.unit: Final = unit
        self.place: Final = place
        self.price: Final = demand.steady_price(tuning, limit, charge, unit)
        # How fast the bid's score falls as the price rises.
        self.slope = charge
        self.is_shared = False


def tally(learner: Learner, bids: list[Bid], places: int, elapsed: float) -> None:
    """Count a decided arrival, and add its offers to the demand on each limit."""
    uses: list[_Use] = []
    scores: list[float] = []
    largest = 0.0
    # In one order, since no sum may depend on that of a message's keys.
    for bid in _in_order(bids) if places and _has_limits(bids) else ():
        worth = _worth_of(bid, elapsed)
        if worth >= SMALLEST_NUMBER and _could_fit(bid):
            left = _after_money(learner, bid, worth, len(scores), uses)
            largest = max(largest, max(left, _LEAST_LEFT * worth))
            scores.append(left - _charged(learner, bid, worth, len(scores), uses))
    if uses:
        temperature = _TEMPERATURE * largest
        _add(uses, shares_of(scores, places, temperature), places, temperature)
    learner.traffic.add_arrival()


def tuning_of(account: QuotaAccount) -> Tuning:
    """How the price of such an account reacts."""
    return OF_SPEND if account.terms.is_by_spend else OF_UNITS


def shares_of(scores: list[float], places: int, temperature: float) -> list[float]:
    """Each score's part of the places, which is at most 1. Leaving a place empty scores 0.

    >>> shares_of([5.0, 2.0, 2.0, -1.0], 2, 0.01)[:3]
    [1.0, 0.5, 0.5]
    """
    # Exponents are taken from the last score that wins, so that none under- or overflows.
    cut = 0.0
    if places == 1:
        for score in scores:
            cut = max(cut, score)
    elif len(scores) >= places:
        cut = max(cut, sorted(scores)[-places])
    weights = [math.exp(min(_LARGEST_EXPONENT, (x - cut) / temperature)) for x in scores]
    of_nobody, most, open_places = places * math.exp(-cut / temperature), math.inf, places
    while True:
        total = of_nobody
        for weight in weights:
            if weight < most:
                total += weight
        # Those whose part would pass 1 get just that, and the others share what is left.
        whole, capped = total / open_places, 0
        for weight in weights:
            if whole < weight < most:
                capped += 1
        if not capped or capped >= open_places:
            return [min(1.0, weight / whole) for weight in weights]
        most, open_places = math.nextafter(whole, math.inf), open_places - capped


def _has_limits(bids: list[Bid]) -> bool:
    for bid in bids:  # noqa: SIM110 (compiled, a loop makes no generator)
        if bid.bidder.budget is not None or bid.charges or bid.bidder.spends:
            return True
    return False


def _in_order(bids: list[Bid]) -> list[Bid]:
    for place in range(1, len(bids)):
        if _order_of(bids[place - 1]) > _order_of(bids[place]):
            return sorted(bids, key=_order_of)
    return bids


def _order_of(bid: Bid) -> int:
    return bid.bidder.user.order


def _worth_of(bid: Bid, elapsed: float) -> float:
    """What the offer is worth before any price. Custom code is not run again, as it may fail."""
    bidder = bid.bidder
    if bidder.budget is not None:
        offer: float = bid.offer
        return bidder.account.weight * min(offer, bidder.budget.budget)
    return (
        bid.gain if bidder.columns.is_custom else bidder.account.projected_gain(bid.offer, elapsed)
    )


def _could_fit(bid: Bid) -> bool:
    """Whether the bid would fit each of its limits, were none of them used yet."""
    for charge in bid.charges:
        if not charge.account.terms.is_by_spend and charge.amount > charge.account.limit:
            return False
    for account in bid.bidder.spends:  # noqa: SIM110
        if account.limit < SMALLEST_NUMBER:
            return False
    return True


def _after_money(learner: Learner, bid: Bid, worth: float, place: int, uses: list[_Use]) -> float:
    """What the prices of its budget and its quotas by spend leave of a bid. It adds to `uses`."""
    bidder = bid.bidder
    spend, rate, of_budget = worth / bidder.account.weight, 1.0, None
    if bidder.budget is not None and spend >= SMALLEST_NUMBER:
        demand = learner.join(BUDGET, bidder.user.name)
        uses.append(of_budget := _Use(demand, OF_BUDGET, bidder.budget.budget, spend, 1.0, place))
        rate = math.exp(-of_budget.price)
    score = worth * rate
    for account in bidder.spends:
        if use := _use_of(learner, account, spend, worth, place):
            uses.append(use)
            use.slope = spend * rate
            score -= use.price * use.slope
    if of_budget is not None:
        of_budget.slope = max(0.0, score)
    return score


def _charged(learner: Learner, bid: Bid, worth: float, place: int, uses: list[_Use]) -> float:
    """What a bid's other charges come to at their prices. It adds to `uses`."""
    total = 0.0
    for charge in bid.charges:
        if charge.account.terms.is_by_spend:
            continue
        if use := _use_of(learner, charge.account, charge.amount, worth, place):
            uses.append(use)
            total += use.price * use.charge
    return total


def _use_of(
    learner: Learner, account: QuotaAccount, charge: float, worth: float, place: int
) -> _Use | None:
    """None where there is no price: for a slot, or a charge that is next to nothing."""
    if account.is_released or charge < SMALLEST_NUMBER:
        return None
    demand = learner.join(account.terms.name, account.holder or "")
    unit = max(1.0 / _LARGEST_UNIT, min(_LARGEST_UNIT, worth / charge))
    use = _Use(demand, tuning_of(account), account.limit, charge, unit, place)
    use.is_shared = account.holder is None
    return use


def _add(uses: list[_Use], shares: list[float], places: int, temperature: float) -> None:
    """A higher price moves a share to other bids, which helps only if they take less of it."""
    open_places = float(places)
    for share in shares if places > 1 else ():
        open_places -= 1.0 if share == 1.0 else 0.0
    # By shared limit, what the bids that could still gain or lose a part take of it together.
    together: dict[Demand, float] = {}
    for use in uses:
        if use.is_shared and shares[use.place] < 1.0:
            together[use.demand] = together.get(use.demand, 0.0) + shares[use.place] * use.charge
    for use in uses:
        demand, share, fall = use.demand, shares[use.place], 0.0
        if share < 1.0 and open_places:
            taken = together[demand] if use.is_shared else share * use.charge
            steepness = min(use.slope / temperature, _STEEPEST / use.unit)
            fall = share * (use.charge - taken / open_places) * steepness
        demand.tuning, demand.limit = use.tuning, use.limit
        demand.add(use.charge, use.unit, use.price, share, fall)
