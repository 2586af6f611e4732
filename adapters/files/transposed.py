"""A table's columns as rows, in bounded memory."""

from collections.abc import Iterator
from itertools import groupby, islice
from operator import itemgetter

from adapters.files.rows import Grid, Row
from adapters.files.sorting import in_order

_BLOCK_CELLS = 100_000


class Transposed(Grid):
    unit = "column"

    def __init__(self, original: Grid, rows: Iterator[list[str]], width: int) -> None:
        """Each of the `rows` has at least `width` cells."""
        self.format, self.delimiter = f"{original.format}, transposed", original.delimiter
        self._rows, self._width = rows, width

    def read(self) -> Iterator[Row]:
        for column, pieces in groupby(in_order(self._pieces()), itemgetter(0)):
            yield Row(column + 1, [cell for _, _, cells in pieces for cell in cells])

    def _pieces(self) -> Iterator[tuple[tuple[int, int, tuple[str, ...]], int]]:
        number = 0
        while block := list(islice(self._rows, 1 + _BLOCK_CELLS // self._width)):
            number += 1
            for column, cells in enumerate(zip(*block, strict=False)):
                yield (column, number, cells), 200 + 70 * len(cells) + sum(map(len, cells))
