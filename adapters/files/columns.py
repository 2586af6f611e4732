"""Which columns of a wide table hold amounts, and which an index, a date, a total or remarks."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise

from adapters.files.suspects import suspects
from adapters.files.table import Table

_WITH_A_UNIT = re.compile(r"[~<>]?\d+([.,]\d+)? ?[^\W\d]+|[~<>]\d+([.,]\d+)?")
USUAL_VALUES = {"yes": 2, "maybe": 1, "no": 0, "conflict": 0, "true": 1, "false": 0}


def free_columns(table: Table, taken: Collection[int]) -> list[int]:
    """The columns that have a heading and no role, and that the user has not left out."""
    ignored = [table.named_column(title, "--columns ignore") for title in table.layout.ignored]
    others = {*taken, *ignored, *table.index_columns}
    return [at for at, title in enumerate(table.header) if title and at not in others]


def amount_columns(
    table: Table,
    free: Sequence[int],
    declared: Collection[int],
    id_column: int | None,
    admits_others: bool,
) -> list[int]:
    """Choose the free columns that hold amounts, and warn of those left out or in doubt.

    A column that is not declared is left out only if both its heading and values say so.
    Where no others are admitted either sign is enough, as it could not be read anyway.
    """
    layout, file, has_id = table.layout, table.file, id_column is not None
    sure = {*declared, *(table.named_column(title, "--columns keep") for title in layout.kept)}
    words = [at for at in free if table.holds_words(at)]
    found = [at for at in free if at in sure or at not in words]
    for at in words if found else ():
        if at not in sure:
            _leave_out_words(table, at, has_id, admits_others)
    suspected = suspects(table, found, sure, id_column) if set(found) - sure else {}
    for at, (what, is_certain) in suspected.items():
        name, title = table.name(at), table.header[at]
        keep, ignore = (layout.option("columns", {key: title}) for key in ("keep", "ignore"))
        if what == "an index" and not has_id:
            keep = f"{layout.option('columns', {'id': title})} takes the ids from it, and {keep}"
        if is_certain or not admits_others:
            found.remove(at)
            problem = f"{name} looks like {what} and is left out; {keep} reads it as amounts"
            if is_certain:
                file.warn(0, problem)
            else:
                file.doubt(0, f"{problem}, {ignore} confirms it")
        else:
            problem = f"{name} looks like {what}, but is read as amounts"
            file.doubt(0, f"{problem}; {ignore} leaves it out, {keep} confirms it")
    return found


def values_option(table: Table, columns: Sequence[int]) -> str | None:
    """How to give numbers to the words in these columns, if they are few."""
    counts = Counter(cell.casefold() for at in columns for cell in table.sample(at))
    if not 0 < len(counts) <= 12 or max(map(len, counts)) > 40:
        return None
    values = {word: USUAL_VALUES.get(word, 1) for word in counts}
    return table.layout.option("values", dict(sorted(values.items(), key=lambda pair: -pair[1])))


def counts_up(cells: Sequence[str]) -> bool:
    """Whether the cells are whole numbers that rise by one, as row numbers do."""
    if not all(cell.isascii() and cell.isdigit() and len(cell) < 19 for cell in cells):
        return False
    return all(int(later) == int(earlier) + 1 for earlier, later in pairwise(cells))


def _leave_out_words(table: Table, column: int, has_id: bool, may_be_amounts: bool) -> None:
    cells, title, option = table.sample(column), table.header[column], table.layout.option
    problem = f"{table.name(column)} holds no numbers and is left out"
    are_answers = {cell.casefold() for cell in cells} <= USUAL_VALUES.keys()
    are_answers |= bool(table.layout.values) and len(set(cells)) < min(len(cells), 12)
    if may_be_amounts and (are_answers or all(map(_WITH_A_UNIT.fullmatch, cells))):
        values = values_option(table, [column]) or option("values")
        ignore = option("columns", {"ignore": title})
        table.file.doubt(0, f"{problem}; {values} reads it, {ignore} confirms it")
    elif not has_id and len(set(cells)) == len(cells):
        table.file.warn(0, f"{problem}; {option('columns', {'id': title})} takes the ids from it")
    else:
        table.file.warn(0, problem)
