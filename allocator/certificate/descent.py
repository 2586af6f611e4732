"""Prices that make the dual bound small on a sample of arrivals.

Each round shares every arrival's places among its offers, more sharply as a temperature falls.
It then moves the logarithm of every price against the sign of its slope (Rprop): a price's stride
grows while the sign holds, and halves when it turns. Signs have no scale, so no scale of offers or
weights matters. Slopes are finite differences, so a valuation is known by its majorant alone.

One vector holds all prices: first the columns', then the quotas'.
"""

import math

import numpy as np

from allocator.certificate.columns import Columns
from allocator.certificate.dual import Intercepts, Pricing
from allocator.certificate.sample import PROBE_PER_TEMPERATURE, Point, SamplePart, Slopes, clipped
from allocator.certificate.table import OfferTable, Positions
from allocator.valuations.base import Floats

_HOTTEST, _COLDEST = 0.3, 3e-4
# From earlier prices, the search starts cooler and with shorter strides.
_WARM, _WARM_STRIDE = 0.05, 0.1
# A small sample gets more rounds, since they cost little there.
_ENTRY_ROUNDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 3_000_000, 50, 200
_FASTER, _SLOWER = 1.2, 0.5
_JUDGE_EVERY = 4
# A quota's price may be 0, so what moves is the price plus this part of a unit's mean worth.
_QUOTA_OFFSET = 0.25


class _Strides:
    """Keeps how far each price moves in a round, which adapts to the signs of its slopes."""

    def __init__(self, first: Floats) -> None:
        self._length = first
        self._longest = 4.0 * np.maximum(first, 1.0)
        self._last_sign: Floats = np.zeros(len(first))

    def against(self, slope: Floats, temperature: float) -> Floats:
        """The next move of each price's logarithm, against its slope."""
        sign = np.sign(slope)
        turn, self._last_sign = sign * self._last_sign, sign
        length = self._length * np.where(turn > 0.0, _FASTER, np.where(turn < 0.0, _SLOWER, 1.0))
        self._length = clipped(length, 1e-12, self._longest * np.sqrt(temperature))
        return -sign * self._length


