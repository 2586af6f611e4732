"""A tape's tables in a temporary file, so that an epoch's offers take no memory."""

import tempfile
from collections.abc import Iterator
from itertools import pairwise

import msgspec
import numpy as np

from adapters.errors import Failure, explain
from allocator.certificate.table import Table
from allocator.valuations.base import Offer

_IN_MEMORY_BYTES = 1 << 20

_decode = msgspec.msgpack.Decoder(
    tuple[memoryview, memoryview | None, memoryview, memoryview, dict[int, Offer]]
).decode


class Spool:
    """The file has no name, so it goes with the process however that ends."""

    def __init__(self, directory: str | None = None) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=directory)  # noqa: SIM115
        self._ends = [0]

    def __del__(self) -> None:
        self._file.close()

    def append(self, table: Table) -> None:
        arrays = table.offers_per_arrival, table.entries_per_offer, table.column, table.amount
        data = msgspec.msgpack.encode([*(a if a is None else a.data for a in arrays), table.custom])
        try:
            self._file.seek(self._ends[-1])
            self._file.write(data)
        except OSError as error:
            raise Failure(f"cannot write the solver's temporary file: {explain(error)}") from None
        self._ends.append(self._ends[-1] + len(data))

    def __iter__(self) -> Iterator[Table]:
        for start, end in pairwise(self._ends):
            self._file.seek(start)
            arrivals, offers, column, amount, custom = _decode(self._file.read(end - start))
            yield Table(
                np.frombuffer(arrivals, np.int32),
                None if offers is None else np.frombuffer(offers, np.int32),
                np.frombuffer(column, np.int32).copy(),
                np.frombuffer(amount).copy(),  # The copy is aligned, which the buffer may not be.
                custom,
            )
