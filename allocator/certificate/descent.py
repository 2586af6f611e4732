"""Prices that make the dual bound small on a sample of arrivals.

Each round shares every arrival's places among its offers, more sharply as a temperature falls.
It then moves the logarithm of every price against the sign of its slope (Rprop): a price's stride
grows while the sign holds, and halves when it turns. Signs have no scale, so no scale of offers or
weights matters. Slopes are finite differences, so a valuation is known by its majorant alone.

One vector holds all prices: first the columns', then those of the users' capacities.
"""

import math

import numpy as np

from allocator.certificate.columns import Columns
from allocator.certificate.dual import Intercepts, Pricing
from allocator.certificate.table import OfferTable, Ranking, starts
from allocator.valuations.base import Floats

_HOTTEST, _COLDEST = 0.3, 3e-4
# From earlier prices, the search starts cooler and with shorter strides.
_WARM, _WARM_STRIDE = 0.05, 0.1
# A small sample gets more rounds, since they cost little there.
_ENTRY_ROUNDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 3_000_000, 50, 200
_FASTER, _SLOWER = 1.2, 0.5
_PROBE_PER_TEMPERATURE = 0.1
_JUDGE_EVERY = 4
# A capacity's price may be 0, so what moves is the price plus this part of the user's mean offer.
_CAPACITY_OFFSET = 0.25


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
        self._length = _clipped(length, 1e-12, self._longest * np.sqrt(temperature))
        return -sign * self._length


class _Part:
    """One table of the sample. `multiplicity` says for how many arrivals each one stands."""

    def __init__(
        self,
        columns: Columns,
        unpriced: Pricing,
        table: OfferTable,
        multiplicity: Floats,
        ruled: bool,
    ) -> None:
        self.table, self.multiplicity = table, multiplicity
        self.column = table.column.astype(np.intp)
        self.alone = unpriced.entry_shares(table)
        # For each offer, where its capacity's price is. None if no user has a capacity.
        self.capacity = columns.user_of(table.first_columns()) + len(columns) if ruled else None
        self._starts, self._sizes = starts(table.offers_per_arrival), table.offers_per_arrival
        self._ranking = Ranking(table) if table.places.max() > 1 else None
        weight, parameter = columns.weight(table.column), unpriced.by_column()[1][self.column]
        self._families = [
            (majorant, at, self.column[at], parameter[at], table.amount[at], weight[at])
            for majorant, at in columns.families(table.column)
        ]

    def shares(self, price: Floats) -> Floats:
        """Each entry's share. It is not lowered to the value alone, which would flatten slopes."""
        result = self.alone.copy()
        for majorant, at, column, parameter, amount, weight in self._families:
            result[at] = majorant.share(parameter, price.take(column), amount) * weight
        return result

    def net(self, price: Floats, shares: Floats) -> Floats:
        """Each offer's share less its capacity's price. It may be negative."""
        net = self.table.per_offer(shares)
        return net if self.capacity is None else net - price.take(self.capacity)

    def value(self, price: Floats, shares: Floats) -> float:
        """What these arrivals add to the bound at these prices."""
        net = np.maximum(0.0, self.net(price, np.fmin(shares, self.alone)))
        best = self._ranking.rank(net)[0] if self._ranking else self._largest(net)
        return float((best * self.multiplicity).sum())

    def add_slopes(self, slopes: Floats, price: Floats, lower: Floats, shares: Floats) -> None:
        """Add how the softened sum over these arrivals changes from `lower` to `price`."""
        change = shares - self.shares(lower)
        movement = self.table.per_offer(np.abs(change))
        if self.capacity is not None:
            charge = price.take(self.capacity) - lower.take(self.capacity)
            movement = movement + charge
        # Two offers count as close when a small change of prices could swap them.
        sharpness = _PROBE_PER_TEMPERATURE / np.maximum(self._largest(movement), 1e-300)
        won = self._soft_wins(self.net(price, shares), sharpness)
        won *= self.per_offer(self.multiplicity)
        slopes += np.bincount(self.column, change * self.table.per_entry(won), len(slopes))
        if self.capacity is not None:
            slopes -= np.bincount(self.capacity, charge * won, len(slopes))

    def add_savings(self, savings: Floats, price: Floats) -> None:
        """Add, for each column, by how much the sum would rise if it had no price."""
        shares = np.fmin(self.shares(price), self.alone)
        net = self.net(price, shares)
        allowed = np.maximum(0.0, net)
        bar = self._ranking.rank(allowed)[1] if self._ranking else self._largest(allowed)
        margin = self.table.per_entry(net - np.maximum(net, self.per_offer(bar)))
        excess = np.maximum(0.0, margin - shares + self.alone)
        excess *= self.table.per_entry(self.per_offer(self.multiplicity))
        savings += np.bincount(self.column, excess, len(savings))

    def per_offer(self, per_arrival: Floats) -> Floats:
        """Repeat each arrival's value for each of its offers."""
        return per_arrival.repeat(self._sizes)

    def _largest(self, per_offer: Floats) -> Floats:
        return np.maximum.reduceat(per_offer, self._starts)

    def _total(self, per_offer: Floats) -> Floats:
        return np.add.reduceat(per_offer, self._starts)

    def _soft_wins(self, net: Floats, sharpness: Floats) -> Floats:
        """The part of a place that each offer gets."""
        if self._ranking is None:
            # A softmax. With capacities, leaving the place empty is one more choice, worth 0.
            best = np.maximum(0.0, self._largest(net))
            won = np.exp(np.maximum((net - self.per_offer(best)) * self.per_offer(sharpness), -50))
            nobody = 0.0 if self.capacity is None else np.exp(-best * sharpness)
            return won / self.per_offer(self._total(won) + nobody)
        # No offer may take more than one place, so each gets a logistic step around a bar. Newton's
        # method moves the bar, never below 0, until the parts add up to the places.
        _, last, following = self._ranking.rank(np.maximum(0.0, net))
        bar = (last + following) / 2
        above = _clipped((net - self.per_offer(bar)) * self.per_offer(sharpness), -50.0, 50.0)
        shift = np.zeros(len(bar))
        for _ in range(3):
            won = 1.0 / (1.0 + np.exp(self.per_offer(shift) - above))
            step = (self._total(won) - self.table.places) / (self._total(won * (1.0 - won)) + 1e-3)
            shift = np.maximum(shift + _clipped(step, -2.0, 2.0), -bar * sharpness)
        return 1.0 / (1.0 + np.exp(self.per_offer(shift) - above))


