"""The demand on one limit, which is a budget, a capacity or a quota, and its price.

The *steady price* is the one price at which a whole period's offers would use just the limit. It is
estimated from the past periods, and then more and more from this one. Each offer is tallied at that
price, whatever became of the arrival, since real wins would only repeat the old plan. The tally by
slice is the limit's *curve*, which says what part of it is due to be used by any moment.

The price that `paced` goes by is the steady one, plus a multiple of ln(what the plan has left /
what is left). That is what solving the rest of the period again would give, if use fell
exponentially with the price. A budget's price p makes a gain count by e^-p, and any other limit's
is for each unit of the charge.
"""

import math
from typing import Final, final

from mypy_extensions import mypyc_attr

from allocator.learning.forecast import Forecast
from allocator.learning.traffic import Traffic
from allocator.messages.learnt import (
    LARGEST_FIGURE,
    MOST_PERIODS,
    SLICES,
    PastDemand,
    StoredDemand,
)


@final
class Tuning:
    """How strongly one kind of limit reacts, in units of its price's scale."""

    def __init__(self, steering: float, searching: float, lead: float, margin: float) -> None:
        # To what is really left, against the plan.
        self.steering: Final = steering
        # To the tally's ratio to the plan where there is no past price, and to its lead on it.
        self.searching: Final = searching
        self.lead: Final = lead
        # The price of a limit that is just on plan. It lets those who are behind win close calls.
        self.margin: Final = margin


# All these constants were fitted together, on weeks of budgets and of capacities. Results change
# little around them. Spend is worth the same wherever it goes, so it needs its own.
OF_SPEND: Final = Tuning(steering=0.55, searching=0.15, lead=0.6, margin=0.1)
OF_UNITS: Final = Tuning(steering=0.4, searching=0.8, lead=0.12, margin=0.0)
# As `searching`, where there is a past price. That counts as much as this part of a period.
_CORRECTING: Final = 0.12
_WEIGHT_OF_PAST: Final = 0.25
# In units of the response: how far a price moves with the logarithm of the arrivals, and of the
# limit. Both are above 1, since the prices of rivals move too.
_BY_ARRIVALS: Final = 1.5
_BY_LIMIT: Final = 2.0
# The response that is assumed until some wins say otherwise, and the largest that is believed.
_USUAL_RESPONSE: Final = 0.25
_LARGEST_RESPONSE: Final = 0.8
# The part of the past that the response and the curve keep with each period.
_RESPONSE_KEPT: Final = 0.6
_CURVE_KEPT: Final = 0.9
# A curve is drawn towards the pool's, as if so many wins around each slice had followed that.
_WINS_ON_POOLS_CURVE: Final = 1.0
# A period tells a price only if the limit was watched for this part of its traffic.
_LEAST_SEEN: Final = 0.7
_NO_CURVE: Final[list[float]] = []


