"""Good prices for a whole epoch, in bounded memory: solve on a sample, then bound in one pass."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from allocator.certificate.descent import Descent
from allocator.certificate.dual import CustomPrices, by_column, intercepts, shares
from allocator.certificate.table import Table, concatenate, starts
from allocator.certificate.tape import Tape
from allocator.messages.certificates import Price
from allocator.valuations.base import Floats

SAMPLE_ENTRIES = 100_000
# A sample that misjudges its own prices by more than this has missed arrivals that matter.
_MISJUDGED = 0.005


@dataclass(frozen=True)
class Solution:
    prices: dict[str, Price]
    upper_bound: float


def solve(tape: Tape, sample_entries: int = SAMPLE_ENTRIES) -> Solution:
    """The sample decides only how tight the bound is: the bound covers every arrival."""
    tape.flush()
    if not tape.entries:
        return Solution({}, 0.0)
    choices: list[dict[str, Price]] = [{}]
    if tape.custom_holdings:
        choices.append({user: list(held) for user, held in tape.custom_holdings.items()})
    solutions = [_Solver(tape, sets).solve(sample_entries) for sets in choices]
    return min(solutions, key=lambda solution: solution.upper_bound)


def appetites(tape: Tape, prices: dict[str, Price]) -> dict[str, float]:
    """For each user, the part of their offers' value alone that still counts at these prices."""
    columns = tape.columns
    priced, alone = np.zeros(len(columns)), np.zeros(len(columns))
    for totals, each in ((priced, prices), (alone, {})):
        price = np.array(by_column(columns, each))
        custom = CustomPrices(columns.valuations, each)
        for table in tape:
            totals += np.bincount(table.column, shares(columns, table, price, custom), len(price))
    sums: dict[str, Floats] = {}
    for (user, _), pair in zip(columns.keys, np.column_stack([priced, alone]), strict=True):
        sums[user] = sums.get(user, 0.0) + pair
    return {
        user: float(part / whole) for user, (part, whole) in sums.items() if 0 < whole < math.inf
    }


class _Solver:
    def __init__(self, tape: Tape, custom_sets: dict[str, Price]) -> None:
        self._tape = tape
        self._custom_sets = custom_sets
        self._custom = CustomPrices(tape.columns.valuations, custom_sets)
        self._random = np.random.default_rng(0)

    def solve(self, sample_entries: int) -> Solution:
        fraction = sample_entries / self._tape.entries
        price, estimate = self._descend(*self._sample_evenly(fraction))
        bound = sum(self._bound(price))
        if fraction < 1.0 and not math.isclose(bound, estimate, rel_tol=_MISJUDGED):
            second, _ = self._descend(*self._sample(self._by_importance(fraction, price)))
            if (second_bound := sum(self._bound(second))) < bound:
                price, bound = second, second_bound
        bound += sum(map(self._custom.intercept, self._custom_sets))
        return Solution(self._named(price), bound)

    def _by_importance(self, fraction: float, price: Floats) -> Callable[[Table], Floats]:
        """Equal parts of the sample go by chance, by value alone, and by weight in the bound."""
        prices = price, np.full(len(price), np.nan)
        means = [(each, self._bound(each)[1] / self._tape.arrivals) for each in prices]
        means = [(each, mean) for each, mean in means if 0.0 < mean < math.inf]

        def chance(table: Table) -> Floats:
            parts = [self._terms(table, each) / mean for each, mean in means]
            return sum(parts, np.ones(len(table.offers_per_arrival))) * fraction / (1 + len(parts))

        return chance

    def _descend(self, sample: Table, multiplicity: Floats) -> tuple[Floats, float]:
        if not len(multiplicity):
            return np.full(len(self._tape.columns), np.nan), 0.0
        table, multiplicity = _merge_equal(sample, multiplicity)
        return Descent(self._tape.columns, table, multiplicity, self._custom).solve()

    def _sample_evenly(self, fraction: float) -> tuple[Table, Floats]:
        """Weighted by the number drawn, not the number expected, which takes out most noise."""
        sample, drawn = self._sample(lambda table: np.full(len(table.offers_per_arrival), fraction))
        return sample, np.full(len(drawn), self._tape.arrivals / max(1, len(drawn)))

    def _sample(self, chance: Callable[[Table], Floats]) -> tuple[Table, Floats]:
        """Some arrivals, and for how many each stands."""
        tables, multiplicities = [], []
        for table in self._tape:
            chances = np.minimum(1.0, chance(table))
            chosen = self._random.random(len(chances)) < chances
            tables.append(table.select(chosen))
            multiplicities.append(1.0 / chances[chosen])
        return concatenate(tables), np.concatenate(multiplicities)

    def _terms(self, table: Table, price: Floats) -> Floats:
        return table.best_per_arrival(shares(self._tape.columns, table, price, self._custom))

    def _bound(self, price: Floats) -> tuple[float, float]:
        every = np.arange(len(price), dtype=np.int32)
        fixed = float(intercepts(self._tape.columns, every, price).sum())
        return fixed, math.fsum(self._terms(table, price).sum() for table in self._tape)

    def _named(self, price: Floats) -> dict[str, Price]:
        by_topic: dict[str, dict[str, float]] = {}
        prices = dict(self._custom_sets)
        for (user, topic), number in zip(self._tape.columns.keys, price.tolist(), strict=True):
            if math.isnan(number):
                continue
            if topic is None:
                prices[user] = number
            else:
                by_topic.setdefault(user, {})[topic] = number
        return {**prices, **by_topic}


def _merge_equal(table: Table, multiplicity: Floats) -> tuple[Table, Floats]:
    """One arrival for all that look alike, as those from a catalog do. A mistake only loosens."""
    if table.custom:
        return table, multiplicity
    marks = table.per_offer(np.sin(np.log(table.amount) * 1e3 + np.sqrt(table.column + 2.0) * 1e3))
    signature = np.add.reduceat(marks, starts(table.offers_per_arrival))
    _, first, group = np.unique(signature, return_index=True, return_inverse=True)
    merged = np.bincount(first[group], multiplicity, len(multiplicity))
    return table.select(merged > 0.0), merged[merged > 0.0].astype(np.float64)
