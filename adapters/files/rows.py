"""A table's rows, and the text of their cells."""

import datetime
import math
import re
from decimal import Decimal
from typing import final

from mypy_extensions import mypyc_attr

from allocator.names import canonical

_JOINERS = re.compile("[_-]")


@mypyc_attr(native_class=False)
class Exact(str):
    """A number that its format stores as one, so that no decimal mark is in question."""

    __slots__ = ()


@final
@mypyc_attr(acyclic=True)
class Row:
    """One row's cells as text, with its place in the file."""

    def __init__(self, line: int, cells: list[str], fault: str | None = None) -> None:
        # `fault` says why the row cannot be trusted, if it cannot.
        self.line, self.cells, self.fault = line, cells, fault
        # Once they are read: its numbers by column, and about the first cell that lacks its own.
        self.numbers: dict[int, float] = {}
        self.bad_number: str | None = None

    @property
    def extent(self) -> int:
        """How far the cells that are not blank reach."""
        return next((at for at in range(len(self.cells), 0, -1) if self.cells[at - 1]), 0)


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
