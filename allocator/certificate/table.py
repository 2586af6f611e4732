"""Arrivals as flat NumPy arrays: arrivals hold offers, offers hold entries, entries have a column.

A column is whatever has one price: a user, or one topic of a user.
"""

from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from allocator import packing
from allocator.batch import Batch
from allocator.valuations.base import Floats, Majorant, Offer, Offers, TopicValuation, Valuation

Indices: TypeAlias = NDArray[np.int32]
Selection: TypeAlias = NDArray[np.intp] | slice


@dataclass(frozen=True)
class Table:
    offers_per_arrival: Indices
    entries_per_offer: Indices | None  # None when every offer is one entry.
    column: Indices
    amount: Floats
    # Offers to custom valuations, by entry. No formula covers them.
    custom: dict[int, Offer]

    def select(self, chosen: NDArray[np.bool_]) -> "Table":
        entries = offers = np.repeat(chosen, self.offers_per_arrival)
        sizes = self.entries_per_offer
        if sizes is not None:
            entries, sizes = np.repeat(offers, sizes), sizes[offers]
        position = np.cumsum(entries) - 1 if self.custom else entries
        custom = {int(position[at]): offer for at, offer in self.custom.items() if entries[at]}
        arrivals = self.offers_per_arrival[chosen]
        return Table(arrivals, sizes, self.column[entries], self.amount[entries], custom)

    def per_offer(self, per_entry: Floats) -> Floats:
        if self.entries_per_offer is None:
            return per_entry
        return np.add.reduceat(per_entry, starts(self.entries_per_offer))

    def best_per_arrival(self, per_entry: Floats) -> Floats:
        return np.maximum.reduceat(self.per_offer(per_entry), starts(self.offers_per_arrival))


def starts(sizes: Indices) -> NDArray[np.intp]:
    return np.cumsum(sizes, dtype=np.intp) - sizes


def concatenate(tables: Sequence[Table]) -> Table:
    sizes = None
    if any(table.entries_per_offer is not None for table in tables):
        sizes = np.concatenate(
            [
                np.ones_like(table.column)
                if table.entries_per_offer is None
                else table.entries_per_offer
                for table in tables
            ]
        )
    custom: dict[int, Offer] = {}
    offset = 0
    for table in tables:
        custom.update((at + offset, offer) for at, offer in table.custom.items())
        offset += len(table.column)
    return Table(
        np.concatenate([table.offers_per_arrival for table in tables]),
        sizes,
        np.concatenate([table.column for table in tables]),
        np.concatenate([table.amount for table in tables]),
        custom,
    )


class Columns:
    """The columns met so far, each with its majorant, its weight and its parameter."""

    def __init__(self, valuations: Mapping[str, Valuation]) -> None:
        self.valuations = valuations
        self.keys: list[tuple[str, str | None]] = []
        self._majorants: dict[type, tuple[int, Majorant | None]] = {}
        self._family = array("b")
        self._weight = array("d")
        self._parameter = array("d")
        self._of_plain_user: dict[str, int] = {}
        self._of_key: dict[tuple[str, str | None], int] = {}

    def __len__(self) -> int:
        return len(self.keys)

    def find(self, user: str, topic: str | None = None) -> int:
        column = self._of_key.get((user, topic))
        if column is None:
            column = self._of_key[user, topic] = len(self.keys)
            valuation = self.valuations[user]
            majorant = valuation.majorant
            family = self._majorants.setdefault(type(majorant), (len(self._majorants), majorant))
            self.keys.append((user, topic))
            self._family.append(family[0])
            self._weight.append(valuation.weight * (valuation.topic_weight(topic) if topic else 1))
            self._parameter.append(valuation.parameter())
            if majorant and topic is None:
                self._of_plain_user[user] = column
        return column

    def weight(self, column: Indices) -> Floats:
        return np.frombuffer(self._weight)[column]

    def parameter(self, column: Indices) -> Floats:
        return np.frombuffer(self._parameter)[column]

    def families(self, column: Indices) -> Iterator[tuple[Majorant, Selection]]:
        """Each majorant, with the places in `column` that it covers."""
        for family, majorant in self._majorants.values():
            if majorant is None:
                continue
            if len(self._majorants) == 1:
                yield majorant, slice(None)
            else:
                families = np.frombuffer(self._family, np.int8)[column]
                yield majorant, np.flatnonzero(families == family)

    def tabulate(self, arrivals: Sequence[Offers]) -> Table:
        """Every arrival must have an offer."""
        sizes = packing.integers(map(len, arrivals), len(arrivals))
        column = self._find_plain(list(chain.from_iterable(arrivals)))
        if column is None:
            return self._tabulate_slowly(arrivals, sizes)
        amount = packing.floats(chain.from_iterable(map(dict.values, arrivals)), len(column))
        return Table(sizes, None, column, amount, {})

    def tabulate_batch(self, batch: Batch) -> Table:
        column = self._find_plain(batch.users)
        assert column is not None, "the engine takes no other batch"
        return Table(batch.offers_per_arrival, None, column.take(batch.user), batch.amount, {})

    def _find_plain(self, users: list[str]) -> Indices | None:
        """None if one has topics or a custom valuation."""
        known = map(self._of_plain_user.get, users, repeat(-1))
        column = packing.integers(known, len(users)).copy()
        for at in np.flatnonzero(column < 0).tolist():
            if self.valuations[users[at]].offer_types != (float,):
                return None
            column[at] = self.find(users[at])
        return column

    def _tabulate_slowly(self, arrivals: Sequence[Offers], sizes: Indices) -> Table:
        """For topics and custom valuations."""
        entries: list[int] = []
        column: list[int] = []
        amount: list[float] = []
        custom: dict[int, Offer] = {}
        for user, offer in chain.from_iterable(map(dict.items, arrivals)):
            valuation = self.valuations[user]
            if isinstance(offer, dict) and isinstance(valuation, TopicValuation):
                entries.append(len(offer))
                column.extend([self.find(user, topic) for topic in offer])
                amount.extend(offer.values())
                continue
            if valuation.majorant is None:
                custom[len(column)] = offer
            entries.append(1)
            column.append(self.find(user))
            amount.append(1.0 if isinstance(offer, dict) else offer)
        per_offer = np.array(entries, np.int32) if len(entries) < len(column) else None
        return Table(sizes, per_offer, np.array(column, np.int32), np.array(amount), custom)
