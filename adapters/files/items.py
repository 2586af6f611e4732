"""The table of items that `select` chooses from. One bad row would change the whole answer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adapters.errors import UsageError
from adapters.files import advice
from adapters.files.columns import amount_columns, free_columns, refuse_words
from adapters.files.header import find_table
from adapters.files.layout import Layout
from adapters.files.npy import Matrix
from adapters.files.rows import Row, heading
from adapters.files.spelling import Spellings, differ_in_case
from adapters.files.table import Table
from adapters.files.text import TextFile, Unreadable
from allocator.errors import quote
from allocator.valuations.base import Floats


@dataclass(frozen=True)
class Items:
    """The items to select from, each with its id, its group and its row of amounts by topic."""

    ids: list[str]
    groups: list[str]
    matrix: Floats
    # The format, and where the ids are.
    description: str


def read_items(file: TextFile, group: str | None, layout: Layout, fill_down: bool = False) -> Items:
    """Read a table with a row for each item and a column for each topic.

    `group` names the column of groups. With `fill_down`, a blank there means the group above.
    """
    table = _find(file, group, layout)
    id_column = _id_column(table)
    group_column = table.named_column(group, "--group") if group else None
    free = free_columns(table, [at for at in (id_column, group_column) if at is not None])
    free = [at for at in free if heading(table.header[at]) != "id"]
    sure = free if isinstance(table.grid, Matrix) else ()
    topics = amount_columns(table, free, sure, id_column, admits_others=True)
    if not topics:
        refuse_words(table, free)
        raise table.error("no column holds a topic's numbers")
    ids: dict[str, int] = {}
    groups, rows = [], []
    try:
        for number, entry in enumerate(table.entries(topics), 1):
            id = str((id_column is not None and entry.cells[id_column]) or number)
            if ids.setdefault(id, entry.line) != entry.line:
                problem = f"the id {quote(id)} is also in {file.unit} {ids[id]}"
                raise table.error(f"{problem}; --columns id= numbers the rows", entry.line)
            rows.append(_amounts(table, entry, topics))
            groups.append("" if group_column is None else str(entry.cells[group_column]))
    except Unreadable as error:
        raise UsageError(f"{file.name}: {error}") from None
    if group_column is not None:
        groups = _checked_groups(table, groups, list(ids.values()), fill_down)
    matrix = np.array(rows).reshape(len(rows), len(topics))
    return Items(list(ids), groups, matrix, f"{table.grid.format}, {table.ids_in(id_column)}")


def _find(file: TextFile, group: str | None, layout: Layout) -> Table:
    def score(rows: Sequence[Row], at: int) -> int:
        names = {heading(cell) for cell in rows[at].cells if cell}
        has_id = heading(layout.columns.get("id", "id")) in names
        has_group = heading(group or "") in names
        return 2 * has_id + has_group if len(rows[at].cells) > 1 else 0

    if file.binary == Matrix.format and not layout.header:
        return _bare_matrix(file, layout)
    table = find_table(file, layout, score)
    if table is None:
        raise UsageError(f"{file.name} needs a header with `id` and then a column for each topic")
    return table


def _bare_matrix(file: TextFile, layout: Layout) -> Table:
    """A NumPy matrix as a table. It holds only amounts, so its rows and columns need no names."""
    try:
        grid = Matrix(file, layout.transpose)
    except Unreadable as error:
        raise UsageError(f"{file.name}: {error}") from None
    titles = [str(at + 1) for at in range(len(grid.head[0].cells))]
    layout = replace(layout, columns={"id": ""}, totals="keep", transpose=False)
    return Table(file, layout, grid, Row(0, titles), has_own_header=False)


def _id_column(table: Table) -> int | None:
    layout, title = table.layout, table.layout.columns.get("id")
    if title is not None:
        return table.named_column(title, "--columns id") if title else None
    if (at := table.column("id")) is not None:
        return at
    if layout.transpose and table.holds_words(0):
        return 0
    if layout.header:
        return None
    has_header = not advice.starts_with_data(table)
    if has_header and table.index_columns:
        return table.index_columns[-1]
    option = "--columns id=COLUMN" if has_header else "--header id,TOPIC,TOPIC,..."
    problem = "the table needs a header with `id` and then a column for each topic"
    raise table.error(f"{problem}. {table.outline()} Add {option}, with no id to number the rows")


def _amounts(table: Table, entry: Row, topics: list[int]) -> Floats:
    if problem := entry.fault or entry.bad_number:
        raise table.error(problem, entry.line)
    amounts = np.array([entry.numbers.get(at, 0.0) for at in topics])
    for place in np.flatnonzero((amounts < 0.0) | (amounts > table.file.limits.offer))[:1]:
        problem = f"{table.name(topics[place])}: expected a number from 0 to 1e100"
        raise table.error(problem, entry.line)
    return amounts


def _checked_groups(table: Table, cells: list[str], lines: list[int], fill_down: bool) -> list[str]:
    groups: list[str] = []
    spellings = Spellings()
    twins: dict[str, int] = {}
    for cell, line in zip(cells, lines, strict=True):
        group = groups[-1] if fill_down and groups and not cell else cell
        if table.layout.ignore_case:
            group = spellings.usual(group)
        elif spellings.usual(group) != group:
            twins.setdefault(group, line)
        groups.append(group)
    for group, line in list(twins.items())[:5]:
        problem = f"the groups {differ_in_case(group, spellings.usual(group))}"
        table.file.doubt(line, f"{problem}; --ignore-case makes them one")
    if blank := [line for group, line in zip(groups, lines, strict=True) if not group]:
        table.file.doubt(
            blank[0],
            f"this item has no group, and the {len(blank):,} with none count as one group; "
            "--fill-down gives each the group above it, as merged cells mean",
        )
    return groups
