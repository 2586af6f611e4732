"""An epoch's offers in compact form, to be read more than once."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Protocol

from allocator.batch import Batch
from allocator.certificate.table import Columns, Table, concatenate
from allocator.valuations.base import Offer, Offers, Valuation

# Small enough to stay in the processor's cache while it is tabulated.
_BUFFERED_OFFERS = 4096
_SHELVED_ENTRIES = 32_768


class Shelf(Protocol):
    """Where tables wait: a list, or something on disk."""

    def append(self, table: Table, /) -> None: ...

    def __iter__(self) -> Iterator[Table]: ...


class Tape:
    def __init__(self, valuations: Mapping[str, Valuation], shelf: Shelf | None = None) -> None:
        self.columns = Columns(valuations)
        self.custom_holdings: dict[str, list[Offer]] = {}
        self.arrivals = 0
        self.entries = 0
        self._shelf: Shelf = [] if shelf is None else shelf
        # Too small to shelve yet: frequent solves must not leave a trail of tiny tables.
        self._loose: list[Table] = []
        self._loose_entries = 0
        self._offers: list[Offers] = []
        self._winners: list[str | None] = []
        self._buffered = 0

    def add(self, offers: Offers, winner: str | None) -> None:
        if offers:
            self._offers.append(offers)
            self._winners.append(winner)
            self._buffered += len(offers)
            if self._buffered >= _BUFFERED_OFFERS:
                self.flush()

    def add_batch(self, batch: Batch) -> None:
        self.flush()
        self._keep(self.columns.tabulate_batch(batch))

    def flush(self) -> None:
        if not self._offers:
            return
        self._keep(table := self.columns.tabulate(self._offers))
        if table.custom:
            for offers, winner in zip(self._offers, self._winners, strict=True):
                if winner and self.columns.valuations[winner].majorant is None:
                    self.custom_holdings.setdefault(winner, []).append(offers[winner])
        self._offers, self._winners, self._buffered = [], [], 0

    def _keep(self, table: Table) -> None:
        self.arrivals += len(table.offers_per_arrival)
        self.entries += len(table.column)
        self._loose.append(table)
        self._loose_entries += len(table.column)
        if self._loose_entries >= _SHELVED_ENTRIES:
            self._shelf.append(concatenate(self._loose))
            self._loose, self._loose_entries = [], 0

    def __iter__(self) -> Iterator[Table]:
        self.flush()
        if len(self._loose) > 1:
            self._loose = [concatenate(self._loose)]
        return chain(self._shelf, tuple(self._loose))
