"""The one table reader, for rosters, catalogs, logs and decisions."""

import csv
import functools
import logging
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from adapters.errors import UsageError
from adapters.files.numbers import Mark, Numbers
from adapters.files.text import TextFile, Unreadable
from allocator.errors import quote

log = logging.getLogger(__name__)

_NUMBER_LIKE = re.compile(r"\W*\d[\d\W]*([eE][+-]?\d+)?")
_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_LOOKAHEAD_CELLS = 100_000
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|totaal):?", re.IGNORECASE)
_SPOILT = re.compile("[\udc80-\udcff\0]")


def heading(cell: str) -> str:
    """A column's name without its case, and with any run of spaces, `_` or `-` as one space."""
    return " ".join(re.sub("[_-]", " ", cell).casefold().split())


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    # Why the row cannot be trusted, if it cannot.
    fault: str | None = None


def find_header(
    file: TextFile, score: Callable[[list[str]], int]
) -> tuple[int, str, list[str]] | None:
    """The line, delimiter and cells of the first of the rows that score highest, above 0."""
    best, best_score = None, 0
    lines = [line.decode(errors="surrogateescape") for line in file.head()[:_HEADER_WITHIN_LINES]]
    for number, line in enumerate(lines, 1):
        for delimiter in _DELIMITERS:
            try:
                cells = _trimmed(next(_reader(lines[number - 1 :], delimiter)) if line else [])
            except csv.Error:
                continue
            if (found := score(cells)) > best_score:
                best, best_score = (number, delimiter, cells), found
    return best


class Table:
    def __init__(
        self,
        file: TextFile,
        header: tuple[int, str, list[str]],
        decimal: Mark | None,
        trim: bool = True,
    ) -> None:
        self.file = file
        self._trim = _trimmed if trim else list
        self.header_line, self._delimiter, self.header = header
        self.numbers = Numbers(self._delimiter, decimal)
        self._remaining = _doubting_a_total(self._rows()) if trim else self._rows()
        self._unreadable: Unreadable | None = None
        if any(_SPOILT.search(cell) for cell in self.header):
            raise self.error(self.header_line, "the header is not valid text; set `encoding`")

    def error(self, line: int, problem: str) -> UsageError:
        return UsageError(f"{self.file.name}, line {line}: {problem}")

    def column(self, name: str) -> int | None:
        found = [at for at, cell in enumerate(self.header) if heading(cell) == heading(name)]
        if len(found) > 1:
            raise self.error(self.header_line, f"there are two columns named {quote(name)}")
        return found[0] if found else None

    def number(self, row: Row, column: int) -> float:
        try:
            return self.numbers.read(row.cells[column])
        except ValueError as error:
            raise ValueError(f"column {quote(self.header[column])}: {error}") from None

    @functools.cached_property
    def first_rows(self) -> list[Row]:
        """Read ahead, to learn what the columns hold."""
        rows: list[Row] = []
        try:
            rows.extend(islice(self._remaining, 1 + _LOOKAHEAD_CELLS // len(self.header)))
        except Unreadable as error:
            self._unreadable = error
        return rows

    def leaves_out(self, column: int) -> bool:
        """Whether a column holds remarks and not numbers, in which case a warning says so."""
        cells = [row.cells[column] for row in self.first_rows if row.cells[column]]
        if not cells or any(map(_NUMBER_LIKE.fullmatch, cells)):
            return False
        name = quote(self.header[column])
        log.warning("%s: column %s holds no numbers and is left out", self.file.name, name)
        return True

    def rows(self, numeric: Collection[int]) -> Iterator[Row]:
        """The rows that are not empty. The `numeric` columns show the decimal mark."""
        first = self.first_rows
        self.numbers.learn(row.cells[at] for row in first if not row.fault for at in numeric)
        yield from first
        if self._unreadable:
            raise self._unreadable
        yield from self._remaining

    def _rows(self) -> Iterator[Row]:
        lines = islice(chain.from_iterable(self.file.line_blocks()), self.header_line - 1, None)
        csv.field_size_limit(self.file.limits.message_bytes)
        reader = _reader((line.decode(errors="surrogateescape") for line in lines), self._delimiter)
        width = len(self.header)
        unnamed = [at for at, cell in enumerate(self.header) if not cell]
        while True:
            line = self.header_line + reader.line_num
            try:
                cells = self._trim(next(reader))
            except StopIteration:
                return
            except csv.Error as error:
                yield Row(line, [""] * width, _explain(error, self.file))
                continue
            if any(cells) and line > self.header_line and cells not in (self.header, ["```"]):
                fault = self._fault(line, cells, unnamed)
                yield Row(line, cells + [""] * (width - len(cells)), fault)

    def _fault(self, line: int, cells: list[str], unnamed: list[int]) -> str | None:
        width = len(self.header)
        if _SPOILT.search("".join(cells)):
            return "the row is not valid text; set `encoding`"
        if any(cells[width:]) or any(cells[at] for at in unnamed if at < len(cells)):
            return (
                "the row has a value in a column with no heading; "
                f"a cell that holds {self._delimiter!r} needs quotes"
            )
        if line == self.file.progress.unterminated_line and any(self.header[len(cells) :]):
            return "the file is cut off in its last line"
        return None


def _reader(lines: Iterable[str], delimiter: str) -> "csv.Reader":  # type: ignore[name-defined]
    # Strict, so that a stray quote is an error and does not swallow the rows after it.
    padded = (_PADDED_QUOTE[delimiter].sub('"', line) + "\n" for line in lines)
    return csv.reader(padded, delimiter=delimiter, skipinitialspace=True, strict=True)


_PADDED_QUOTE = {mark: re.compile(f'(?<!")" +(?={re.escape(mark)}|$)') for mark in _DELIMITERS}


def _trimmed(cells: list[str]) -> list[str]:
    return [tidy(cell) for cell in cells]


def tidy(cell: str) -> str:
    """A no-break space looks like any other, and comes with text pasted from a page."""
    return cell.strip().replace("\u00a0", " ")


def _doubting_a_total(rows: Iterator[Row]) -> Iterator[Row]:
    suspect = None
    for row in rows:
        if suspect:
            yield suspect
        suspect = row if _TOTAL.fullmatch(next(filter(None, row.cells), "")) else None
        if not suspect:
            yield row
    if suspect:
        fault = "the last row looks like a sum; remove it, or move it up if it is not one"
        yield Row(suspect.line, suspect.cells, fault)


def _explain(error: csv.Error, file: TextFile) -> str:
    if "field limit" in str(error):
        return f"a cell is longer than limits.message_bytes, {file.limits.message_bytes:,}"
    if "end of data" in str(error):
        return "a quote opens here and never closes, or the file is cut off"
    return "a quoted cell is followed by more text"
