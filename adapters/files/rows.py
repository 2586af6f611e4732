"""What every format of table gives: rows of text."""

import datetime
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import chain, islice

from allocator.names import canonical

HEAD_ROWS = 50

_JOINERS = re.compile("[_-]")


class Exact(str):
    """A number that its format stores as one, so that no decimal mark is in question."""

    __slots__ = ()


@dataclass(slots=True)
class Row:
    """One row's cells as text, with its place in the file."""

    line: int
    cells: list[str]
    # Why the row cannot be trusted, if it cannot.
    fault: str | None = None

    @property
    def extent(self) -> int:
        """How far the cells that are not blank reach."""
        return next((at for at in range(len(self.cells), 0, -1) if self.cells[at - 1]), 0)


@dataclass(slots=True)
class Entry:
    """A row below the header, with a cell for each heading and its numbers by column."""

    line: int
    cells: list[str]
    fault: str | None
    numbers: dict[int, float]
    # About the first cell that should hold a number and does not.
    bad_number: str | None = None


class Grid(ABC):
    """One way to read a file as rows. Rows that are empty are not given."""

    format: str
    # What an error calls the place of a row.
    unit = "row"
    delimiter = ""
    sheet = ""
    # Whether the format itself names the columns. They then come first, as row 0.
    has_headings = False
    # False for a table that this program wrote, whose cells may hold any text and are kept whole.
    is_tidied = True

    @cached_property
    def head(self) -> list[Row]:
        """The first rows, without consuming them."""
        return list(islice(self._unread, HEAD_ROWS))

    def rows(self, first_line: int) -> Iterator[Row]:
        """The rows from `first_line` on. They can be gone through only once."""
        return (row for row in chain(self.head, self._unread) if row.line >= first_line)

    @cached_property
    def _unread(self) -> Iterator[Row]:
        return (row for row in self.read() if any(row.cells))

    @abstractmethod
    def read(self) -> Iterator[Row]:
        """Yield the file's rows from its start. Each format provides this."""


def heading(cell: str) -> str:
    """A column's name without its case, and with any run of spaces, `_` or `-` as one space."""
    return " ".join(_JOINERS.sub(" ", cell).casefold().split())


def tidy(cell: str) -> str:
    """Trim a cell, and make its no-break spaces ordinary ones.

    A no-break space looks like any other, and comes with text pasted from a page.
    """
    return cell.strip().replace("\u00a0", " ")


def as_cell(value: object) -> str:
    """A typed value as the text that a CSV file of the same table would hold."""
    if isinstance(value, str):
        return canonical(tidy(value))
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | Decimal):
        return Exact(value)
    if isinstance(value, float):
        # Workbooks store the id 17 as 17.0.
        return "" if math.isnan(value) else Exact(repr(value).removesuffix(".0"))
    if isinstance(value, bytes):
        return as_cell(value.decode(errors="surrogateescape"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
