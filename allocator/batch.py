"""Plain arrivals as flat arrays, so that what is asked of every offer is asked of all at once."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, count
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from allocator import packing
from allocator.messages.arrivals import PlainArrival
from allocator.messages.digest import extend, fingerprint
from allocator.valuations.base import Floats, Offer


@dataclass(frozen=True)
class Batch:
    """It depends on no pool's state, so any process can make it."""

    ids: list[str]
    metas: list[Any]
    fingerprints: list[int]
    digest: int
    pools: list[str | None]
    # Each once, in order of appearance.
    users: list[str]
    offers_per_arrival: NDArray[np.int32]
    # For each offer: its user's place in `users`, and its amount.
    user: NDArray[np.int32]
    amount: Floats

    @classmethod
    def of(cls, arrivals: list[PlainArrival]) -> Self:
        names: list[str] = []
        amounts: list[Offer] = []
        offers = [arrival.offers for arrival in arrivals]
        for each in offers:
            names += each
            amounts += each.values()
        places = defaultdict[str, int](count().__next__)
        user = packing.integers(map(places.__getitem__, names), len(names))
        fingerprints = list(map(fingerprint, arrivals))
        return cls(
            [arrival.id for arrival in arrivals],
            [arrival.meta for arrival in arrivals],
            fingerprints,
            reduce(extend, fingerprints, 0),
            [arrival.pool for arrival in arrivals],
            list(places),
            packing.integers(map(len, offers), len(offers)),
            user,
            packing.floats(amounts, len(amounts)),
        )

    def arrivals(self) -> Iterator[PlainArrival]:
        """Those that it was made of."""
        for place, id in enumerate(self.ids):
            offers = dict(self.offers(place, place + 1))
            yield PlainArrival(id, offers, None, self.metas[place], self.pools[place])

    def offers(self, first: int, end: int) -> Iterator[tuple[str, Offer]]:
        """Those of the arrivals from `first` up to `end`, each with its user."""
        starts, names, amounts = self._as_lists
        part = slice(starts[first], starts[end])
        return zip(names[part], amounts[part], strict=True)

    def names(self, user: NDArray[np.int32]) -> list[str]:
        names: list[str] = self._users.take(user).tolist()
        return names

    @cached_property
    def _users(self) -> NDArray[np.object_]:
        return np.array(self.users, object)

    @cached_property
    def _as_lists(self) -> tuple[list[int], list[str], list[float]]:
        starts = [0, *accumulate(self.offers_per_arrival.tolist())]
        return starts, self.names(self.user), self.amount.tolist()
