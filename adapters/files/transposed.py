"""A table's columns as rows, in bounded memory."""

from collections.abc import Iterator
from itertools import groupby, islice
from operator import itemgetter

from adapters.files.grid import Grid
from adapters.files.rows import Row
from adapters.files.sorting import in_order

_BLOCK_CELLS = 100_000


class Transposed(Grid):
    """Reads the chosen columns of another grid as rows, by sorting pieces of them on disk."""

    unit = "column"

    def __init__(self, original: Grid, rows: Iterator[list[str]], columns: list[int]) -> None:
        """The first of the `columns` becomes row 0, and the others keep their numbers."""
        self.format, self.delimiter = f"{original.format}, transposed", original.delimiter
        self._rows = rows
        self._lines = {at: 0 if at == columns[0] else at + 1 for at in columns}

    def read(self) -> Iterator[Row]:
        for line, pieces in groupby(in_order(self._pieces()), itemgetter(0)):
            yield Row(line, [cell for _, _, cells in pieces for cell in cells])

    def _pieces(self) -> Iterator[tuple[tuple[int, int, list[str]], int]]:
        number = 0
        while block := list(islice(self._rows, 1 + _BLOCK_CELLS // len(self._lines))):
            number += 1
            for at, line in self._lines.items():
                cells = [row[at] for row in block]
                yield (line, number, cells), 200 + 70 * len(cells) + sum(map(len, cells))
