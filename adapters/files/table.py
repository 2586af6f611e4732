"""The one table reader, for rosters, catalogs, logs, items and decisions."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice

from adapters.errors import UsageError
from adapters.files.grid import Grid
from adapters.files.layout import Layout
from adapters.files.numbers import Numbers, is_missing, is_number
from adapters.files.rows import Row, heading
from adapters.files.text import TextFile, Unreadable
from adapters.files.totals import Summaries
from allocator.errors import quote, suggest

_LOOKAHEAD_CELLS = 100_000
_LEAST_LOOKAHEAD_ROWS = 5
_SPOILT = re.compile(r"[\udc80-\udcff\0]")
# The line under the header, in Markdown and in what database clients print.
_RULE = re.compile(r"([-:+]{3,})?")
# What pandas and R call an index with no name once they have read it back.
_INDEX_READ_BACK = re.compile(r"Unnamed: 0(\.\d+)?|\.\.\.1")
POSITION = re.compile(r"#([1-9][0-9]{0,5})")


class Table:
    """The rows under a header, in any format, with their cells checked and their numbers read.

    The first rows are read ahead, so that a caller can learn what each column holds before it goes
    through them all, once.
    """

    def __init__(
        self,
        file: TextFile,
        layout: Layout,
        grid: Grid,
        header: Row,
        is_recognised: bool = True,
        has_own_header: bool = True,
    ) -> None:
        self.file, self.layout, self.grid = file, layout, grid
        self.header, self.header_line = header.cells, header.line
        self.is_recognised, self.has_own_header = is_recognised, has_own_header
        self._numbers = Numbers(grid.delimiter, layout)
        self._unreadable: Unreadable | None = None
        # The columns with no heading in which words have been left out.
        self._worded: set[int] = set()
        file.unit = grid.unit
        self.index_columns = self._index_columns()
        self._remaining = self._checked_rows()
        self._first_rows: list[Row] | None = None

    def error(self, problem: str, line: int | None = None) -> UsageError:
        """An error to raise, which names the file and a place in it: by default, the header."""
        return UsageError(
            f"{self.file.place(self.header_line if line is None else line)}: {problem}"
        )

    def outline(self) -> str:
        """A sentence that lists the first columns, each with its position and a few values."""
        shown = []
        for at, title in enumerate(self.header[:12]):
            values = ", ".join(map(quote, list(dict.fromkeys(self.sample(at)))[:3]))
            shown.append(f"#{at + 1} {quote(title)} ({values})")
        return f"Its columns are {'; '.join(shown)}{'; and more' if self.header[12:] else ''}."

    def name(self, column: int) -> str:
        """What a message calls a column: by its heading, or by its number if it has none."""
        title, unit = self.header[column], "row" if self.layout.transpose else "column"
        return f"{unit} {quote(title)}" if title else f"{unit} {column + 1}"

    def option(self, **roles: int) -> str:
        """The `--columns` flag that gives columns these roles, less those that headings give."""
        titles = {role: self.header[at] or f"#{at + 1}" for role, at in roles.items()}
        needed = {x: y for x, y in titles.items() if heading(y) != x or len(roles) == 1}
        return self.layout.option("columns", needed)

    def ids_in(self, column: int | None) -> str:
        """Words that say where the ids come from, for the description of a file."""
        return "ids by position" if column is None else f"ids in {self.name(column)}"

    def column(self, name: str) -> int | None:
        """The column with this heading in any case or spacing, or at a position such as #1."""
        wanted = heading(name)
        found = [at for at, cell in enumerate(self.header) if cell and heading(cell) == wanted]
        if len(found) > 1:
            found = [at for at in found if self.header[at] == name and name != wanted] or found
        if len(found) > 1:
            raise self.error(f"there are two columns named {quote(name)}")
        if not found and (position := POSITION.fullmatch(name)):
            found = [at for at in [int(position[1]) - 1] if at < len(self.header)]
            if self.has_own_header and any(self._is_amount(self.header[at]) for at in found):
                raise self.error(f"this row is data; add {self.layout.option('header')}")
        return found[0] if found else None

    def named_column(self, name: str, option: str) -> int:
        """The column that the user asked for by `option`. Raises if there is none."""
        at = self.column(name)
        if at is None:
            titles = [cell for cell in self.header if cell]
            hint = suggest(name, titles) or f"; it has {', '.join(map(quote, titles[:12]))}"
            raise self.error(f"{option}: no column {quote(name)}{hint}")
        return at

    def _index_columns(self) -> list[int]:
        """The leading columns that have values and no heading, as pandas and R write an index."""
        found: list[int] = []
        below = [row.cells for row in self.grid.head if row.line > self.header_line]
        for at, title in enumerate(self.header):
            if title and not _INDEX_READ_BACK.fullmatch(title):
                break
            if title or any(any(cells[at : at + 1]) for cells in below):
                found.append(at)
        return found

    @property
    def first_rows(self) -> list[Row]:
        """The rows that are read ahead, to learn what the columns hold."""
        if self._first_rows is None:
            self._first_rows, count = [], _LOOKAHEAD_CELLS // len(self.header)
            try:
                self._first_rows.extend(islice(self._remaining, _LEAST_LOOKAHEAD_ROWS + count))
            except Unreadable as error:
                self._unreadable = error
        return self._first_rows

    def sample(self, column: int) -> list[str]:
        """The values that a column starts with."""
        cells = (row.cells[column] for row in self.first_rows if not row.fault)
        return [cell for cell in cells if cell and not is_missing(cell)]

    def count_distinct(self, *columns: int) -> int:
        """In how many ways the first rows fill these columns."""
        return len({tuple(row.cells[at] for at in columns) for row in self.first_rows})

    def holds_words(self, column: int) -> bool:
        """Whether a column starts with values of which none is a number or stands for one."""
        cells = self.sample(column)
        return bool(cells) and not any(self._is_amount(cell) for cell in cells)

    def number_or_text(self, entry: Row, column: int) -> float | str | None:
        """A cell that need not hold a number. One that is ambiguous is noted in the entry."""
        cell = entry.cells[column]
        try:
            return self._numbers.read(cell)
        except ValueError as error:
            if is_number(cell):
                entry.bad_number = entry.bad_number or f"{self.name(column)}: {error}"
            return None if is_missing(cell) else cell

    def unparsed_rows(self) -> Iterator[Row]:
        """Every row below the header as text, with any totals and footers."""
        yield from self.first_rows
        if self._unreadable:
            raise self._unreadable
        yield from self._remaining

    def entries(
        self, numeric: Sequence[int], names: Collection[str] = (), mixed: Sequence[int] = ()
    ) -> Iterator[Row]:
        """The rows without totals and footers. None of the `names` is a total's label.

        The `mixed` columns are for `number_or_text`, and help to tell the decimal mark.
        """
        first = [row for row in self.first_rows if not row.fault]
        self._numbers.learn(row.cells[at] for row in first for at in (*numeric, *mixed))
        self._doubt_the_point(first, (*numeric, *mixed))
        rows = self.unparsed_rows()
        if self._starts_with_units(numeric):
            self.file.warn(next(rows).line, "the row has no name and no number, and is left out")
        entries = self._with_numbers(rows, list(numeric))
        if self.layout.totals == "keep":
            return self._watched_for_headers(entries)
        counters = [at for at in self.index_columns if any(map(str.isdigit, self.sample(at)))]
        others = {*numeric, *counters}
        labels = (
            [at for at in range(len(self.header)) if at not in others] or counters or numeric[:1]
        )
        summaries = Summaries(self.file, self.layout, labels, numeric, names)
        return self._watched_for_headers(summaries.left_out_of(entries))

    def _is_amount(self, cell: str) -> bool:
        return is_number(cell) or cell.casefold() in self.layout.values

    def _watched_for_headers(self, entries: Iterator[Row]) -> Iterator[Row]:
        """Drop repeats of the header, and warn of what looks like another.

        Files get joined, and a sheet may hold a second table below the first.
        """
        titles, last_line = list(map(heading, self.header)), 0
        second: Row | None = None
        for entry in entries:
            if entry.numbers:
                if second:
                    self.file.doubt(
                        second.line,
                        "the row looks like the header of another table, but the rows below it "
                        "are read under the first header; give each table a file of its own",
                    )
                second, last_line = None, entry.line
            elif entry.bad_number:
                words = list(map(heading, entry.cells))
                if words == titles:
                    continue
                is_apart = entry.line > last_line + 1 and all(words[:2])
                if last_line and (is_apart or len({*words} & {*titles} - {""}) > 1):
                    second = second or entry
            yield entry

    def _starts_with_units(self, numeric: Sequence[int]) -> bool:
        """Whether the first row is only dashes and blanks, in a table that has names.

        Some exports have a row of units under the header, with a dash where there is none.
        """
        if not self.first_rows or self.first_rows[0].fault or not self.has_own_header:
            return False
        has_names = any(map(self.sample, set(range(len(self.header))).difference(numeric)))
        return has_names and all(x in ("", "-", "--") for x in self.first_rows[0].cells)

    def _with_numbers(self, rows: Iterator[Row], numeric: list[int]) -> Iterator[Row]:
        for row in rows:
            for at in numeric:
                if not (cell := row.cells[at]):
                    continue
                try:
                    row.numbers[at] = self._numbers.read(cell)
                except ValueError as error:
                    if not is_missing(cell) and not row.bad_number:
                        row.bad_number = f"{self.name(at)}: {error}{self._advice(cell)}"
            yield row

    def _advice(self, cell: str) -> str:
        if cell.startswith("#"):
            return "; mend the formula, or let a spreadsheet calculate and save it"
        if cell.casefold() == "-inf":
            return f"; if it means no offer, add {self.layout.option('values', {cell: 0})}"
        if len(cell) > 30 or not cell[0].isalpha() or any(map(str.isdigit, cell)):
            return ""
        return f"; if it stands for one, add {self.layout.option('values', {cell: 'NUMBER'})}"

    def _doubt_the_point(self, rows: list[Row], numeric: Sequence[int]) -> None:
        if (cell := self._numbers.doubtful) is not None:
            line = next(row.line for row in rows for at in numeric if row.cells[at] == cell)
            either = " or ".join(self.layout.option("decimal", mark) for mark in ".,")
            problem = f"the point in {quote(cell)} is read as a decimal mark, and not as thousands"
            self.file.doubt(line, f"{problem}; settle it with {either}")

    def _checked_rows(self) -> Iterator[Row]:
        header, width = self.header, len(self.header)
        if any(_SPOILT.search(cell) for cell in header):
            raise self.error(f"the header is not valid text; set {self.layout.option('encoding')}")
        named = filter(POSITION.fullmatch, [*self.layout.columns.values(), *self.layout.ignored])
        used = {*self.index_columns, *map(self.column, named)}
        blank = [at for at, x in enumerate(header) if self.has_own_header and not x]
        unnamed = [at for at in blank if at not in used]
        # A row of numbers is data, even if the users are named by the same numbers.
        is_words = not all(is_number(cell) for cell in header if cell)
        # A Markdown fence is not data, and neither is a repeat of the header.
        skipped = [["```"], header] if is_words else [["```"]]
        rows = self.grid.rows(self.header_line if self.has_own_header else self.grid.has_headings)
        if self.has_own_header:
            rows = islice(rows, 1, None)
        elif first := next(rows, None):
            is_header = is_words and list(map(heading, first.cells)) == list(map(heading, header))
            rows = rows if is_header else chain([first], rows)
        for row in rows:
            cells = row.cells
            if cells in skipped:
                continue
            text = "".join(cells)
            if "---" in text and self.has_own_header and all(map(_RULE.fullmatch, cells)):
                continue
            if unnamed or len(cells) != width or not text.isprintable():
                row.fault = row.fault or self._fault(row, text, unnamed)
                cells.extend([""] * (width - len(cells)))
            if not unnamed or row.fault or any(cells):
                yield row

    def _fault(self, row: Row, text: str, unnamed: list[int]) -> str | None:
        cells, delimiter = row.cells, self.grid.delimiter
        if _SPOILT.search(text if self.grid.is_tidied else text.replace("\0", "")):
            return f"the row is not valid text; set {self.layout.option('encoding')}"
        for at in [at for at in unnamed if at < len(cells) and cells[at]]:
            if self._is_amount(cells[at]):
                return f"{self.name(at)} has numbers but no heading; add {self.option(ignore=at)}"
            if at not in self._worded:
                self._worded.add(at)
                self.file.warn(row.line, f"{self.name(at)} has no heading, and is left out")
            cells[at] = ""
        if any(cells[len(self.header) :]):
            advice = f"; a cell that holds {delimiter!r} needs quotes" if delimiter else ""
            return f"the row has a value in a column with no heading{advice}"
        is_last = row.line == self.file.progress.unterminated_line
        if is_last and any(self.header[len(cells) :]):
            return "the file is cut off in its last line"
        if delimiter == " " and any(self.header[len(cells) :]):
            return "the row has too few cells, and spaces do not show which is missing"
        return None