@final
@mypyc_attr(acyclic=True)
class Demand:
    """One limit in the running period. Only `add` and `load` change what it will answer."""

    def __init__(self, traffic: Traffic, past: PastDemand | None) -> None:
        self._traffic: Final = traffic
        self.past: Final = past
        self._past_limit: Final[float] = 0.0 if past is None else past.limit
        self._response: Final[float] = 0.0 if past is None else past.response
        # By slice, its use for each arrival, against its mean. Empty if it follows the pool.
        self._curve: Final = _curve_of(past) if past is not None and past.wins else _NO_CURVE
        # The amount at its last offer. A limit with no past is watched from its first offer on.
        self.limit, self.offers = 0.0, 0
        self._first_slice = traffic.slice if past is None else 0
        # Means over the offers. That of a unit's worth is geometric, so an outlier matters little.
        self._mean_charge = self._log_unit_worth = self._mean_price = 0.0
        # The best worth of a unit since `offers` was last a power of two.
        self._recent_best = 0.0
        # The tally in all, how fast that falls as the price rises, and by slice if that is kept.
        self._use = self._sensitivity = 0.0
        self.tally: list[float] = _NO_CURVE
        # What `_follow` has worked out for one forecast: the use in the finished slices and in
        # the later ones, the past price for one arrival, and the weight of the periods behind it.
        self._forecast: Forecast | None = None
        self._before = self._later = self._past_price = self._past_weight = 0.0

    def price(self, tuning: Tuning, limit: float, left: float, charge: float, unit: float) -> float:
        """What `paced` asks of an offer that would take `charge`, at a worth of `unit` for each."""
        if not limit:
            return 0.0
        due, scale = self.part_due(), self._scale(tuning, unit)
        charge = self._mean_charge or charge
        behind = (limit * (1.0 - due) + 0.05 * charge) / (left + 0.15 * charge)
        steering = tuning.margin + tuning.steering * math.log(behind)
        return _bounded(self._steady(tuning, limit, charge, scale, due) + scale * steering)

    def steady_price(self, tuning: Tuning, limit: float, charge: float, unit: float) -> float:
        """The price at which to tally such an offer."""
        due, scale = self.part_due(), self._scale(tuning, unit)
        return self._steady(tuning, limit, self._mean_charge or charge, scale, due)

    def part_due(self, skipped: int = 0) -> float:
        """The part of the limit that the plan has used by the arrival that is decided next.

        With `skipped`, the plan is for the time after so many of the period's arrivals.
        """
        traffic = self._traffic
        if self._forecast is not traffic.forecast:
            self._follow(traffic.forecast)
        place = traffic.slice
        height = self._curve[place] if self._curve else 1.0
        done = self._before + height * (traffic.counts[place] + 1)
        if skipped:
            done -= self._use_of_first(skipped)
        in_slice = height * traffic.forecast.counts[place] * traffic.slice_left
        return done / (done + traffic.scale * (in_slice + self._later))

    def add(
        self, limit: float, charge: float, unit: float, price: float, share: float, fall: float
    ) -> None:
        """Tally an offer that wins this share of its arrival at the steady price.

        `fall` is how fast what it takes of the limit would fall as the price rose.
        """
        self.limit, self.offers = limit, self.offers + 1
        weight = 1.0 / self.offers
        self._mean_charge = self._mean_charge * (1.0 - weight) + charge * weight
        self._log_unit_worth += (math.log(unit) - self._log_unit_worth) * weight
        self._mean_price = self._mean_price * (1.0 - weight) + price * weight
        self._recent_best = max(self._recent_best, unit)
        self._use += share * charge
        self._sensitivity = max(-1e300, min(1e300, self._sensitivity + fall))
        if self.tally:
            self.tally[self._traffic.slice] += share * charge

    def forget_outliers(self) -> None:
        """Lower the means that an early outlier has left far above all the recent offers."""
        most, self._recent_best = 2.0 * self._recent_best, 0.0
        self._log_unit_worth = min(self._log_unit_worth, math.log(most))
        self._mean_price = min(self._mean_price, max(most, self._prior(self.limit)))

    def wins(self) -> float:
        """The tally, counted in mean charges."""
        return self._use / self._mean_charge

    def as_past(self, earlier: int, keeps_curve: bool) -> PastDemand:
        """The past with this period added, which has ended. So many periods came before it."""
        past, traffic, charge = self.past, self._traffic, self._mean_charge
        scale = math.exp(self._log_unit_worth) + 0.15 * self._mean_price
        assumed = 3.0 * charge / (_USUAL_RESPONSE * scale)
        response = (self._use + 3.0 * charge) / (max(0.0, self._sensitivity) + assumed or 1.0)
        response = max(1.0 / LARGEST_FIGURE, min(response, _LARGEST_RESPONSE * scale))
        price: float | None = None
        missed = sum(traffic.counts[: self._first_slice]) / traffic.arrivals
        if traffic.seen_part() - missed >= _LEAST_SEEN:
            # One step of Newton's method, from the mean of the prices at which it was tallied.
            excess = math.log((self._use + 2.0 * charge) / (self.limit + 2.0 * charge))
            price = _rounded(self._mean_price + _BY_LIMIT * response * excess)
        prices: list[float | None] = [None] * earlier
        if past is not None:
            response = _RESPONSE_KEPT * self._response + (1.0 - _RESPONSE_KEPT) * response
            prices, shift = list(past.prices), self._shift_for(self.limit)
            prices = (
                [None if x is None else _rounded(x + shift) for x in prices] if shift else prices
            )
        wins, even_wins = self._with_tally() if keeps_curve else ((), ())
        kept = tuple([*prices, price][-MOST_PERIODS:])
        return PastDemand(self.limit, min(response, LARGEST_FIGURE), kept, wins, even_wins)

    def dump(self) -> StoredDemand:
        return StoredDemand(
            self.limit,
            self.offers,
            self._first_slice,
            self._mean_charge,
            self._log_unit_worth,
            self._recent_best,
            self._mean_price,
            self._use,
            self._sensitivity,
            tuple(self.tally),
        )

    def load(self, stored: StoredDemand) -> None:
        self.limit, self.offers, self._first_slice = stored.limit, stored.offers, stored.first_slice
        self._mean_charge, self._log_unit_worth = stored.mean_charge, stored.log_unit_worth
        self._recent_best, self._mean_price = stored.recent_best, stored.mean_price
        self._use, self._sensitivity = stored.use, stored.sensitivity
        self.tally = list(stored.tally) or _NO_CURVE

    def _scale(self, tuning: Tuning, unit: float) -> float:
        """The size of a change in the price that matters."""
        scale = math.exp(self._log_unit_worth) if self.offers else unit
        if tuning is OF_SPEND:
            return scale
        if self._response:
            scale = 0.5 * scale + 2.0 * self._response
        return scale + 0.15 * self._mean_price

    def _steady(
        self, tuning: Tuning, limit: float, charge: float, scale: float, due: float
    ) -> float:
        prior = self._prior(limit)
        mean = self._mean_price if self.offers else max(0.0, prior)
        excess = math.log((self._use + 2.0 * charge) / (limit * due + 2.0 * charge))
        own = mean + (_CORRECTING if self._past_weight else tuning.searching) * scale * excess
        trust = due / (due + _WEIGHT_OF_PAST * self._past_weight) if self._past_weight else 1.0
        lead = min(1.0, self._use / limit - due)
        return _bounded(prior + trust * (own - prior) + tuning.lead * scale * lead)

    def _prior(self, limit: float) -> float:
        """The past periods' price, moved to this period's arrivals and limit. It may be below 0."""
        if not self._past_weight:
            return 0.0
        by_arrivals = _BY_ARRIVALS * self._response * self._traffic.log_total
        return self._past_price + by_arrivals + self._shift_for(limit)

    def _shift_for(self, limit: float) -> float:
        if limit == self._past_limit:
            return 0.0
        return _BY_LIMIT * self._response * (math.log(self._past_limit) - math.log(limit))

    def _follow(self, forecast: Forecast) -> None:
        """Take up the forecast of a new slice. This is done once, at its first offer there."""
        traffic, curve = self._traffic, self._curve
        before, later = float(traffic.arrivals - traffic.counts[traffic.slice]), traffic.later
        if curve:
            before = later = 0.0
            for place in range(traffic.slice):
                before += curve[place] * traffic.counts[place]
            for place in range(traffic.slice + 1, SLICES):
                later += curve[place] * forecast.counts[place]
        total = weights = 0.0
        if self.past is not None:
            prices: tuple[float | None, ...] = self.past.prices
            for place, precedent in enumerate(traffic.precedents):
                if (price := prices[precedent.place]) is not None:
                    for_one = price - _BY_ARRIVALS * self._response * precedent.log_arrivals
                    total += forecast.weights[place] * for_one
                    weights += forecast.weights[place]
        self._forecast, self._before, self._later = forecast, before, later
        self._past_price, self._past_weight = total / weights if weights else 0.0, weights

    def _use_of_first(self, arrivals: int) -> float:
        use = 0.0
        for place, count in enumerate(self._traffic.counts):
            use += min(count, arrivals) * (self._curve[place] if self._curve else 1.0)
            arrivals -= min(count, arrivals)
        return use

    def _with_tally(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The past curve's two sums, with the slices of this period that were watched."""
        past, traffic = self.past, self._traffic
        wins, even_wins = [0.0] * SLICES, [0.0] * SLICES
        if past is not None and past.wins:
            wins = [_CURVE_KEPT * each for each in past.wins]
            even_wins = [_CURVE_KEPT * each for each in past.even_wins]
        seen = range(self._first_slice, SLICES) if self.tally else range(0)
        places = [place for place in seen if place not in traffic.unseen]
        tallied = expected = 0.0
        for place in places:
            tallied += self.tally[place] / self._mean_charge
            expected += traffic.counts[place] * (self._curve[place] if self._curve else 1.0)
        for place in places if expected else []:
            wins[place] += self.tally[place] / self._mean_charge
            even_wins[place] += tallied * traffic.counts[place] / expected
        return _in_hundredths(wins), _in_hundredths(even_wins)


def _curve_of(past: PastDemand) -> list[float]:
    """The ratio of the two sums, each taken over a slice and its neighbours."""
    wins: tuple[float, ...] = past.wins
    even_wins: tuple[float, ...] = past.even_wins
    curve: list[float] = []
    for place in range(SLICES):
        own = even = _WINS_ON_POOLS_CURVE
        for near in range(max(0, place - 2), min(SLICES, place + 3)):
            own, even = own + wins[near], even + even_wins[near]
        curve.append(own / even)
    return curve


def _bounded(price: float) -> float:
    return max(0.0, min(LARGEST_FIGURE, price))


def _rounded(price: float) -> float:
    """To five digits, which keeps checkpoints and exports short."""
    return float(f"{_bounded(price):.5g}")


def _in_hundredths(figures: list[float]) -> tuple[float, ...]:
    return tuple([math.floor(min(1e15, each) * 100.0 + 0.5) / 100.0 for each in figures])
