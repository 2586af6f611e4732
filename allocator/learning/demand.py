"""The demand on one limit, which is a budget, a capacity or a quota, and its price.

The *steady price* is the one price at which a whole period's offers would use just the limit. It is
estimated from the past periods, and then more and more from this one. Each offer is tallied at that
price, whatever became of the arrival, since real wins would only repeat the old plan. Past tallies
by slice give the limit's *curve*, which says what part of it is due to be used by any moment.

The price that `paced` goes by is the steady one, plus a multiple of ln(what the plan has left /
what is left). That is what solving the rest of the period again would give, if use fell
exponentially with the price. A budget's price p makes a gain count by e^-p, and any other limit's
is for each unit of the charge.
"""

import math
from typing import Final, final

from librt.vecs import vec
from mypy_extensions import mypyc_attr

from allocator.learning.forecast import Forecast
from allocator.learning.traffic import Traffic
from allocator.learning.tuning import (
    BY_ARRIVALS,
    BY_USE,
    OF_BUDGET,
    OF_SPEND,
    OF_UNITS,
    TUNINGS,
    Tuning,
)
from allocator.messages.learnt import LARGEST_FIGURE, SLICES, PastDemand, StoredDemand

# The past price counts as much as this part of a period's own evidence.
_WEIGHT_OF_PAST: Final = 0.25
# A curve is drawn towards the pool's, as if so many wins around each slice had followed that.
_WINS_ON_POOLS_CURVE: Final = 1.0
# An offer that is below the mean worth by e to this power is next to nothing, and does not count.
# Among the first few, one that is so far above it shows that the others were such.
_FAR: Final = 6.0
_FEW: Final = 16


