"""What every format of table provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import chain, islice

from adapters.files.rows import Row

HEAD_ROWS = 50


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
