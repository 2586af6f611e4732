"""Prices that make the dual bound small on a weighted table of arrivals.

Each round shares every arrival among its offers by a softmax that cools over the rounds, and moves
the logarithm of every price against the sign of its slope (Rprop): a price's stride grows while
the sign holds, and halves when it turns. Signs have no scale, so no scale of offers or weights
matters. Slopes are finite differences: a valuation is known here through its majorant alone.
"""

import numpy as np

from allocator.certificate.dual import CustomPrices, intercepts, shares
from allocator.certificate.table import Columns, Table, starts
from allocator.valuations.base import Floats

_HOTTEST, _COLDEST = 0.3, 3e-4
# A small table gets more rounds, since they cost little there.
_ENTRY_ROUNDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 3_000_000, 50, 200
_FASTER, _SLOWER = 1.2, 0.5
_PROBE_PER_TEMPERATURE = 0.1
_JUDGE_EVERY = 4


class _Strides:
    def __init__(self, first: Floats) -> None:
        self._length = first
        self._longest = 4.0 * np.maximum(first, 1.0)
        self._last_sign: Floats = np.zeros(len(first))

    def against(self, slope: Floats, temperature: float) -> Floats:
        sign = np.sign(slope)
        turn, self._last_sign = sign * self._last_sign, sign
        length = self._length * np.where(turn > 0.0, _FASTER, np.where(turn < 0.0, _SLOWER, 1.0))
        self._length = np.clip(length, 1e-12, self._longest * np.sqrt(temperature))
        return -sign * self._length


class Descent:
    def __init__(
        self, columns: Columns, table: Table, multiplicity: Floats, custom: CustomPrices
    ) -> None:
        """`multiplicity` says for how many arrivals each one in `table` stands."""
        self._columns, self._table, self._custom = columns, table, custom
        self._multiplicity = multiplicity
        self._every = np.arange(len(columns), dtype=np.int32)
        self._column = table.column.astype(np.intp)
        self._arrival_starts = starts(table.offers_per_arrival)
        self._arrival_of_offer = np.repeat(np.arange(len(multiplicity)), table.offers_per_arrival)
        self._weight = columns.weight(table.column)
        self._unpriced = np.full(len(columns), np.nan)
        self._alone = shares(columns, table, self._unpriced, custom)
        parameter = columns.parameter(table.column)
        self._families = [
            (majorant, part, self._column[part], parameter[part], table.amount[part])
            for majorant, part in columns.families(table.column)
        ]

    def solve(self) -> tuple[Floats, float]:
        """The best prices found, by column, and the bound that they give on this table."""
        with np.errstate(all="ignore"):
            descended = self._descend()
            candidates = (self._unpriced, self._without_useless(descended), descended)
            values = [self._value(price, self._shares(price)) for price in candidates]
        best = int(np.argmin(values))
        return candidates[best], values[best]

    def _descend(self) -> Floats:
        lowest, highest = self._search_range()
        price = np.sqrt(lowest) * np.sqrt(highest)
        each = _Strides(np.log(highest / lowest) / 8.0)
        common = _Strides(np.ones(1) / 4.0)
        best, best_value = price, np.inf
        rounds = min(max(_ENTRY_ROUNDS // len(self._column), _FEWEST_ROUNDS), _MOST_ROUNDS)
        for number, temperature in enumerate(np.geomspace(_HOTTEST, _COLDEST, rounds), 1):
            share = self._shares(price)
            if number % _JUDGE_EVERY == 0 and (value := self._value(price, share)) < best_value:
                best, best_value = price, value
            slope, intercept_slope = map(np.nan_to_num, self._slopes(price, share, temperature))
            # Rivals' prices can be right against each other and wrong together, where no single
            # one has a slope. So all that are free also move as one, towards higher intercepts.
            free = np.where(slope > 0.0, price > lowest, price < highest)
            together = np.sign(intercept_slope) * free
            move = each.against(slope, temperature)
            move += together * common.against((slope * together).sum(keepdims=True), temperature)
            price = np.clip(price * np.exp(move), lowest, highest)
        return best

    def _search_range(self) -> tuple[Floats, Floats]:
        """NaN for a column with no entry here, which thus stays without a price."""
        count, amount = len(self._every), self._table.amount
        smallest, largest = np.full(count, np.inf), np.zeros(count)
        np.minimum.at(smallest, self._column, amount)
        np.maximum.at(largest, self._column, amount)
        total = self._by_column(amount * self._per_entry(self._multiplicity))
        lowest, highest = self._unpriced.copy(), self._unpriced.copy()
        parameter = self._columns.parameter(self._every)
        for majorant, part in self._columns.families(self._every):
            lowest[part], highest[part] = majorant.search_range(
                parameter[part], smallest[part], largest[part], total[part]
            )
        return np.where(total > 0.0, lowest, np.nan), highest

    def _shares(self, price: Floats) -> Floats:
        """Not lowered to the value alone: that would flatten the slopes that lead the way."""
        result = self._alone.copy()
        for majorant, part, column, parameter, amount in self._families:
            result[part] = (
                majorant.share(parameter, price.take(column), amount) * self._weight[part]
            )
        return result

    def _best(self, per_entry: Floats) -> Floats:
        per_offer = self._table.per_offer(per_entry)
        return np.maximum.reduceat(per_offer, self._arrival_starts)

    def _value(self, price: Floats, share: Floats) -> float:
        best = self._best(np.fmin(share, self._alone))
        fixed = intercepts(self._columns, self._every, price).sum()
        return float(fixed + (best * self._multiplicity).sum())

    def _slopes(self, price: Floats, share: Floats, temperature: float) -> tuple[Floats, Floats]:
        """By column, how the softened bound, and its intercept, rise with the price."""
        lower = price * np.exp(-_PROBE_PER_TEMPERATURE * temperature)
        change = self._shares(lower)
        np.subtract(share, change, out=change)
        # Two offers count as close when a small change of prices could swap them.
        closeness = _PROBE_PER_TEMPERATURE / np.maximum(self._best(np.abs(change)), 1e-300)
        appeal = self._table.per_offer(share) - self._best(share)[self._arrival_of_offer]
        appeal *= closeness[self._arrival_of_offer]
        np.exp(np.maximum(appeal, -50.0, out=appeal), out=appeal)
        total = np.add.reduceat(appeal, self._arrival_starts)
        appeal *= (self._multiplicity / total)[self._arrival_of_offer]
        change *= self._spread(appeal)
        fixed = intercepts(self._columns, self._every, price)
        fixed -= intercepts(self._columns, self._every, lower)
        return self._by_column(change) + fixed, fixed

    def _without_useless(self, price: Floats) -> Floats:
        """Drop each price whose intercept costs more than its shares save."""
        share = np.fmin(self._shares(price), self._alone)
        unpriced_offer = self._spread(self._table.per_offer(share)) - share + self._alone
        excess = np.maximum(0.0, unpriced_offer - self._per_entry(self._best(share)))
        saved = self._by_column(excess * self._per_entry(self._multiplicity))
        return np.where(saved > intercepts(self._columns, self._every, price), price, np.nan)

    def _spread(self, per_offer: Floats) -> Floats:
        sizes = self._table.entries_per_offer
        return per_offer if sizes is None else np.repeat(per_offer, sizes)

    def _per_entry(self, per_arrival: Floats) -> Floats:
        return self._spread(per_arrival[self._arrival_of_offer])

    def _by_column(self, per_entry: Floats) -> Floats:
        return np.bincount(self._column, per_entry, len(self._every)).astype(np.float64)
