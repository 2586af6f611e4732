"""Good prices for a whole epoch, in bounded memory: solve on a sample, then bound in one pass."""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from allocator.certificate.custom_sets import SetSearch
from allocator.certificate.descent import Descent
from allocator.certificate.dual import Pricing
from allocator.certificate.history import OfferHistory
from allocator.certificate.table import OfferTable, concatenate, starts
from allocator.messages.certificates import Price, Prices, quota_prices, with_quota_prices
from allocator.valuations.base import Floats, Offer

# The sample grows with the number of prices, since each needs its own evidence.
_FEWEST_ENTRIES, _ENTRIES_PER_PRICE, _MOST_ENTRIES = 100_000, 600, 4_000_000
_PART_ENTRIES = 50_000
# A sample that misjudges its own prices by more than this has missed arrivals that matter.
_MISJUDGED = 0.005
# A bound this near the welfare differs from it by rounding alone.
_ROUNDING = 1e-12

# Each share of a custom user is a call to their code, so the search for sets sees fewer.
_SET_SEARCH_ENTRIES = 1500
_BOUND = operator.attrgetter("upper_bound")

_Sample: TypeAlias = list[tuple[OfferTable, Floats]]


@dataclass(frozen=True)
class Solution:
    """Prices, and the bound on the optimum that follows from them."""

    prices: Prices
    upper_bound: float


def solve(
    history: OfferHistory,
    holdings: Mapping[str, list[Offer]],
    welfare: float,
    earlier: Prices | None = None,
    sample_entries: int | None = None,
) -> Solution:
    """The sample decides only how tight the bound is: the bound covers every arrival.

    `holdings` are those of the custom users, and `earlier` prices are where the search starts.
    No bound is below the `welfare` that was reached, so one that meets it ends the search.
    """
    history.flush()
    if not history.entries:
        return evaluate(history, Prices(budgets=dict(history.columns.largest_budgets)))
    if sample_entries is None:
        wanted = _ENTRIES_PER_PRICE * (len(history.columns) + history.columns.quotas.shared_count())
        sample_entries = min(max(wanted, _FEWEST_ENTRIES), _MOST_ENTRIES)
    goal = welfare * (1 + _ROUNDING)
    solver = _Solver(history, {}, earlier, goal)
    solutions = [solver.solve(sample_entries)]
    if holdings and solutions[-1].upper_bound > goal:
        held: dict[str, Price] = {user: list(offers) for user, offers in holdings.items() if offers}
        solutions.append(_Solver(history, held, earlier, goal).solve(sample_entries))
    if holdings and solutions[-1].upper_bound > goal:
        best = min(solutions, key=_BOUND).prices
        sets = solver.better_sets(best, holdings)
        solutions.append(_Solver(history, sets, best, goal).solve(sample_entries))
    return min(solutions, key=_BOUND)


def evaluate(history: OfferHistory, prices: Prices) -> Solution:
    """The bound under these prices, computed just as a check of the witness computes it."""
    pricing = Pricing(history.columns, prices)
    terms = [float(pricing.terms(table).sum()) for table in history.tables()]
    return Solution(prices, math.fsum([*terms, pricing.intercept()]))


def appetites(history: OfferHistory, prices: Prices) -> dict[str, float]:
    """For each user, the part of their offers' value alone that counts at their own prices."""
    columns = history.columns
    own = with_quota_prices(prices, (each for each in quota_prices(prices) if each[0][1]))
    priced, alone = np.zeros((2, len(columns.users)))
    for totals, each in (priced, own), (alone, Prices(budgets=prices.budgets)):
        pricing = Pricing(columns, each)
        for table in history.tables():
            users = columns.user_of(table.first_columns())
            totals += np.bincount(users, pricing.shares(table), len(totals))
    return {
        user.name: part / whole
        for user, part, whole in zip(columns.users, priced.tolist(), alone.tolist(), strict=True)
        if 0 < whole < math.inf
    }


