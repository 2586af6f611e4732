"""An epoch's offers in compact form, to be read more than once."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Protocol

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
        self._last: Table | None = None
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

    def flush(self) -> None:
        if not self._offers:
            return
        table = self.columns.tabulate(self._offers)
        if table.custom:
            for offers, winner in zip(self._offers, self._winners, strict=True):
                if winner and self.columns.valuations[winner].majorant is None:
                    self.custom_holdings.setdefault(winner, []).append(offers[winner])
        self.arrivals += len(self._offers)
        self.entries += len(table.column)
        self._last = concatenate([self._last, table]) if self._last else table
        if len(self._last.column) >= _SHELVED_ENTRIES:
            self._shelf.append(self._last)
            self._last = None
        self._offers, self._winners, self._buffered = [], [], 0

    def __iter__(self) -> Iterator[Table]:
        self.flush()
        return chain(self._shelf, [self._last] if self._last else [])
