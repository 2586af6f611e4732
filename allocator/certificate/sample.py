"""One table of the solver's sample: its part of the dual bound, and the slopes of that part.

An arrival's places are shared among its offers, so that the slopes change smoothly.
"""

from typing import NamedTuple

import numpy as np

from allocator.certificate.columns import Columns
from allocator.certificate.dual import Pricing
from allocator.certificate.table import OfferTable, Positions, Ranking, starts
from allocator.valuations.base import Floats

PROBE_PER_TEMPERATURE = 0.1


class Point(NamedTuple):
    """Prices that the search tries."""

    of_columns: Floats
    of_quotas: Floats
    # By user, what the quotas by spend leave of their weight. None if there is no such quota.
    scale: Floats | None


class Slopes(NamedTuple):
    """How the softened bound changes between two near points."""

    of_columns: Floats
    of_quotas: Floats
    # By user, the shares that they win, before their scale. Empty with no quota by spend.
    won: Floats


class SamplePart:
    """One table of the sample. `multiplicity` says for how many arrivals each one stands."""

    def __init__(
        self, columns: Columns, unpriced: Pricing, table: OfferTable, multiplicity: Floats
    ) -> None:
        self.table, self.multiplicity = table, multiplicity
        self.column = table.column.astype(np.intp)
        self.user = columns.user_of(table.first_columns()).astype(np.intp)
        self.alone = unpriced.entry_shares(table)
        is_ruled = any(each.amount < np.inf for each in columns.quotas.all)
        self.charges = columns.charges(table) if is_ruled else None
        if self.charges is not None:  # A part meets few of many quotas, and sums only for those.
            self._quotas, self._among_quotas = np.unique(self.charges.quota, return_inverse=True)
        self._starts, self._sizes = starts(table.offers_per_arrival), table.offers_per_arrival
        self._ranking = Ranking(table) if table.places.max() > 1 else None
        weight, parameter = columns.weight(table.column), unpriced.by_column()[1][self.column]
        self._families = [
            (majorant, at, self.column[at], parameter[at], table.amount[at], weight[at])
            for majorant, at in columns.families(table.column)
        ]

    def shares(self, point: Point) -> Floats:
        """Each entry's share. It is not lowered to the value alone, which would flatten slopes."""
        result = self.alone.copy()
        for majorant, at, column, parameter, amount, weight in self._families:
            result[at] = majorant.share(parameter, point.of_columns.take(column), amount) * weight
        return result

    def value(self, point: Point, shares: Floats) -> float:
        """What these arrivals add to the bound at these prices."""
        net = np.maximum(0.0, self._net(point, np.fmin(shares, self.alone)))
        best = self._ranking.rank(net)[0] if self._ranking else self._largest(net)
        return float((best * self.multiplicity).sum())

    def add_slopes(self, slopes: Slopes, point: Point, lower: Point, shares: Floats) -> None:
        """Add how the softened sum over these arrivals changes from `lower` to `point`."""
        table, charges = self.table, self.charges
        change = self._scaled(point, shares - self.shares(lower))
        movement = table.per_offer(np.abs(change))
        if charges is not None:
            charge = charges.priced(point.of_quotas - lower.of_quotas)
            movement = movement + charges.total(charge)
        if point.scale is not None and lower.scale is not None:
            gross = table.per_offer(shares)
            movement = movement + gross * (
                lower.scale.take(self.user) - point.scale.take(self.user)
            )
        # Two offers count as close when a small change of prices could swap them.
        sharpness = PROBE_PER_TEMPERATURE / np.maximum(self._largest(movement), 1e-300)
        won = self._soft_wins(self._net(point, shares), sharpness)
        won *= self.per_offer(self.multiplicity)
        _add_at(slopes.of_columns, self.column, change * table.per_entry(won))
        if charges is not None:
            taken = np.bincount(self._among_quotas, charge * charges.per_charge(won))
            slopes.of_quotas[self._quotas] -= taken
        if point.scale is not None:
            _add_at(slopes.won, self.user, gross * won)

    def add_savings(self, savings: Floats, point: Point) -> None:
        """Add, for each column, by how much the sum would rise if it had no price."""
        shares = np.fmin(self.shares(point), self.alone)
        net = self._net(point, shares)
        allowed = np.maximum(0.0, net)
        bar = self._ranking.rank(allowed)[1] if self._ranking else self._largest(allowed)
        margin = self.table.per_entry(net - np.maximum(net, self.per_offer(bar)))
        excess = margin - self._scaled(point, shares) + self._scaled(point, self.alone)
        times = self.table.per_entry(self.per_offer(self.multiplicity))
        _add_at(savings, self.column, np.maximum(0.0, excess) * times)

    def per_offer(self, per_arrival: Floats) -> Floats:
        """Repeat each arrival's value for each of its offers."""
        return per_arrival.repeat(self._sizes)

    def _scaled(self, point: Point, per_entry: Floats) -> Floats:
        if point.scale is None:
            return per_entry
        return per_entry * self.table.per_entry(point.scale.take(self.user))

    def _net(self, point: Point, shares: Floats) -> Floats:
        """Each offer's share after the prices of its quotas. It may be negative."""
        net, charges = self.table.per_offer(self._scaled(point, shares)), self.charges
        return net if charges is None else net - charges.total(charges.priced(point.of_quotas))

    def _largest(self, per_offer: Floats) -> Floats:
        return np.maximum.reduceat(per_offer, self._starts)

    def _total(self, per_offer: Floats) -> Floats:
        return np.add.reduceat(per_offer, self._starts)

    def _soft_wins(self, net: Floats, sharpness: Floats) -> Floats:
        """The part of a place that each offer gets."""
        if self._ranking is None:
            # A softmax. With quotas, leaving the place empty is one more choice, worth 0.
            best = np.maximum(0.0, self._largest(net))
            won = np.exp(np.maximum((net - self.per_offer(best)) * self.per_offer(sharpness), -50))
            nobody = 0.0 if self.charges is None else np.exp(-best * sharpness)
            return won / self.per_offer(self._total(won) + nobody)
        # No offer may take more than one place, so each gets a logistic step around a bar. Newton's
        # method moves the bar, never below 0, until the parts add up to the places.
        _, last, following = self._ranking.rank(np.maximum(0.0, net))
        bar = (last + following) / 2
        above = clipped((net - self.per_offer(bar)) * self.per_offer(sharpness), -50.0, 50.0)
        shift = np.zeros(len(bar))
        for _ in range(3):
            won = 1.0 / (1.0 + np.exp(self.per_offer(shift) - above))
            step = (self._total(won) - self.table.places) / (self._total(won * (1.0 - won)) + 1e-3)
            shift = np.maximum(shift + clipped(step, -2.0, 2.0), -bar * sharpness)
        return 1.0 / (1.0 + np.exp(self.per_offer(shift) - above))


def clipped(values: Floats, lowest: Floats | float, highest: Floats | float) -> Floats:
    """As `np.clip`, whose checks cost more than a round's arithmetic on a small sample."""
    return np.minimum(np.maximum(values, lowest), highest)


def _add_at(totals: Floats, places: Positions, values: Floats) -> None:
    totals += np.bincount(places, values, len(totals))
