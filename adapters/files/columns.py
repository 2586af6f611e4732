"""Which columns of a wide table hold amounts, and which an index, a date, a total or remarks."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise

from adapters.files.rows import heading
from adapters.files.suspects import suspects
from adapters.files.table import Table

_WITH_A_UNIT = re.compile(r"[~<>]?\d+([.,]\d+)? ?[^\W\d]+|[~<>]\d+([.,]\d+)?")
_USUAL_VALUES = {"yes": 2, "maybe": 1, "no": 0, "conflict": 0, "true": 1, "false": 0}
_MOST_WORDS = 12
_CONFLICT = re.compile(r"conflict|\bcoi\b|forbid")


def free_columns(table: Table, taken: Collection[int]) -> list[int]:
    """The columns that have a heading and no role, and that the user has not left out."""
    ignored = [table.named_column(title, "ignore") for title in table.layout.ignored]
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
        name, keep, ignore = table.name(at), table.option(keep=at), table.option(ignore=at)
        if what == "an index" and not has_id:
            keep = f"{table.option(id=at)} takes the ids from it, and {keep}"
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


def name_unused(table: Table, columns: Sequence[int], ids: int, users: int, advice: str) -> None:
    """Name the columns that a table of pairs does not use. One that may mark pairs is a doubt.

    That is one which speaks of conflicts, or has two values that follow neither id nor user.
    """
    count, rest = table.count_distinct, []
    for at in columns:
        is_mark = count(at) == 2 and all(count(key, at) > count(key) for key in (ids, users))
        is_mark |= "conflict" in map(str.casefold, table.sample(at))
        if is_mark or _CONFLICT.search(heading(table.header[at])):
            flags = advice.format(table.option(forbid=at), table.option(ignore=at))
            table.file.doubt(0, f"{table.name(at)} is not used, but may mark conflicts; {flags}")
        else:
            rest.append(table.name(at))
    if rest:
        table.file.warn(0, f"not used: {', '.join(rest)}")


def refuse_words(table: Table, columns: Sequence[int]) -> None:
    """Raise one error if all these columns hold words, where each row would get its own."""
    filled = [at for at in columns if table.sample(at)]
    if filled and all(map(table.holds_words, filled)):
        advice = f"If words stand for some, say which, as in {_values_option(table, filled)}"
        raise table.error(f"no column holds numbers. {table.outline()} {advice}")


def _values_option(table: Table, columns: Sequence[int]) -> str:
    """How to give numbers to the words in these columns. Only usual ones get a number here."""
    samples = ({cell.casefold(): None for cell in table.sample(at)} for at in columns)
    # Names and remarks are many, or do not recur.
    counts = Counter(word for each in samples if len(each) <= _MOST_WORDS for word in each)
    recurring = any(count > 1 for count in counts.values())
    words = [x for x, count in counts.items() if count > 1 or x in _USUAL_VALUES or not recurring]
    if words and _USUAL_VALUES.keys() >= set(words):
        return table.layout.option("values", {x: n for x, n in _USUAL_VALUES.items() if x in words})
    return table.layout.option("values", dict.fromkeys(words[:_MOST_WORDS] or ["WORD"], "NUMBER"))


def counts_up(cells: Sequence[str]) -> bool:
    """Whether the cells are whole numbers that rise by one, as row numbers do."""
    if not all(cell.isascii() and cell.isdigit() and len(cell) < 19 for cell in cells):
        return False
    return all(int(later) == int(earlier) + 1 for earlier, later in pairwise(cells))


def _leave_out_words(table: Table, column: int, has_id: bool, may_be_amounts: bool) -> None:
    cells = table.sample(column)
    problem = f"{table.name(column)} holds no numbers and is left out"
    are_answers = {cell.casefold() for cell in cells} <= _USUAL_VALUES.keys()
    are_answers |= bool(table.layout.values) and len(set(cells)) < min(len(cells), _MOST_WORDS)
    if may_be_amounts and (are_answers or all(map(_WITH_A_UNIT.fullmatch, cells))):
        values, ignore = _values_option(table, [column]), table.option(ignore=column)
        table.file.doubt(0, f"{problem}; {values} reads it, {ignore} confirms it")
    elif not has_id and len(set(cells)) == len(cells):
        table.file.warn(0, f"{problem}; {table.option(id=column)} takes the ids from it")
    else:
        table.file.warn(0, problem)
