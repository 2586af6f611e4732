"""An epoch's tables of offers in a temporary file, so that they take no memory."""

import functools
import tempfile
import weakref
from collections.abc import Iterator
from itertools import pairwise

from adapters.errors import Failure, explain
from allocator.certificate.table import OfferTable, decode_table, encode_table

_IN_MEMORY_BYTES = 1 << 20


class Spool:
    """A `TableStore` that moves to a temporary file once it outgrows a little memory.

    The file has no name, so it goes with the process however that ends.
    """

    def __init__(self, directory: str | None = None) -> None:
        self._directory = directory
        self._ends = [0]

    @functools.cached_property
    def _file(self) -> "tempfile.SpooledTemporaryFile[bytes]":
        """The file, which is made on first use, as most short epochs never fill a table."""
        file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=self._directory)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def append(self, table: OfferTable) -> None:
        data = encode_table(table)
        try:
            self._file.seek(self._ends[-1])
            self._file.write(data)
        except OSError as error:
            raise Failure(f"cannot write the solver's temporary file: {explain(error)}") from None
        self._ends.append(self._ends[-1] + len(data))

    def __iter__(self) -> Iterator[OfferTable]:
        for start, end in pairwise(self._ends):
            self._file.seek(start)
            yield decode_table(self._file.read(end - start))