class _Solver:
    """The search for an epoch's numeric prices, while the custom users' sets stay fixed."""

    def __init__(
        self,
        history: OfferHistory,
        custom_sets: dict[str, Price],
        earlier: Prices | None,
        goal: float,
    ) -> None:
        self._history, self._columns = history, history.columns
        self._fixed = Prices(custom_sets, {}, dict(self._columns.largest_budgets))
        self._unpriced = Pricing(self._columns, self._fixed)
        self._earlier = Pricing(self._columns, earlier) if earlier else None
        self._goal = goal
        self._random = np.random.default_rng(0)

    def solve(self, sample_entries: int) -> Solution:
        fraction = sample_entries / self._history.entries
        intercept, is_whole = self._unpriced.intercept(), fraction >= 1.0
        # The bound on a part of the arrivals can meet the goal by chance.
        goal = self._goal - intercept if is_whole else -math.inf
        prices, estimate = self._descend(self._sample_evenly(fraction), goal)
        solution = evaluate(self._history, prices)
        if is_whole or math.isclose(solution.upper_bound, estimate + intercept, rel_tol=_MISJUDGED):
            return solution
        prices, _ = self._descend(self._sample(self._by_importance(fraction, prices)))
        return min(solution, evaluate(self._history, prices), key=_BOUND)

    def better_sets(self, prices: Prices, holdings: Mapping[str, list[Offer]]) -> dict[str, Price]:
        """For the custom users, while everyone else keeps these prices."""
        sample = self._sample_evenly(_SET_SEARCH_ENTRIES / self._history.entries)
        return SetSearch(self._columns, prices, *sample[0]).run(holdings) if sample else {}

    def _by_importance(self, fraction: float, prices: Prices) -> Callable[[OfferTable], Floats]:
        """Equal parts of the sample go by chance, by value alone, and by weight in the bound."""
        history, means = self._history, []
        for pricing in Pricing(self._columns, prices), self._unpriced:
            total = sum(float(pricing.terms(table).sum()) for table in history.tables())
            if 0.0 < total < math.inf:
                means.append((pricing, total / history.arrivals))

        def chance(table: OfferTable) -> Floats:
            parts = [pricing.terms(table) / mean for pricing, mean in means]
            return sum(parts, np.ones(len(table.places))) * fraction / (1 + len(parts))

        return chance

    def _descend(self, sample: _Sample, goal: float = -math.inf) -> tuple[Prices, float]:
        if not sample:
            return self._fixed, 0.0
        descent = Descent(self._columns, self._unpriced, sample)
        of_columns, of_quotas, estimate = descent.solve(self._earlier, goal)
        return self._named(of_columns, of_quotas), estimate

    def _sample_evenly(self, fraction: float) -> _Sample:
        """Weighted by the number drawn, not the number expected, which takes out most noise."""
        sample = self._sample(lambda table: np.full(len(table.places), fraction))
        total = sum(float(multiplicity.sum()) for _, multiplicity in sample)
        return [(table, each * (self._history.arrivals / total)) for table, each in sample]

    def _sample(self, chance: Callable[[OfferTable], Floats]) -> _Sample:
        """Some arrivals, and for how many each stands."""
        groups: list[_Sample] = []
        room = 0
        for table in self._history.tables():
            chances = np.minimum(1.0, chance(table))
            chosen = self._random.random(len(chances)) < chances
            if chosen.any():
                if room <= 0:
                    groups.append([])
                    room = _PART_ENTRIES
                groups[-1].append((drawn := table.select(chosen), 1.0 / chances[chosen]))
                # A part must stay small enough for the cache, and a cost is as large as an entry.
                room -= len(drawn.column) + (len(drawn.costs.entry) if drawn.costs else 0)
        return [_merge_equal(group) for group in groups]

    def _named(self, of_columns: Floats, of_quotas: Floats) -> Prices:
        columns, prices = self._columns, dict(self._fixed.of_valuations)
        by_topic: dict[str, dict[str, float]] = defaultdict(dict)
        for user, topic, price in zip(
            columns.owners, columns.topics, of_columns.tolist(), strict=True
        ):
            if math.isnan(price):
                continue
            if topic is None:
                prices[user.name] = price
            else:
                by_topic[user.name][topic] = price
        priced = zip(columns.quotas.all, of_quotas.tolist(), strict=False)
        found = Prices({**prices, **by_topic}, {}, self._fixed.budgets)
        return with_quota_prices(found, ((each.key, x) for each, x in priced if x > 0.0))


def _merge_equal(pieces: _Sample) -> tuple[OfferTable, Floats]:
    """One arrival for all that look alike, as those from a catalog do. A mistake only loosens."""
    table = concatenate([piece for piece, _ in pieces])
    multiplicity = np.concatenate([each for _, each in pieces])
    if table.custom:
        return table, multiplicity
    # A sum of hashes, which wraps around, is the same in whatever order the entries come.
    hashes = _mixed(_mixed(table.column.astype(np.uint64)) ^ table.amount.view(np.uint64))
    if (costs := table.costs) is not None:
        of_costs = _mixed(_mixed(costs.quota.astype(np.uint64)) ^ costs.amount.view(np.uint64))
        np.add.at(hashes, costs.entry, _mixed(of_costs ^ hashes[costs.entry]))
    first_entries = starts(table.offers_per_arrival)
    if table.entries_per_offer is not None:
        first_entries = starts(table.entries_per_offer)[first_entries]
    signature = np.add.reduceat(hashes, first_entries) + table.places.astype(np.uint64)
    _, first, group = np.unique(signature, return_index=True, return_inverse=True)
    merged = np.bincount(first[group], multiplicity, len(multiplicity))
    return table.select(merged > 0.0), merged[merged > 0.0].astype(np.float64)


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """A hash of each number: the last step of the SplitMix64 generator."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
