"""The quotas that the optimum obeys, and what each offer of a table would take of them."""

import math
from array import array
from typing import Any, Final, final

import numpy as np
from mypy_extensions import mypyc_attr

from allocator.certificate.table import Indices, OfferTable, Positions, starts
from allocator.messages.quotas import ChargeKind, QuotaKey
from allocator.valuations.base import Floats


@final
@mypyc_attr(acyclic=True)
class QuotaColumn:
    """One amount that can have a price: a shared one, or one user's own."""

    def __init__(self, key: QuotaKey, charge: ChargeKind, amount: float) -> None:
        self.key: Final = key
        self.charge: Final = charge
        # The largest under which an arrival was decided. It is infinite if one met no limit.
        self.amount = amount
        # Its place among all, and for one by cost, the place by which tables name it.
        self.number = self.cost_number = -1


@final
class Charges:
    """What the offers of one table would take of the quotas by cost and by win."""

    def __init__(self, offers: int, offer: Positions, quota: Positions, cost: Floats) -> None:
        self.quota: Final = quota
        self.cost: Final = cost
        self._offers = offers
        # None when each offer has just one charge, in order.
        self._offer = None if np.array_equal(offer, np.arange(offers)) else offer

    def total(self, per_charge: Floats) -> Any:
        """Sum the values of each offer's charges."""
        if self._offer is None:
            return per_charge
        return np.bincount(self._offer, per_charge, self._offers)

    def per_charge(self, per_offer: Floats) -> Floats:
        """Repeat each offer's value for each of its charges."""
        return per_offer if self._offer is None else per_offer.take(self._offer)

    def priced(self, price: Floats) -> Floats:
        """What each charge comes to at these prices of the quotas."""
        return price.take(self.quota) * self.cost


@final
class QuotaColumns:
    """An epoch's quota columns, numbered as they are met."""

    def __init__(self) -> None:
        self.all: Final[list[QuotaColumn]] = []
        # The number of each column by cost, at the place by which tables name it.
        self._cost_numbers = array("q")
        # For each user in turn, their quotas by win: where they start, how many, and which.
        self._win_starts, self._win_counts, self._wins = array("q"), array("q"), array("q")
        # Each pair of a user and a quota by spend, with that user's weight.
        self._spenders, self._spends, self._weights = array("q"), array("q"), array("d")

    def add(self, column: QuotaColumn) -> None:
        """Give a column its number."""
        column.number = len(self.all)
        self.all.append(column)

    def place_in_tables(self, column: QuotaColumn) -> int:
        """The place by which tables name a column by cost, which it gets at its first charge."""
        if column.cost_number < 0:
            column.cost_number = len(self._cost_numbers)
            self._cost_numbers.append(column.number)
        return column.cost_number

    def shared_count(self) -> int:
        """How many are shared. The others have the same evidence as their user's own price."""
        return len([column for column in self.all if column.key[1] is None])

    def linked_users(self) -> int:
        return len(self._win_counts)

    def link(self, columns: list[QuotaColumn], weight: float) -> None:
        """Note the next user's quotas by win and by spend. The first arrival has fixed those."""
        user, wins = len(self._win_counts), len(self._wins)
        for column in columns:
            if column.charge == "spend":
                self._spenders.append(user)
                self._spends.append(column.number)
                self._weights.append(weight)
            elif column.amount < math.inf:
                self._wins.append(column.number)
        self._win_starts.append(wins)
        self._win_counts.append(len(self._wins) - wins)

    def spends(self) -> tuple[Positions, Positions, Floats]:
        """For each pair of a user and a quota by spend: the user, the quota, and their weight."""
        return np.array(self._spenders), np.array(self._spends), np.array(self._weights)

    def charges(self, table: OfferTable, users: Indices) -> Charges:
        """The charges of a table's offers, which are to these users. A win costs 1."""
        offer, quota = np.zeros((2, 0), np.intp)
        if self._wins:
            counts = np.frombuffer(self._win_counts, np.int64).take(users)
            firsts = np.frombuffer(self._win_starts, np.int64).take(users)
            offer = np.arange(len(users)).repeat(counts)
            link = np.arange(len(offer)) + (firsts - starts(counts)).repeat(counts)
            quota = np.frombuffer(self._wins, np.int64).take(link)
        cost = np.ones(len(offer))
        if (costs := table.costs) is not None:
            offer = np.append(offer, table.offer_of(costs.entry))
            quota = np.append(quota, np.frombuffer(self._cost_numbers, np.int64).take(costs.quota))
            cost = np.append(cost, costs.amount)
        return Charges(len(users), offer, quota, cost)
