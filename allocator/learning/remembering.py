"""What an ended period adds to the past of one limit: a price, a response and a curve."""

import math
from typing import Final

from allocator.learning.demand import Demand, bounded
from allocator.learning.tuning import BY_USE
from allocator.messages.learnt import LARGEST_FIGURE, MOST_PERIODS, SLICES, PastDemand

# In units of the price's scale: the response that is assumed until some wins say otherwise, and
# the largest that is believed.
_USUAL_RESPONSE: Final = 0.25
_LARGEST_RESPONSE: Final = 0.8
# The part of the past that the response and the curve keep with each period.
_RESPONSE_KEPT: Final = 0.6
_CURVE_KEPT: Final = 0.9
# The part of a clear surprise in the price by which the prices of like periods move too.
_SURPRISE_SHARED: Final = 0.75
# Past prices are dropped when the worth of a unit changes by this factor from one period on.
_NEW_WORTH: Final = 2.5
# A period tells a price only if the limit was watched for this part of its traffic.
_LEAST_SEEN: Final = 0.7


def remembered(demand: Demand, earlier: int, keeps_curve: bool) -> PastDemand:
    """The limit's past with the period that has just ended, before which `earlier` others came."""
    past, response = demand.past, _response_of(demand)
    price = _price_of(demand, response)
    prices: list[float | None] = [None] * earlier
    # From 0 to 1, how clearly the period's price was not the one that the past gave.
    surprise = 0.0
    if past is not None and past.prices.count(None) < earlier:
        if _has_new_worth(demand, past):
            price, surprise = None, 1.0  # Its own price was found by starting from the old ones.
        else:
            error = 0.0
            if price is not None and demand.has_prior():
                error = price - max(0.0, demand.prior(demand.tuning, demand.limit))
            size = min(1e9, abs(error) / (0.8 * response))
            surprise = size * size / (1.0 + size * size)
            shared = 0.0 if demand.traffic.is_cut_short else _SURPRISE_SHARED * surprise
            prices = _moved(demand, past, shared * error)
            response = _RESPONSE_KEPT * past.response + (1.0 - _RESPONSE_KEPT) * response
    steps = math.pow(10.0, 3.0 - math.floor(math.log10(response)))
    prices = [*prices, price][-MOST_PERIODS:]
    kept = tuple([None if each is None else bounded(_rounded(each, steps)) for each in prices])
    # A tally at a price that was far off follows that price's correction, and not the demand.
    wins, even_wins = _curve_with(demand, 1.0 - surprise) if keeps_curve else ((), ())
    return PastDemand(demand.limit, response, demand.log_unit_worth, kept, wins, even_wins)


def _response_of(demand: Demand) -> float:
    scale, some_wins = (
        demand.plain_scale(demand.tuning, demand.limit, 1.0),
        3.0 * demand.mean_charge,
    )
    sensitivity = max(0.0, demand.sensitivity) + some_wins / (_USUAL_RESPONSE * scale)
    response = (demand.use + some_wins) / sensitivity if sensitivity else math.inf
    return max(2.0 / LARGEST_FIGURE, min(response, _LARGEST_RESPONSE * scale, LARGEST_FIGURE / 2.0))


def _price_of(demand: Demand, response: float) -> float | None:
    """One step of Newton's method, from the mean of the prices at which it was tallied."""
    traffic = demand.traffic
    missed = math.fsum(traffic.counts[: demand.first_slice]) / traffic.arrivals
    if traffic.seen_part() - missed < _LEAST_SEEN:
        return None
    step = BY_USE * response * demand.excess(demand.limit, demand.mean_charge)
    return min(demand.tuning.largest_past_price, bounded(demand.mean_price + step))


def _has_new_worth(demand: Demand, past: PastDemand) -> bool:
    apart = abs(demand.log_unit_worth - past.log_unit_worth)
    return apart > math.log(_NEW_WORTH) + 3.0 / math.sqrt(demand.offers)


def _moved(demand: Demand, past: PastDemand, change: float) -> list[float | None]:
    """The past prices for the latest limit, with a change in the market added.

    A period with far more or fewer arrivals takes little of that, as the surprise may lie in those.
    """
    prices: list[float | None] = list(past.prices)
    changes, traffic = [demand.shift(demand.limit)] * len(prices), demand.traffic
    for precedent in traffic.precedents:
        apart = (traffic.log_total - precedent.log_arrivals) / 0.6
        changes[precedent.place] += change / (1.0 + apart * apart)
    for place, price in enumerate(prices):
        if price is not None:
            prices[place] = bounded(price + changes[place])
    return prices


def _curve_with(demand: Demand, weight: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The past curve's two sums, with the slices of this period that were watched."""
    past, traffic = demand.past, demand.traffic
    wins, even_wins = [0.0] * SLICES, [0.0] * SLICES
    if past is not None and past.wins:
        wins = [_CURVE_KEPT * each for each in past.wins]
        even_wins = [_CURVE_KEPT * each for each in past.even_wins]
    watched = range(demand.first_slice, SLICES if len(demand.tally) else 0)
    places = [place for place in watched if place not in traffic.unseen]
    tallied = expected = 0.0
    for place in places:
        tallied += demand.tally[place] / demand.mean_charge
        expected += traffic.counts[place] * demand.height(place)
    for place in places if expected else []:
        wins[place] += weight * demand.tally[place] / demand.mean_charge
        even_wins[place] += weight * tallied * traffic.counts[place] / expected
    return _in_hundredths(wins), _in_hundredths(even_wins)


def _rounded(figure: float, steps_per_unit: float) -> float:
    """Without needless digits, which keeps checkpoints and exports short."""
    steps = figure * steps_per_unit
    return math.floor(steps + 0.5) / steps_per_unit if steps < 1e15 else figure


def _in_hundredths(figures: list[float]) -> tuple[float, ...]:
    return tuple([_rounded(min(1e15, each), 100.0) for each in figures])
