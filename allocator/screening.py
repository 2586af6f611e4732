"""For a wide arrival: NumPy rules out the offers that cannot be first or second.

Nothing is decided here. Those that remain go through the same code as any other arrival's, so the
decision is the same bytes with or without this.
"""

import struct
from array import array

import numpy as np

from allocator import packing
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
        self._ceilings = array("d")
        # Wide arrivals mostly name the same users in the same order.
        self._last_users: list[str] = []
        self._last_slots = np.zeros(0, np.intp)

    def contenders(self, offers: Offers) -> Offers:
        try:
            amounts = packing.floats(offers.values(), len(offers))
        except struct.error:
            return offers  # Some have topics.
        if (users := list(offers)) != self._last_users:
            self._last_slots, self._last_users = self._find(users), users
        for user in self.changed:
            if user in self._slots:
                self._read(user)
        self.changed.clear()
        slope, floor, cap = np.frombuffer(self._ceilings).reshape(-1, 3).take(self._last_slots, 0).T
        most = np.minimum(slope * (amounts - floor), cap)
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

    def _find(self, users: list[str]) -> np.ndarray[tuple[int], np.dtype[np.intp]]:
        try:
            return np.fromiter(map(self._slots.__getitem__, users), np.intp, len(users))
        except KeyError:
            for user in set(users) - self._slots.keys():
                self._slots[user] = len(self._slots)
                self._ceilings.extend((0.0, 0.0, 0.0))
                self._read(user)
            return self._find(users)

    def _read(self, user: str) -> None:
        slope, floor, cap = self._seats.account(user).ceiling()
        loosened = slope * (1 + _MARGIN), floor * (1 - _MARGIN), cap * (1 + _MARGIN)
        at = 3 * self._slots[user]
        self._ceilings[at : at + 3] = array("d", loosened)