class Descent:
    """Searches for the prices of columns and capacities that minimise a sample's dual bound."""

    def __init__(
        self, columns: Columns, unpriced: Pricing, sample: list[tuple[OfferTable, Floats]]
    ) -> None:
        """`unpriced` has the custom users' sets and the budgets, and no other price."""
        self._columns, self._count = columns, len(columns)
        self._parameter = unpriced.by_column()[1].copy()
        capacities = [columns.capacity(user) for user in columns.users]
        ruled = any(each is not None for each in capacities)
        self._capacity = np.array(capacities if ruled else [], np.float64)  # NaN for none.
        self._capacity_or_0 = np.nan_to_num(self._capacity)
        self._of_columns = Intercepts(columns, self._parameter)
        self._parts = [_Part(columns, unpriced, *each, ruled) for each in sample]

    def solve(self, earlier: Pricing | None, goal: float) -> tuple[Floats, Floats, float]:
        """The best prices found, of columns and of capacities, and their bound on the sample.

        The search ends early if that bound reaches `goal`.
        """
        with np.errstate(all="ignore"):
            nothing = np.append(np.full(self._count, np.nan), np.zeros(len(self._capacity)))
            if (unpriced := self._value(nothing)) <= goal:
                return nothing[: self._count], nothing[self._count :], unpriced
            lowest, highest = self._search_range()
            start = np.full(len(lowest), np.nan)
            if earlier is not None:
                start[: self._count] = earlier.by_column()[0]
                start[self._count :] = earlier.by_user()[: len(self._capacity)]
                start[self._count :][start[self._count :] == 0.0] = np.nan
            offset = self._offsets()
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
        level = np.where(
            known, _clipped(start, lowest, highest), np.sqrt(lowest) * np.sqrt(highest)
        )
        each = _Strides(np.where(known, _WARM_STRIDE, np.nan_to_num(np.log(highest / lowest)) / 8))
        common = _Strides(np.ones(1) / 4.0)
        entries = sum(len(part.column) for part in self._parts)
        rounds = min(max(_ENTRY_ROUNDS // entries, _FEWEST_ROUNDS), _MOST_ROUNDS)
        hottest = _WARM if known[lowest < highest].mean() > 0.5 else _HOTTEST
        best, best_value = level - offset, np.inf
        for number, temperature in enumerate(np.geomspace(hottest, _COLDEST, rounds)):
            price = level - offset
            lower = level * np.exp(-_PROBE_PER_TEMPERATURE * temperature) - offset
            fixed = self._intercepts(price)
            intercept_slope = _finite(fixed - self._intercepts(lower))
            slope, value = intercept_slope.copy(), float(fixed.sum())
            is_judged = number == 0 or (rounds - 1 - number) % _JUDGE_EVERY == 0
            for part in self._parts:
                shares = part.shares(price)
                part.add_slopes(slope, price, lower, shares)
                value += part.value(price, shares) if is_judged else math.inf
            if value < best_value:
                best, best_value = price, value
            if best_value <= goal:
                break
            slope = _finite(slope)
            # Rivals' prices can be right against each other and wrong together, where no single
            # one has a slope. So all that are free also move as one, towards higher intercepts.
            free = np.where(slope > 0.0, level > lowest, level < highest)
            together = np.sign(intercept_slope) * free
            move = each.against(slope, temperature)
            move += together * common.against((slope * together).sum(keepdims=True), temperature)
            level = _clipped(level * np.exp(move), lowest, highest)
        return best

    def _search_range(self) -> tuple[Floats, Floats]:
        """The lowest and the highest value to try for each price.

        The lowest is NaN for a column with no entry in the sample, which thus stays without a
        price.
        """
        size = self._count + len(self._capacity)
        smallest, largest, total = np.full(size, np.inf), np.zeros(size), np.zeros(size)
        for part in self._parts:
            table = part.table
            np.minimum.at(smallest, part.column, table.amount)
            np.maximum.at(largest, part.column, table.amount)
            times = table.per_entry(part.per_offer(part.multiplicity))
            total += np.bincount(part.column, table.amount * times, size)
            if part.capacity is not None:
                np.maximum.at(largest, part.capacity, table.per_offer(part.alone))
        lowest, highest = np.full((2, self._count), np.nan)
        of_columns = self._parameter, *(each[: self._count] for each in (smallest, largest, total))
        for majorant, at in self._columns.families(np.arange(self._count, dtype=np.int32)):
            lowest[at], highest[at] = majorant.search_range(*(each[at] for each in of_columns))
        lowest[total[: self._count] == 0.0] = np.nan
        # No capacity is worth more than the user's best offer alone.
        most = largest[self._count :]
        most = np.where(np.isnan(self._capacity) | np.isinf(most), 0.0, most)
        return np.append(lowest, 0.0 * most), np.append(highest, most)

    def _offsets(self) -> Floats:
        total, offers = np.zeros((2, self._count + len(self._capacity)))
        for part in self._parts:
            if part.capacity is not None:
                total += np.bincount(part.capacity, part.table.per_offer(part.alone), len(total))
                offers += np.bincount(part.capacity, minlength=len(total))
        # Rounding would leave a part of the offset as a price, where there must be none.
        total[self._count :][np.isnan(self._capacity)] = 0.0
        return _CAPACITY_OFFSET * np.nan_to_num(total / offers, posinf=0.0)

    def _intercepts(self, price: Floats) -> Floats:
        of_columns = self._of_columns.at(price[: self._count])
        return np.concatenate([of_columns, self._capacity_or_0 * price[self._count :]])

    def _value(self, price: Floats) -> float:
        terms = sum(part.value(price, part.shares(price)) for part in self._parts)
        return float(self._intercepts(price).sum()) + terms

    def _without_useless(self, price: Floats) -> Floats:
        """Drop each column's price whose intercept costs more than its shares save."""
        savings = np.zeros(len(price))
        savings[self._count :] = np.inf
        for part in self._parts:
            part.add_savings(savings, price)
        return np.where(savings > self._intercepts(price), price, np.nan)


def _clipped(values: Floats, lowest: Floats | float, highest: Floats | float) -> Floats:
    """As `np.clip`, whose checks cost more than a round's arithmetic on a small sample."""
    return np.minimum(np.maximum(values, lowest), highest)


def _finite(values: Floats) -> Floats:
    """As `np.nan_to_num`, which is slow and seldom has anything to replace."""
    return values if np.isfinite(values).all() else np.nan_to_num(values)
