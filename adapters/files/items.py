"""The table of items that `select` chooses from. One bad row would change the whole answer."""

from dataclasses import dataclass

import numpy as np

from adapters.errors import UsageError
from adapters.files.numbers import Mark
from adapters.files.table import Row, Table, find_header, heading
from adapters.files.text import TextFile, Unreadable
from allocator.errors import quote, suggest
from allocator.valuations.base import Floats


@dataclass(frozen=True)
class Items:
    ids: list[str]
    groups: list[str]
    matrix: Floats


def read_items(file: TextFile, group: str | None, decimal: Mark | None) -> Items:
    header = find_header(file, lambda cells: len(cells) > 1 and "id" in map(heading, cells))
    if header is None:
        raise UsageError(f"{file.name} needs a header with `id` and then a column for each topic")
    table = Table(file, header, decimal)
    id_column, group_column = table.column("id") or 0, table.column(group) if group else None
    if group and group_column is None:
        raise table.error(
            table.header_line, f"no column {quote(group)}{suggest(group, table.header)}"
        )
    others = [
        at for at, cell in enumerate(table.header) if cell and at not in (id_column, group_column)
    ]
    topics = [at for at in others if not table.leaves_out(at)]
    ids: dict[str, int] = {}
    groups, rows = [], []
    try:
        for number, row in enumerate(table.rows(topics), 1):
            id = row.cells[id_column] or str(number)
            if ids.setdefault(id, row.line) != row.line:
                raise table.error(row.line, f"the id {quote(id)} is also in line {ids[id]}")
            rows.append(_amounts(table, row, topics))
            groups.append("" if group_column is None else row.cells[group_column])
    except Unreadable as error:
        raise UsageError(f"{file.name}: {error}") from None
    return Items(list(ids), groups, np.array(rows).reshape(len(rows), len(topics)))


def _amounts(table: Table, row: Row, topics: list[int]) -> Floats:
    if row.fault:
        raise table.error(row.line, row.fault)
    try:
        amounts = np.array([table.number(row, at) if row.cells[at] else 0.0 for at in topics])
    except ValueError as error:
        raise table.error(row.line, str(error)) from None
    for place in np.flatnonzero((amounts < 0.0) | (amounts > table.file.limits.offer))[:1]:
        column = quote(table.header[topics[place]])
        raise table.error(row.line, f"column {column}: expected a number from 0 to 1e100")
    return amounts
