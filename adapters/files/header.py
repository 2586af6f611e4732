"""The one step that finds a table in a file: its format, its delimiter and its header."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TypeAlias

from adapters.errors import UsageError
from adapters.files.formats import grids_of
from adapters.files.grid import Grid
from adapters.files.layout import Layout
from adapters.files.numbers import is_missing, is_number
from adapters.files.rows import Row, heading
from adapters.files.table import Table
from adapters.files.text import TextFile, Unreadable
from adapters.files.transposed import Transposed
from allocator.errors import quote

# How surely the row at an index is the header, or 0.
Score: TypeAlias = Callable[[Sequence[Row], int], int]
# Which of a table's columns become rows when it is transposed. The first becomes the header.
Choice: TypeAlias = Callable[[Table], list[int]]


def find_table(
    file: TextFile, layout: Layout, score: Score, choose: Choice | None = None, trim: bool = True
) -> Table | None:
    """Find the table in a file, with the row that scores best as its header.

    It is None if the file is empty. Text is not consumed, unless it is transposed. Where no row
    scores, the first that has the table's width stands in for the header, and the table says that
    it is not recognised.
    """
    try:
        grids = [grid for grid in grids_of(file, layout, trim) if grid.head]
        # Text with tabs may have commas in every row, as in a column of lists.
        grids = [grid for grid in grids if grid.sheet or not _has_tabs_in_cells(grid)] or grids
        if not grids:
            return None
        if layout.transpose:
            grid = _likeliest(grids, _regularity)
            table = _transposed(file, layout, grid, choose)
        elif layout.header:
            grid = _likeliest(grids, lambda grid: _agreement(grid, len(layout.header)))
            table = _with_given_header(file, layout, grid)
        else:
            table = _with_own_header(file, layout, grids, score)
            grid = table.grid
        _doubt_other_sheets(file, layout, grid, [x for x in grids if x.sheet and x is not grid])
        return table
    except Unreadable as error:
        raise UsageError(f"{file.name}: {error}") from None


def is_table_of_numbers(table: Table) -> bool:
    """Whether most of the first rows share a width, and they hold a fair count of numbers."""
    head = table.grid.head
    agreeing, numbers = _regularity(table.grid)
    return 2 * agreeing > len(head) and 2 * numbers >= len(head)


def _has_tabs_in_cells(grid: Grid) -> bool:
    return 2 * sum("\t" in "".join(row.cells) for row in grid.head) > len(grid.head)


def _likeliest(grids: list[Grid], fit: Callable[[Grid], tuple[int, int]]) -> Grid:
    """The delimiter that fits best, or the first sheet that fits at all."""
    return max(grids, key=lambda grid: (min(fit(grid)) > 0,) if grid.sheet else fit(grid))


def _doubt_other_sheets(file: TextFile, layout: Layout, chosen: Grid, others: list[Grid]) -> None:
    """Warn of the sheets that are not read. One of a few words is only a cover or a note."""
    names = [x.sheet for x in others if len(x.head) > 5 or any(map(_holds_numbers, x.head))]
    if others:
        listed = ", ".join(quote(each.sheet) for each in others[:5])
        options = (layout.option("sheet", x) for x in (chosen.sheet, *names, others[0].sheet))
        (file.doubt if names else file.warn)(
            0,
            f"only sheet {quote(chosen.sheet)} is read, and not {listed}; "
            f"choose with {next(options)} or {next(options)}",
        )


def _with_own_header(file: TextFile, layout: Layout, grids: list[Grid], score: Score) -> Table:
    regular = _likeliest(grids, _regularity)
    start = _start(regular)
    best, best_score = (regular, start), 0
    for grid in grids:
        places: Sequence[int] = range(len(grid.head))
        if grid.has_headings or grid.delimiter == " ":
            # Any title has spaces, so they are a delimiter only where the rows below agree.
            places = [start] if grid is regular else []
        for at in places:
            found = score(grid.head, at)
            is_earlier = not grid.sheet and grid.head[at].line < best[0].head[best[1]].line
            if found > best_score or (found == best_score > 0 and is_earlier):
                best, best_score = (grid, at), found
    grid, at = best
    if header := _pivot_header(grid, at):
        return Table(file, layout, grid, header)
    table = Table(file, layout, grid, _with_row_names(grid, at), is_recognised=best_score > 0)
    if table.is_recognised:
        _doubt_rows_above(table, grid.head[:at], max(3, grid.head[at].extent))
    return table


def _pivot_header(grid: Grid, found: int) -> Row | None:
    """The header of a pivot table, if this is one.

    pandas may head a pivot with three rows: what the values are, the columns, and the index.
    """
    if len(grid.head) < 4 or found > 2:
        return None
    values, columns, index = (row.cells for row in grid.head[:3])
    if values[0] or len(set(values[1:])) != 1 or not len(values) == len(columns) > 2:
        return None
    is_pivot = values[1] and not is_number(values[1]) and index[0] and not any(index[1:])
    return Row(grid.head[2].line, ["", *columns[1:]]) if is_pivot else None


def _doubt_rows_above(table: Table, above: list[Row], width: int) -> None:
    like_data = [row for row in above if row.extent >= width and _holds_numbers(row)]
    if like_data:
        table.file.doubt(
            like_data[0].line,
            f"this looks like data, but is left out, as the header is {table.grid.unit} "
            f"{table.header_line}; if the file has none, give {table.layout.option('header')}",
        )


def _with_given_header(file: TextFile, layout: Layout, grid: Grid) -> Table:
    rows, given = grid.head[grid.has_headings :] or grid.head, len(layout.header)
    most, usual = max(len(row.cells) for row in rows), _commonest([row.extent for row in rows])
    if most < given or usual > given:
        raise UsageError(
            f"{layout.option('header')} has {given} heading(s), but the rows of {file.name} "
            f"have {usual if usual > given else most} cell(s)"
        )
    return Table(file, layout, grid, Row(0, list(layout.header)), has_own_header=False)


def _transposed(file: TextFile, layout: Layout, grid: Grid, choose: Choice | None) -> Table | None:
    start = _start(grid)
    for upper, row in pairwise(grid.head[start:]):  # Headings may take several rows.
        if upper.cells[0] or row.cells[0] or _holds_numbers(row):
            break
        start += 1
    first, given = _with_row_names(grid, start), layout.header
    as_it_is = replace(layout, transpose=False)
    # Given headings are those of the file's columns, unless its rows have no names but these.
    names_rows = bool(given) and all(
        is_number(row.cells[0]) or is_missing(row.cells[0]) for row in grid.head
    )
    if names_rows and len(given) == len(first.cells):
        names_rows = heading(given[0]) not in ("", "id", "user")
    if not given and all(is_number(cell) or is_missing(cell) for cell in first.cells):
        option = layout.option("header", ["USER1", "USER2", "..."])
        problem = f"the table starts with a row of numbers, and so has no names; add {option}"
        raise UsageError(f"{file.name}, {grid.unit} {first.line}: {problem} to name its rows")
    if given and not names_rows:
        original, top = _with_given_header(file, as_it_is, grid), list(given)
    else:
        first = _with_group_headings(first, grid.head[:start])
        # The row may be data, in which a blank is no reason to refuse the cells below it.
        titles = [first.cells[0], *(x or f"({at})" for at, x in enumerate(first.cells[1:], 2))]
        original, top = Table(file, as_it_is, grid, Row(first.line, titles)), first.cells
        _doubt_rows_above(original, grid.head[:start], 2)
    columns = choose(original) if choose and not names_rows else list(range(len(top)))
    turned = Transposed(grid, _whole_rows(original, top), columns)
    if not turned.head:
        return None
    if names_rows:
        return _with_given_header(file, layout, turned)
    return Table(file, layout, turned, turned.head[0])


def _with_group_headings(header: Row, above: list[Row]) -> Row:
    """Headings that repeat, each after those that span it, as a day spans its times."""
    cells = header.cells
    for row in reversed(above):
        if row.cells[0] or len(set(titles := list(filter(None, cells)))) == len(titles):
            break
        group, cells = "", list(cells)
        for at, title in enumerate(cells):
            group = "".join(row.cells[at : at + 1]) or group
            cells[at] = title and f"{group} {title}".strip()
    return Row(header.line, cells)


def _whole_rows(table: Table, top: list[str]) -> Iterator[list[str]]:
    """Yield the rows to be transposed, and raise at a bad one.

    Every column has a cell in each row, so one bad row spoils them all.
    """
    yield top
    for row in table.unparsed_rows():
        if row.fault:
            raise table.error(row.fault, row.line)
        yield row.cells


def _with_row_names(grid: Grid, at: int) -> Row:
    """The header at this index, with a blank heading in front if R has left one out.

    R's `write.table` gives the column of row names no heading, not even a blank one.
    """
    header, below = grid.head[at], grid.head[at + 1 : at + 21]
    is_short = bool(below) and all(row.extent == len(header.cells) + 1 for row in below)
    # With commas, an unquoted decimal comma makes a row longer too.
    if is_short and grid.delimiter and grid.delimiter != ",":
        return Row(header.line, ["", *header.cells])
    return header


def _start(grid: Grid) -> int:
    """The index of the first row that is as wide as the table, and so is not a title."""
    rows = grid.head
    width = _commonest([row.extent for row in rows if row.extent > 1] or [1])
    # A row of data may end in blanks.
    widths = (
        len(row.cells) if _holds_numbers(row) and row.extent > 1 else row.extent for row in rows
    )
    at = next(at for at, each in enumerate(widths) if each >= width)
    if grid.has_headings:
        return 0
    # A legend beside the table makes rows wider than the header, which heads all the numbers.
    numeric = {n for row in rows[at:] for n, x in enumerate(row.cells[:100]) if n and is_number(x)}
    worded = (
        {n for n, x in enumerate(row.cells) if x and not is_number(x)} for row in rows[: at + 1]
    )
    heading_all = [
        place for place, each in enumerate(worded) if len(numeric) > 1 and each >= numeric
    ]
    if heading_all and heading_all[-1] < at:
        return heading_all[-1]
    if at and rows[at - 1].extent == width - 1 > 1 and _holds_numbers(rows[at]):
        return at - (not _holds_numbers(rows[at - 1]))  # R leaves out the first heading.
    below = rows[at + 1 : at + 2]
    return at + any(row.extent > rows[at].extent and not _holds_numbers(row) for row in below)


def _regularity(grid: Grid) -> tuple[int, int]:
    """How many of the first rows share a width above 1, and how many numbers they hold."""
    widths = [len(row.cells) for row in grid.head if len(row.cells) > 1]
    agreeing, numbers = _agreement(grid, _commonest(widths)) if widths else (0, 0)
    if grid.delimiter == " ":
        # Words have spaces between them too, so it takes mostly numbers, and loses any tie.
        is_table = 2 * numbers >= sum(widths[1:]) and numbers > agreeing
        return (agreeing, numbers - 1) if is_table else (-1, 0)
    return agreeing, numbers


def _agreement(grid: Grid, width: int) -> tuple[int, int]:
    rows = [row for row in grid.head if row.extent <= width <= len(row.cells)]
    return len(rows), sum(is_number(cell) for row in rows for cell in row.cells[:100])


def _commonest(widths: list[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width], width))


def _holds_numbers(row: Row) -> bool:
    return any(map(is_number, row.cells))
