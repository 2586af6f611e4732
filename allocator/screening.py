"""For a wide arrival or a batch: NumPy rules out the offers that cannot be first or second.

Nothing is decided here. The accounts themselves give the gains of those that remain, so a decision
is the same bytes with or without this.
"""

import struct
from array import array
from itertools import chain, filterfalse
from typing import NamedTuple

import numpy as np

from allocator import packing
from allocator.batch import Batch
from allocator.certificate.table import Selection, starts
from allocator.seats import Seats
from allocator.valuations.base import Floats, Offers

WIDE_FROM_OFFERS = 100
# Ceilings are loosened by this, which is far more than their rounding.
_MARGIN = 1e-9


class Forecast(NamedTuple):
    """For each arrival: the two offers that may gain most, and what no other can gain more than."""

    users: list[str]
    offers: list[float]
    runners_up: list[str]
    other_offers: list[float]
    the_rest: list[float]


def foretell(batch: Batch, seats: Seats) -> Forecast:
    """Gains only fall, so ceilings read now hold throughout the batch."""
    ceilings = chain.from_iterable([seats.account(user).ceiling() for user in batch.users])
    by_user = packing.floats(ceilings, 3 * len(batch.users)).reshape(-1, 3).T
    most = _most(batch.amount, *by_user.take(batch.user, axis=1))
    sizes = batch.offers_per_arrival
    firsts = starts(sizes)

    def take_out_largest() -> tuple[list[str], list[float]]:
        largest = np.flatnonzero(most == np.maximum.reduceat(most, firsts).repeat(sizes))
        at = largest[largest.searchsorted(firsts)]
        most[at] = -np.inf
        return batch.names(batch.user[at]), batch.amount[at].tolist()

    best, second = take_out_largest(), take_out_largest()
    return Forecast(*best, *second, np.maximum(np.maximum.reduceat(most, firsts), 0.0).tolist())


def _most(amount: Floats, slope: Floats, floor: Floats, cap: Floats) -> Floats:
    """No gain exceeds this, or 0 where this is negative."""
    return np.minimum((amount - floor * (1 - _MARGIN)) * slope, cap) * (1 + _MARGIN)


class Screen:
    def __init__(self, seats: Seats) -> None:
        # Users whose holdings have grown since their ceiling was read.
        self.changed: set[str] = set()
        self._seats = seats
        self._slots: dict[str, int] = {}
        self._slopes, self._floors, self._caps = array("d"), array("d"), array("d")
        # Wide arrivals mostly name the same users in the same order.
        self._names = ""
        self._users: list[str] = []
        self._places: Selection = slice(0)

    def contenders(self, offers: Offers) -> Offers:
        try:
            amounts = packing.floats(offers.values(), len(offers))
        except struct.error:
            return offers  # Some have topics.
        # One string compares quicker than a list of them.
        names = "\0".join(offers)
        if names != self._names or len(offers) != len(self._users):
            is_unambiguous = names.count("\0") < len(offers)
            self._names, self._users = names if is_unambiguous else "", list(offers)
            self._places = self._find(self._users)
        for user in self.changed:
            if user in self._slots:
                self._read(user)
        self.changed.clear()
        users, places = self._users, self._places
        columns = self._slopes, self._floors, self._caps
        most = _most(amounts, *[np.frombuffer(column)[places] for column in columns])
        # Any two gains bound the second best from below, and these two most likely are the best.
        probes = []
        for _ in range(2):
            probes.append(users[at := most.argmax()])
            most[at] = -np.inf
        second = min(self._seats.accounts[user].gain(offers[user]) for user in probes)
        if not second:
            return offers
        probes += [users[at] for at in (most >= second).nonzero()[0].tolist()]
        return {user: offers[user] for user in probes}

    def _find(self, users: list[str]) -> Selection:
        for user in filterfalse(self._slots.__contains__, users):
            self._slots[user] = len(self._slots)
            for column in self._slopes, self._floors, self._caps:
                column.append(0.0)
            self._read(user)
        slots = packing.integers(map(self._slots.__getitem__, users), len(users)).astype(np.intp)
        # A slice is read with no copy.
        return slice(len(users)) if (slots == np.arange(len(users))).all() else slots

    def _read(self, user: str) -> None:
        slot, ceiling = self._slots[user], self._seats.account(user).ceiling()
        self._slopes[slot], self._floors[slot], self._caps[slot] = ceiling
