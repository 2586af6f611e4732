"""For a wide arrival or a batch: NumPy rules out the offers that cannot be first or second.

Nothing is decided here. The accounts themselves give the gains of those that remain, so a decision
is the same bytes with or without this.
"""

import math
import struct
from itertools import chain, count, filterfalse
from typing import NamedTuple

import numpy as np

from allocator import packing
from allocator.batch import Batch
from allocator.certificate.table import Selection, starts
from allocator.seats import Seats
from allocator.valuations.base import Floats, Offers

WIDE_FROM_OFFERS = 100
# Of a slope, a floor and a cap, by far more than their rounding.
_LOOSENING = 1 + 1e-9 * np.array([[1], [-1], [1]])


class Forecast(NamedTuple):
    """For each arrival: the two offers that may gain most, and what no other can gain more than."""

    users: list[str]
    offers: list[float]
    runners_up: list[str]
    other_offers: list[float]
    the_rest: list[float]


def foretell(batch: Batch, seats: Seats) -> Forecast:
    """Gains only fall, so ceilings read now hold throughout the batch."""
    most = _most(batch.amount, _ceilings(seats, batch.users).take(batch.user, axis=1))
    sizes = batch.offers_per_arrival
    firsts = starts(sizes)

    def take_out_largest() -> tuple[list[str], list[float]]:
        largest = np.flatnonzero(most == np.maximum.reduceat(most, firsts).repeat(sizes))
        at = largest[largest.searchsorted(firsts)]
        most[at] = -np.inf
        return batch.names(batch.user[at]), batch.amount[at].tolist()

    best, second = take_out_largest(), take_out_largest()
    return Forecast(*best, *second, np.maximum(np.maximum.reduceat(most, firsts), 0.0).tolist())


class Screen:
    def __init__(self, seats: Seats) -> None:
        # Users whose holdings have grown since their ceiling was read.
        self.changed: set[str] = set()
        self._seats = seats
        self._slots: dict[str, int] = {}
        self._ceilings: Floats = np.empty((3, 0))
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
        if self.changed:
            self._read(list(filter(self._slots.__contains__, self.changed)))
            self.changed.clear()
        users, accounts = self._users, self._seats.accounts
        most = _most(amounts, self._ceilings[:, self._places])
        # Any two gains bound the second best from below, and these two most likely are the best.
        kept, second = {}, math.inf
        for _ in range(2):
            user = users[at := most.argmax()]
            kept[user], most[at] = offers[user], -np.inf
            second = min(second, accounts[user].gain(offers[user]))
        if not second:
            return offers
        for user in map(users.__getitem__, (most >= second).nonzero()[0].tolist()):
            kept[user] = offers[user]
        return kept

    def _find(self, users: list[str]) -> Selection:
        if new := list(filterfalse(self._slots.__contains__, users)):
            self._slots.update(zip(new, count(len(self._slots))))
            self._ceilings = np.hstack([self._ceilings, _ceilings(self._seats, new)])
        slots = packing.integers(map(self._slots.__getitem__, users), len(users)).astype(np.intp)
        # A slice is read with no copy.
        return slice(len(users)) if (slots == np.arange(len(users))).all() else slots

    def _read(self, users: list[str]) -> None:
        self._ceilings[:, [self._slots[user] for user in users]] = _ceilings(self._seats, users)


def _ceilings(seats: Seats, users: list[str]) -> Floats:
    """Three rows: the users' slopes, floors and caps."""
    ceilings = chain.from_iterable([seats.account(user).ceiling() for user in users])
    loosened: Floats = packing.floats(ceilings, 3 * len(users)).reshape(-1, 3).T * _LOOSENING
    return np.ascontiguousarray(loosened)


def _most(amounts: Floats, ceilings: Floats) -> Floats:
    """No gain exceeds this, or 0 where this is negative."""
    most: Floats = amounts - ceilings[1]
    most *= ceilings[0]
    np.minimum(most, ceilings[2], out=most)
    return most
