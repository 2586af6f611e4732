"""Rows from text with commas, semicolons, tabs, bars or spaces between its cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from mypy_extensions import mypyc_attr

from adapters.files.grid import HEAD_ROWS, Grid
from adapters.files.rows import Row
from adapters.files.text import TextFile

_FORMATS = {
    ",": "CSV",
    ";": "CSV with semicolons",
    "\t": "text with tabs",
    "|": "text with bars",
    " ": "text with spaces",
}
_PADDED_QUOTE = {mark: re.compile(f'(?<!")" +(?={re.escape(mark)}|$)') for mark in _FORMATS}


def delimited_grids(file: TextFile, trim: bool) -> list[Grid]:
    """A grid of the text for each delimiter. Only one of them can be read past its head."""
    csv.field_size_limit(file.limits.message_bytes)
    lines = file.head()[:HEAD_ROWS]
    return [_Delimited(file, lines, delimiter, trim) for delimiter in _FORMATS]


@mypyc_attr(native_class=False)
class _Delimited(Grid):
    """Reads a text file as rows, on the assumption that it uses one given delimiter."""

    unit = "line"

    def __init__(
        self, file: TextFile, first_lines: list[bytes], delimiter: str, trim: bool
    ) -> None:
        self.format, self.delimiter = _FORMATS[delimiter], delimiter
        self._file, self.is_tidied = file, trim
        self.head = self._rows_of(first_lines)

    def _rows_of(self, lines: list[bytes]) -> list[Row]:
        """The first rows. Each is tried by itself, so a stray quote in a title hides nothing."""
        rows, start = [], 0
        while start < len(lines):
            reader = self._reader(lines[start:])
            try:
                cells = _trimmed(next(reader))
            except csv.Error:
                start += 1
                continue
            if any(cells):
                rows.append(Row(start + 1, cells))
            start += reader.line_num
        return rows

    def read(self) -> Iterator[Row]:
        return self.rows(1)

    def rows(self, first_line: int) -> Iterator[Row]:
        first_line = max(first_line, 1)
        lines = islice(chain.from_iterable(self._file.line_blocks()), first_line - 1, None)
        reader = self._reader(lines)
        while True:
            line: int = first_line + reader.line_num
            try:
                cells = _trimmed(next(reader)) if self.is_tidied else next(reader)
            except StopIteration:
                return
            except csv.Error as error:
                yield Row(line, [], self._explain(error))
                continue
            if any(cells):
                yield Row(line, cells)

    def _reader(self, lines: Iterable[bytes]) -> "csv.Reader":  # type: ignore[name-defined]
        # Strict, so that a stray quote is an error and does not swallow the rows after it.
        texts = _decoded(lines, _PADDED_QUOTE[self.delimiter])
        return csv.reader(texts, delimiter=self.delimiter, skipinitialspace=True, strict=True)

    def _explain(self, error: csv.Error) -> str:
        if "field limit" in str(error):
            most = self._file.limits.message_bytes
            return f"a cell is longer than limits.message_bytes, {most:,}"
        if "end of data" in str(error):
            return "a quote opens here and never closes, or the file is cut off"
        return "a quoted cell is followed by more text"


def _decoded(lines: Iterable[bytes], padded_quote: re.Pattern[str]) -> Iterator[str]:
    for line in lines:
        text = line.decode("utf-8", "surrogateescape")
        yield (padded_quote.sub('"', text) if '"' in text else text) + "\n"


def _trimmed(cells: list[str]) -> list[str]:
    """Tidy the cells as `tidy` does, without a call for each."""
    return [cell.strip().replace("\u00a0", " ") for cell in cells]