class Descent:
    """Searches for the prices of columns and quotas that minimise a sample's dual bound."""

    def __init__(
        self, columns: Columns, unpriced: Pricing, sample: list[tuple[OfferTable, Floats]]
    ) -> None:
        """`unpriced` has the custom users' sets and the budgets, and no other price."""
        self._columns, self._count = columns, len(columns)
        self._parameter = unpriced.by_column()[1].copy()
        # One that the optimum is free of has no charges, and so gets no price.
        self._amount = np.nan_to_num([each.amount for each in columns.quotas.all], posinf=0.0)
        self._spender, self._spend, self._weight = columns.linked_quotas().spends()
        spending = columns.users if len(self._spend) else []
        self._custom_value = np.nan_to_num([unpriced.custom_value(user) for user in spending])
        self._owner = columns.user_of(np.arange(self._count, dtype=np.int32))
        self._of_columns = Intercepts(columns, self._parameter)
        self._parts = [SamplePart(columns, unpriced, *each) for each in sample]

    def solve(self, earlier: Pricing | None, goal: float) -> tuple[Floats, Floats, float]:
        """The best prices found, of columns and of quotas, and their bound on the sample.

        The search ends early if that bound reaches `goal`.
        """
        with np.errstate(all="ignore"):
            nothing = np.append(np.full(self._count, np.nan), np.zeros(len(self._amount)))
            if (unpriced := self._value(nothing)) <= goal:
                return nothing[: self._count], nothing[self._count :], unpriced
            lowest, highest = self._search_range()
            most, offset = self._quota_range()
            lowest, highest = np.append(lowest, 0.0 * most), np.append(highest, most)
            offset = np.append(np.zeros(self._count), offset)
            start = np.full(len(lowest), np.nan)
            if earlier is not None:
                start[: self._count] = earlier.by_column()[0]
                start[self._count :] = np.where(earlier.by_quota(), earlier.by_quota(), np.nan)
            descended = self._descend(
                start + offset, lowest + offset, highest + offset, offset, goal
            )
            candidates = nothing, self._without_useless(descended), descended
            values = [unpriced, *map(self._value, candidates[1:])]
        best = int(np.argmin(values))
        return candidates[best][: self._count], candidates[best][self._count :], values[best]

    def _descend(
        self, start: Floats, lowest: Floats, highest: Floats, offset: Floats, goal: float
    ) -> Floats:
        """Run the rounds, and return the best prices seen.

        `start` and the range include the offset, and the result does not.
        """
        if not np.any(lowest < highest):
            return lowest - offset
        known = ~np.isnan(start)
        level = np.where(known, clipped(start, lowest, highest), np.sqrt(lowest) * np.sqrt(highest))
        each = _Strides(np.where(known, _WARM_STRIDE, np.nan_to_num(np.log(highest / lowest)) / 8))
        common = _Strides(np.ones(1) / 4.0)
        entries = sum(len(part.column) for part in self._parts)
        rounds = min(max(_ENTRY_ROUNDS // entries, _FEWEST_ROUNDS), _MOST_ROUNDS)
        hottest = _WARM if known[lowest < highest].mean() > 0.5 else _HOTTEST
        best, best_value = level - offset, np.inf
        for number, temperature in enumerate(np.geomspace(hottest, _COLDEST, rounds)):
            price = level - offset
            lower = level * np.exp(-PROBE_PER_TEMPERATURE * temperature) - offset
            is_judged = number == 0 or (rounds - 1 - number) % _JUDGE_EVERY == 0
            slope, intercept_slope, value = self._probe(price, lower, is_judged)
            if value < best_value:
                best, best_value = price, value
            if best_value <= goal:
                break
            # Rivals' prices can be right against each other and wrong together, where no single
            # one has a slope. So all that are free also move as one, towards higher intercepts.
            free = np.where(slope > 0.0, level > lowest, level < highest)
            together = np.sign(intercept_slope) * free
            move = each.against(slope, temperature)
            move += together * common.against((slope * together).sum(keepdims=True), temperature)
            level = clipped(level * np.exp(move), lowest, highest)
        return best

    def _probe(self, price: Floats, lower: Floats, is_judged: bool) -> tuple[Floats, Floats, float]:
        """The slopes from `lower` to `price`, the intercepts' own, and the bound if it is asked."""
        point, below = self._point(price), self._point(lower)
        fixed = self._intercepts(point)
        intercept_slope = _finite(fixed - self._intercepts(below._replace(scale=point.scale)))
        slope, value = intercept_slope.copy(), float(fixed.sum()) - self._custom_discount(point)
        won = np.zeros(len(self._custom_value))
        slopes = Slopes(slope[: self._count], slope[self._count :], won)
        for part in self._parts:
            shares = part.shares(point)
            part.add_slopes(slopes, point, below, shares)
            value += part.value(point, shares) if is_judged else math.inf
        if point.scale is not None and below.scale is not None:
            # What a user's terms lose by their scale goes to their quotas, as those prices moved.
            own = np.bincount(self._owner, self._of_columns.at(point.of_columns), len(won))
            loss = (below.scale - point.scale) * (won + own + self._custom_value)
            step = (point.of_quotas - below.of_quotas).take(self._spend)
            per_step = loss / np.bincount(self._spender, step, len(won))
            lost = _finite(step * per_step.take(self._spender))
            slope[self._count :] -= np.bincount(self._spend, lost, len(self._amount))
            # A user whom quotas have priced out has no slopes. Their own price would stay where it
            # is, and hold the quotas' up for good. So it follows its intercept meanwhile.
            is_out = point.scale.take(self._owner) == 0.0
            unscaled = self._of_columns.at(point.of_columns) - self._of_columns.at(below.of_columns)
            slope[: self._count][is_out] = _finite(unscaled)[is_out]
        return _finite(slope), intercept_slope, value

    def _search_range(self) -> tuple[Floats, Floats]:
        """The lowest and the highest price to try for each column.

        The lowest is NaN for a column with no entry in the sample, which thus stays without a
        price.
        """
        size = self._count
        smallest, largest, total = np.full(size, np.inf), np.zeros(size), np.zeros(size)
        for part in self._parts:
            table = part.table
            np.minimum.at(smallest, part.column, table.amount)
            np.maximum.at(largest, part.column, table.amount)
            times = table.per_entry(part.per_offer(part.multiplicity))
            total += np.bincount(part.column, table.amount * times, size)
        lowest, highest = np.full((2, size), np.nan)
        of_columns = self._parameter, smallest, largest, total
        for majorant, at in self._columns.families(np.arange(size, dtype=np.int32)):
            lowest[at], highest[at] = majorant.search_range(*(each[at] for each in of_columns))
        lowest[total == 0.0] = np.nan
        return lowest, highest

    def _quota_range(self) -> tuple[Floats, Floats]:
        """For each quota, the highest price to try, and the offset of its prices.

        No unit of a quota is worth more than the best offer that it could buy.
        """
        size = len(self._amount)
        most, worth, cost = np.zeros((3, size))

        def count(quota: Positions, worths: Floats, costs: Floats) -> None:
            np.maximum.at(most, quota, worths / costs)
            worth[:] += np.bincount(quota, worths, size)
            cost[:] += np.bincount(quota, costs, size)

        count(self._spend, self._weight, np.ones(len(self._spend)))
        for part in self._parts:
            if (charges := part.charges) is not None:
                alone = part.table.per_offer(part.alone)
                count(charges.quota, charges.per_charge(alone), charges.cost)
        # Rounding must leave nothing of an offer to a quota that has nothing left.
        most *= [1.0 if x.amount or x.charge == "win" else 2.0 for x in self._columns.quotas.all]
        offset = _QUOTA_OFFSET * np.nan_to_num(worth / cost, posinf=0.0)
        return np.where(np.isinf(most), 0.0, most), offset

    def _point(self, price: Floats) -> Point:
        of_quotas, scale = price[self._count :], None
        if len(self._spend):
            parts = of_quotas.take(self._spend) / self._weight
            spent = np.bincount(self._spender, parts, len(self._custom_value))
            scale = np.maximum(0.0, 1.0 - spent)
        return Point(price[: self._count], of_quotas, scale)

    def _intercepts(self, point: Point) -> Floats:
        of_columns = self._of_columns.at(point.of_columns)
        if point.scale is not None:
            of_columns *= point.scale.take(self._owner)
        return np.concatenate([of_columns, self._amount * point.of_quotas])

    def _custom_discount(self, point: Point) -> float:
        """What quotas by spend take off the custom users' intercepts, which the caller adds."""
        return 0.0 if point.scale is None else float((1.0 - point.scale) @ self._custom_value)

    def _value(self, price: Floats) -> float:
        point = self._point(price)
        terms = sum(part.value(point, part.shares(point)) for part in self._parts)
        return float(self._intercepts(point).sum()) - self._custom_discount(point) + terms

    def _without_useless(self, price: Floats) -> Floats:
        """Drop each column's price whose intercept costs more than its shares save."""
        point, savings = self._point(price), np.zeros(len(price))
        savings[self._count :] = np.inf
        for part in self._parts:
            part.add_savings(savings[: self._count], point)
        return np.where(savings > self._intercepts(point), price, np.nan)


def _finite(values: Floats) -> Floats:
    """As `np.nan_to_num`, which is slow and seldom has anything to replace."""
    return values if np.isfinite(values).all() else np.nan_to_num(values)
