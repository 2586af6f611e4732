"""An epoch's offers in compact form, for the dual bound and its solver."""

from collections.abc import Iterator
from itertools import chain
from typing import Any, Final, final

import numpy as np
from librt.strings import BytesWriter, write_f64_le, write_i32_le

from allocator.certificate.columns import Columns, UserColumns
from allocator.certificate.dual import DualBound
from allocator.certificate.quota_columns import QuotaColumn
from allocator.certificate.table import CostTable, OfferTable, TableStore, concatenate
from allocator.valuations.base import Offer

# A table of this size stays in the processor's cache while NumPy works on it.
TABLE_ENTRIES: Final = 32_768


@final
class OfferHistory:
    """Records an epoch's offers, and keeps the dual bounds up to date with them.

    Offers gather in buffers. Each flush makes a table, for the bounds and for the store.
    """

    def __init__(self, store: TableStore | None) -> None:
        self.columns = Columns()
        self.bounds: list[DualBound] = []
        # How many of each the tables hold.
        self.arrivals = self.entries = 0
        self._store = store
        # Frequent flushes must not fill the store with tiny tables, so those wait here.
        self._small: list[OfferTable] = []
        self._small_entries = 0
        self._column, self._amount, self._ends = BytesWriter(), BytesWriter(), BytesWriter()
        self._custom: dict[int, Offer] = {}
        self._charged, self._cost = BytesWriter(), BytesWriter()
        self._buffered = 0

    def add_cost(self, quota: QuotaColumn, amount: float) -> None:
        """Record a cost of the offer that is recorded next."""
        write_i32_le(self._charged, self._buffered)
        write_i32_le(self._charged, self.columns.quotas.place_in_tables(quota))
        write_f64_le(self._cost, amount)

    def add_offer(self, user: UserColumns, offer: Any) -> None:
        """Record one offer of the present arrival, and give any new topic a column."""
        if isinstance(offer, dict):
            for topic, amount in offer.items():
                known = user.topics.get(topic)
                column = self.columns.add_topic(user, topic) if known is None else known
                if not user.is_custom:
                    self._add_entry(column, amount)
        if user.is_custom:
            self._custom[self._buffered] = offer
            self._add_entry(user.column, 1.0)
        elif not isinstance(offer, dict):
            self._add_entry(user.column, offer)

    def end_arrival(self, places: int) -> None:
        """Close an arrival after its offers, of which there must be at least `places`."""
        write_i32_le(self._ends, self._buffered)
        write_i32_le(self._ends, places)
        if self._buffered >= TABLE_ENTRIES:
            self.flush()

    def flush(self) -> None:
        """Make a table of the buffered arrivals, count it in each bound, and keep it."""
        if not self._buffered:
            return
        if self.bounds or self._store is not None:
            table = self._buffered_table()
            for bound in self.bounds:
                bound.count(table)
            self.keep(table)
        self._column, self._amount, self._ends = BytesWriter(), BytesWriter(), BytesWriter()
        self._charged, self._cost = BytesWriter(), BytesWriter()
        self._custom, self._buffered = {}, 0

    def keep(self, table: OfferTable) -> None:
        """Keep a table for the solver, if there is a store. It is not counted in the bounds."""
        if self._store is None or not len(table.column):
            return
        self.arrivals += len(table.offers_per_arrival)
        self.entries += len(table.column)
        self._small.append(table)
        self._small_entries += len(table.column)
        if self._small_entries >= TABLE_ENTRIES:
            self._store.append(concatenate(self._small))
            self._small, self._small_entries = [], 0

    def tables(self) -> Iterator[OfferTable]:
        """All the tables kept so far, oldest first, after a flush."""
        self.flush()
        if len(self._small) > 1:
            self._small = [concatenate(self._small)]
        return chain(() if self._store is None else self._store, list(self._small))

    def _add_entry(self, column: int, amount: float) -> None:
        write_i32_le(self._column, column)
        write_f64_le(self._amount, amount)
        self._buffered += 1

    def _buffered_table(self) -> OfferTable:
        column = np.frombuffer(self._column.getvalue(), "<i4")
        ends, places = np.frombuffer(self._ends.getvalue(), "<i4").reshape(-1, 2).T
        entries_per_offer = None
        if self.columns.topic_count:
            # An offer ends where its arrival does, or where the next entry is another user's.
            is_last = np.diff(self.columns.user_of(column), append=-1) != 0
            is_last[ends - 1] = True
            entries_per_offer = np.diff(np.flatnonzero(is_last), prepend=-1).astype(np.int32)
            ends = np.cumsum(is_last)[ends - 1]
        sizes = np.diff(ends, prepend=0).astype(np.int32)
        amount = np.frombuffer(self._amount.getvalue(), "<f8")
        costs = None
        if len(self._cost):
            entry, quota = np.frombuffer(self._charged.getvalue(), "<i4").reshape(-1, 2).T.copy()
            costs = CostTable(entry, quota, np.frombuffer(self._cost.getvalue(), "<f8"))
        table = OfferTable(
            sizes, places.copy(), entries_per_offer, column, amount, self._custom, costs
        )
        return table if places.all() else table.select(places > 0)
