"""Arrivals as flat NumPy arrays: arrivals hold offers, and offers hold entries.

An entry is one number with its column. An offer with topics has an entry for each topic.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from allocator.valuations.base import Floats, Offer

Indices: TypeAlias = NDArray[np.int32]
Positions: TypeAlias = NDArray[np.intp]
Selection: TypeAlias = Positions | slice


class CostTable(NamedTuple):
    """Each cost in a table: the first entry of its offer, its quota, and its amount."""

    entry: Indices
    quota: Indices
    amount: Floats


@dataclass(frozen=True)
class OfferTable:
    """Holds the offers of many arrivals, so that NumPy can price them all at once."""

    offers_per_arrival: Indices
    # How many winners each arrival may have: at least one, and at most its offers.
    places: Indices
    entries_per_offer: Indices | None  # None when every offer is one entry.
    column: Indices
    amount: Floats
    # Offers to custom valuations, by entry. No formula covers them.
    custom: dict[int, Offer]
    costs: CostTable | None = None

    def select(self, chosen: NDArray[np.bool_]) -> "OfferTable":
        """A table of only those arrivals for which `chosen` is true."""
        entries = offers = np.repeat(chosen, self.offers_per_arrival)
        sizes = self.entries_per_offer
        if sizes is not None:
            entries, sizes = np.repeat(offers, sizes), sizes[offers]
        position = np.cumsum(entries) - 1 if self.custom or self.costs else entries
        custom = {int(position[at]): offer for at, offer in self.custom.items() if entries[at]}
        arrivals = self.offers_per_arrival[chosen], self.places[chosen]
        costs = None
        if self.costs is not None:
            entry, quota, cost = self.costs
            kept = entries[entry]
            costs = CostTable(position[entry[kept]].astype(np.int32), quota[kept], cost[kept])
        column, amount = self.column[entries], self.amount[entries]
        return OfferTable(*arrivals, sizes, column, amount, custom, costs)

    def offer_of(self, first_entries: Indices) -> Any:
        """The offers that start at these entries."""
        sizes = self.entries_per_offer
        return first_entries if sizes is None else starts(sizes).searchsorted(first_entries)

    def per_offer(self, per_entry: Floats) -> Floats:
        """Sum the values of each offer's entries."""
        if self.entries_per_offer is None:
            return per_entry
        return np.add.reduceat(per_entry, starts(self.entries_per_offer))

    def per_entry(self, per_offer: Floats) -> Floats:
        """Repeat each offer's value for each of its entries."""
        sizes = self.entries_per_offer
        return per_offer if sizes is None else per_offer.repeat(sizes)

    def first_columns(self) -> Indices:
        """For each offer, a column of its user."""
        sizes = self.entries_per_offer
        return self.column if sizes is None else self.column[starts(sizes)]

    def winning_total(self, per_offer: Floats) -> Floats:
        """For each arrival, the sum of its largest values, one for each place."""
        if self.places.max(initial=1) == 1:
            return np.maximum.reduceat(per_offer, starts(self.offers_per_arrival))
        return Ranking(self).rank(per_offer)[0]


class FloatBuffer:
    """Floats that are appended to. Unlike an `array`, it may grow while NumPy holds a view."""

    def __init__(self) -> None:
        self._buffer, self._size = np.empty(0), 0

    def __len__(self) -> int:
        return self._size

    def extend(self, values: list[float]) -> None:
        if (size := self._size + len(values)) > len(self._buffer):
            self._buffer = np.resize(self._buffer, 2 * size)
        self._buffer[self._size : size] = values
        self._size = size

    def values(self) -> Floats:
        return self._buffer[: self._size]