@final
@mypyc_attr(acyclic=True)
class Demand:
    """One limit in the running period. Asking for a price changes no later answer."""

    def __init__(self, traffic: Traffic, past: PastDemand | None) -> None:
        self.traffic: Final = traffic
        self.past: Final = past
        self._past_limit: Final[float] = 0.0 if past is None else past.limit
        self._response: Final[float] = 0.0 if past is None else past.response
        # By slice, its use for each arrival, against its mean. Empty if it follows the pool.
        self._curve: Final = _curve_of(past) if past is not None and past.wins else vec[float]()
        # Its kind and its amount, as of its last offer.
        self.tuning, self.limit = OF_UNITS, 0.0
        # A limit with no past is watched only from the slice of its first offer on.
        self.offers, self.first_slice = 0, traffic.slice if past is None else 0
        # Means over the offers. That of a unit's worth is geometric, and resists outliers.
        self.mean_charge = self.log_unit_worth = self.mean_price = 0.0
        # The best worth of a unit since `offers` was last a power of two, and the one before.
        self._recent_best = self._earlier_best = 0.0
        # The tally in all, how fast that falls as the price rises, and by slice if that is kept.
        self.use = self.sensitivity = 0.0
        self.tally = vec[float]()
        # What `_follow` has worked out for one forecast: the use in the finished slices and in
        # the later ones, the past price for one arrival, and the weight of the periods behind it.
        self._forecast: Forecast | None = None
        self._before = self._later = self._past_price = self._past_weight = 0.0

    def price(
        self, tuning: Tuning, limit: float, left: float, charge: float, unit: float, is_even: bool
    ) -> float:
        """What `paced` asks of an offer that would take `charge`, at a worth of `unit` for each.

        `is_even` says that a rule keeps the use from running ahead of the pool's arrivals.
        """
        if not limit:
            return 0.0
        due, charge = self.part_due(), self.mean_charge or charge
        scale = self._scale(tuning, limit, unit)
        planned = min(due, self.traffic.part_come()) if is_even else due
        # Small parts of a win keep both sides of the ratio above 0.
        ratio = (limit * (1.0 - planned) + 0.05 * charge) / (left + 0.15 * charge)
        steering = tuning.margin + tuning.steering * math.log(ratio)
        return bounded(self._steady(tuning, limit, charge, scale, due) + scale * steering)

    def steady_price(self, tuning: Tuning, limit: float, charge: float, unit: float) -> float:
        """The price at which to tally such an offer."""
        due, charge = self.part_due(), self.mean_charge or charge
        return self._steady(tuning, limit, charge, self._scale(tuning, limit, unit), due)

    def part_due(self, skipped: int = 0) -> float:
        """The part of the limit that the plan has used by the arrival that is decided next.

        With `skipped`, the plan is for the time after so many of the period's arrivals.
        """
        traffic = self.traffic
        self._follow(traffic.forecast)
        height = self.height(traffic.slice)
        done = self._before + height * (traffic.counts[traffic.slice] + 1.0)
        if skipped:
            done -= self._use_of_first(skipped)
        in_slice = height * traffic.forecast.counts[traffic.slice] * traffic.slice_left
        return done / (done + traffic.scale * (in_slice + self._later))

    def height(self, place: int) -> float:
        """The curve in one slice, where 1 is the pool's own."""
        return self._curve[place] if len(self._curve) else 1.0

    def has_prior(self) -> bool:
        """Whether any past period gives it a price."""
        self._follow(self.traffic.forecast)
        return self._past_weight > 0.0

    def prior(self, tuning: Tuning, limit: float) -> float:
        """The past periods' price, moved to this period's arrivals and limit. It may be below 0."""
        if not self.has_prior():
            return 0.0
        by_arrivals = BY_ARRIVALS * self._response * self.traffic.log_total
        return min(tuning.largest_past_price, self._past_price + by_arrivals + self.shift(limit))

    def shift(self, limit: float) -> float:
        """What the past prices rise by, for this amount in place of the one that they are for."""
        if limit == self._past_limit:
            return 0.0
        return BY_USE * self._response * (math.log(self._past_limit) - math.log(limit))

    def excess(self, planned: float, charge: float) -> float:
        """The logarithm of the tally's ratio to a planned use, which few wins keep near 0."""
        return math.log((self.use + 2.0 * charge) / (planned + 2.0 * charge))

    def plain_scale(self, tuning: Tuning, limit: float, unit: float) -> float:
        """The size of a change in the price that matters, by a unit's worth and the price."""
        if tuning is OF_BUDGET:
            return 1.0
        unit = math.exp(self.log_unit_worth) if self.offers else unit
        price = self._usual_price(tuning, limit)
        if tuning is OF_SPEND:
            # So that what the price leaves of a gain moves by the same factors as for a budget.
            return max(unit - price, 0.25 * max(unit, price))
        return unit + 0.25 * price

    def keep_tally(self) -> None:
        """From its first offer on, keep the tally by slice too, from which a curve is learnt."""
        self.tally = vec[float]([0.0] * SLICES)

    def add(self, charge: float, unit: float, price: float, share: float, fall: float) -> None:
        """Tally an offer that wins this share of its arrival at the steady price.

        `fall` is how fast what it takes of the limit would fall as the price rose.
        """
        self.offers += 1
        weight, apart = 1.0 / self.offers, math.log(unit) - self.log_unit_worth
        self.mean_charge = self.mean_charge * (1.0 - weight) + charge * weight
        if self.offers == 1 or (apart > _FAR and self.offers <= _FEW):
            self.log_unit_worth += apart
        elif apart > -_FAR:
            self.log_unit_worth += min(apart, 3.0) * weight
        self.mean_price = self.mean_price * (1.0 - weight) + price * weight
        self._recent_best = max(self._recent_best, unit)
        self.use += share * charge
        self.sensitivity = max(-1e300, min(1e300, self.sensitivity + fall))
        if len(self.tally):
            self.tally[self.traffic.slice] += share * charge
        if not self.offers & (self.offers - 1):
            self._forget_outliers()

    def dump(self) -> StoredDemand:
        counts = self.limit, self.offers, self.first_slice
        means = self.mean_charge, self.log_unit_worth, self.mean_price
        bests, use = (self._recent_best, self._earlier_best), (self.use, self.sensitivity)
        return StoredDemand(self.tuning.kind, *counts, *means, *bests, *use, tuple(self.tally))

    def load(self, stored: StoredDemand) -> None:
        self.tuning, self.limit = TUNINGS[stored.kind], stored.limit
        self.offers, self.first_slice = stored.offers, stored.first_slice
        self.mean_charge, self.mean_price = stored.mean_charge, stored.mean_price
        self.log_unit_worth = stored.log_unit_worth
        self._recent_best, self._earlier_best = stored.recent_best, stored.earlier_best
        self.use, self.sensitivity = stored.use, stored.sensitivity
        self.tally = vec[float](stored.tally)

    def _scale(self, tuning: Tuning, limit: float, unit: float) -> float:
        """The plain scale, blended with what the past says of how use responds to the price."""
        scale = self.plain_scale(tuning, limit, unit)
        if tuning is OF_UNITS and self._past_weight:
            return 0.5 * scale + 2.0 * self._response
        return scale

    def _usual_price(self, tuning: Tuning, limit: float) -> float:
        return self.mean_price if self.offers else max(0.0, self.prior(tuning, limit))

    def _steady(
        self, tuning: Tuning, limit: float, charge: float, scale: float, due: float
    ) -> float:
        prior, excess = self.prior(tuning, limit), self.excess(limit * due, charge)
        gain, trust = tuning.searching, 1.0
        if self._past_weight:
            # A past price is given up the faster, the more the tally contradicts it.
            gain = tuning.correcting * (1.0 + 0.7 * abs(excess))
            trust = due / (due + _WEIGHT_OF_PAST * self._past_weight)
        own = self._usual_price(tuning, limit) + gain * scale * excess
        lead = min(1.0, self.use / limit - due)
        return bounded(prior + trust * (own - prior) + tuning.lead * scale * lead)

    def _forget_outliers(self) -> None:
        """Bring back the means that an early outlier has left far from the recent offers."""
        best, earlier = self._recent_best, self._earlier_best or self._recent_best
        self._recent_best, self._earlier_best = 0.0, best
        # It takes two good offers to raise the mean, as one may be the outlier.
        least, most = min(best, earlier) * math.exp(-_FAR), 2.0 * best
        self.log_unit_worth = max(math.log(least), min(self.log_unit_worth, math.log(most)))
        self.mean_price = min(self.mean_price, max(most, self.prior(self.tuning, self.limit)))

    def _follow(self, forecast: Forecast) -> None:
        """Take up the forecast of a new slice. The work is done once, at its first offer there."""
        if forecast is self._forecast:
            return
        traffic, curve = self.traffic, self._curve
        before, later = traffic.arrivals - traffic.counts[traffic.slice], traffic.later
        if len(curve):
            before = later = 0.0
            for place in range(traffic.slice):
                before += curve[place] * traffic.counts[place]
            for place in range(traffic.slice + 1, SLICES):
                later += curve[place] * forecast.counts[place]
        total = weights = known = 0.0
        if self.past is not None:
            prices: tuple[float | None, ...] = self.past.prices
            for place, precedent in enumerate(traffic.precedents):
                if (price := prices[precedent.place]) is not None:
                    for_one = price - BY_ARRIVALS * self._response * precedent.log_arrivals
                    # One period's price is a rough estimate, so more of them share the weight.
                    weight = math.sqrt(forecast.weights[place])
                    total, weights = total + weight * for_one, weights + weight
                    known += forecast.weights[place]
        self._forecast, self._before, self._later = forecast, before, later
        self._past_price, self._past_weight = total / weights if weights else 0.0, known

    def _use_of_first(self, arrivals: int) -> float:
        use = 0.0
        for place, count in enumerate(self.traffic.whole_counts()):
            use += min(count, arrivals) * self.height(place)
            arrivals -= min(count, arrivals)
        return use


def bounded(price: float) -> float:
    """A price that is no less than 0, and that can be stored."""
    return max(0.0, min(LARGEST_FIGURE, price))


def _curve_of(past: PastDemand) -> vec[float]:
    """The ratio of the two sums, each taken over a slice and its neighbours."""
    wins: tuple[float, ...] = past.wins
    even_wins: tuple[float, ...] = past.even_wins
    curve: list[float] = []
    for place in range(SLICES):
        own = even = _WINS_ON_POOLS_CURVE
        for near in range(max(0, place - 2), min(SLICES, place + 3)):
            own, even = own + wins[near], even + even_wins[near]
        curve.append(own / even)
    return vec[float](curve)
