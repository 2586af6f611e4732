"""For a wide arrival: NumPy rules out the offers that cannot be first or second.

Nothing is decided here. Those that remain go through the same code as any other arrival's, so the
decision is the same bytes with or without this.
"""

import struct
from array import array
from itertools import filterfalse

import numpy as np

from allocator import packing
from allocator.certificate.table import Selection
from allocator.seats import Seats
from allocator.valuations.base import Offers

WIDE_FROM_OFFERS = 100
# Ceilings are loosened by this, which is far more than their rounding.
_MARGIN = 1e-9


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
        most = amounts - np.frombuffer(self._floors)[places]
        most *= np.frombuffer(self._slopes)[places]
        np.minimum(most, np.frombuffer(self._caps)[places], out=most)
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
        slope, floor, cap = self._seats.account(user).ceiling()
        slot = self._slots[user]
        self._slopes[slot] = slope * (1 + _MARGIN)
        self._floors[slot] = floor * (1 - _MARGIN)
        self._caps[slot] = cap * (1 + _MARGIN)