class Ranking:
    """Sorts the offers within each arrival. Arrivals of similar width are sorted as one matrix."""

    def __init__(self, table: OfferTable) -> None:
        sizes, first = table.offers_per_arrival, starts(table.offers_per_arrival)
        # Always wider than the arrival, so that there is a value after the last winner's.
        widths = 2 ** np.ceil(np.log2(sizes + 1)).astype(np.intp)
        self._count = len(sizes)
        self._groups = []
        for width in np.unique(widths):
            rows, slots = np.flatnonzero(widths == width), np.arange(width)
            offers = np.where(slots < sizes[rows, None], first[rows, None] + slots, -1)
            losers = width - table.places[rows]
            # Where the last winner of each arrival stands, once the matrix is sorted and flattened.
            last_winners = width * np.arange(len(rows)) + losers
            self._groups.append((rows, offers, slots >= losers[:, None], last_winners))

    def rank(self, per_offer: Floats) -> tuple[Floats, Floats, Floats]:
        """For each arrival: the winners' total, the last winner's value, and the next one or 0."""
        padded = np.concatenate([per_offer, [0.0]])
        total, last, following = np.empty((3, self._count))
        for rows, offers, is_winner, last_winners in self._groups:
            ascending = padded[offers]
            ascending.sort(axis=1)
            total[rows] = ascending.sum(axis=1, where=is_winner)
            last[rows] = ascending.take(last_winners)
            following[rows] = ascending.take(last_winners - 1)
        return total, last, following


def starts(sizes: NDArray[np.integer[Any]]) -> Positions:
    """Where each run begins, when runs of these sizes are laid end to end."""
    return np.cumsum(sizes, dtype=np.intp) - sizes


def concatenate(tables: Sequence[OfferTable]) -> OfferTable:
    """Join tables into one, with their arrivals in the same order."""
    if len(tables) == 1:
        return tables[0]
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
    costs: list[CostTable] = []
    offset = 0
    for table in tables:
        custom.update((at + offset, offer) for at, offer in table.custom.items())
        if table.costs is not None:
            costs.append(table.costs._replace(entry=table.costs.entry + offset))
        offset += len(table.column)
    return OfferTable(
        np.concatenate([table.offers_per_arrival for table in tables]),
        np.concatenate([table.places for table in tables]),
        sizes,
        np.concatenate([table.column for table in tables]),
        np.concatenate([table.amount for table in tables]),
        custom,
        CostTable(*map(np.concatenate, zip(*costs, strict=True))) if costs else None,
    )


class _Encoded(msgspec.Struct, array_like=True):
    """A table's arrays as bytes. Saved pools hold these, so a new field goes last."""

    integers: list[memoryview | None]
    amount: memoryview
    custom: dict[int, Offer]
    costs: list[memoryview] = []


def encode_table(table: OfferTable) -> bytes:
    """A table as bytes that are the same on any machine, for a spool or a saved pool."""
    arrays = table.offers_per_arrival, table.places, table.entries_per_offer, table.column
    integers = [None if each is None else _as_bytes(each, "<i4") for each in arrays]
    costs = list(map(_as_bytes, table.costs or (), _COST_TYPES))
    amount = _as_bytes(table.amount, "<f8")
    return msgspec.msgpack.encode(_Encoded(integers, amount, table.custom, costs))


def decode_table(data: bytes) -> OfferTable:
    """The table that `encode_table` made these bytes from."""
    encoded = _decode(data)
    sizes, places, entries, column = (each and _from(each, "<i4") for each in encoded.integers)
    costs = CostTable(*map(_from, encoded.costs, _COST_TYPES)) if encoded.costs else None
    amount = _from(encoded.amount, "<f8")
    return OfferTable(sizes, places, entries, column, amount, encoded.custom, costs)


def _as_bytes(values: Any, kind: str) -> memoryview:
    return memoryview(values.astype(kind))


def _from(data: memoryview, kind: str) -> Any:
    return np.frombuffer(data, kind).astype(kind[1:])


_COST_TYPES = "<i4", "<i4", "<f8"
_decode: Callable[[bytes], Any] = msgspec.msgpack.Decoder(_Encoded).decode


class TableStore(Protocol):
    """Where tables are kept: a list, or something on disk."""

    def append(self, table: OfferTable, /) -> None: ...

    def __iter__(self) -> Iterator[OfferTable]: ...
