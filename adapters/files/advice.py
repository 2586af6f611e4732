"""Guesses at a table's layout. They are never acted on, and only name the flag to add."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeAlias

from adapters.errors import UsageError
from adapters.files.columns import (
    USUAL_VALUES,
    counts_up,
    free_columns,
)
from adapters.files.numbers import is_number
from adapters.files.rows import heading
from adapters.files.suspects import OFFER_HEADING, USER_HEADING
from adapters.files.table import Table
from allocator.errors import quote

# The declared user that a cell names, if any.
FindUser: TypeAlias = Callable[[str], str | None]

_MOST_SUGGESTED_HEADINGS = 40
_SAMPLE_CELLS = 200


def names_users(title: str) -> bool:
    """Whether a heading, such as "reviewer" or "name", says that its column holds users."""
    return bool(USER_HEADING.fullmatch(heading(title))) or heading(title) == "name"


def columns_option(table: Table, roles: Mapping[str, int]) -> str:
    """The `--columns` flag that gives columns these roles, less those that their headings give."""
    titles = {role: table.header[at] for role, at in roles.items()}
    needed = {role: title for role, title in titles.items() if title and heading(title) != role}
    return table.layout.option("columns", needed)


def starts_with_data(table: Table) -> bool:
    """Whether the row that was taken for the header holds numbers, and so is likely data.

    pandas numbers a matrix's columns from 0, and those numbers are headings.
    """
    numbers = [cell for cell in table.header if is_number(cell)]
    return bool(numbers) and not (not table.header[0] and counts_up(numbers))


def alike(table: Table, columns: Sequence[int]) -> list[int]:
    """The columns that hold answers: usual words or ones that recur, as names and times do not."""
    counts = Counter(cell.casefold() for at in columns for cell in table.sample(at))
    answers = {word for word, count in counts.items() if count > 1} | USUAL_VALUES.keys()
    return [at for at in columns if any(x.casefold() in answers for x in table.sample(at))]


def unknown_layout(
    table: Table, user: FindUser, users: Sequence[str], kinds: Collection[str]
) -> UsageError:
    """The error, with the likeliest flag to add, for a table that has none of a log's headings."""
    header, layout = table.header, table.layout
    free = free_columns(table, ())
    has_no_header = starts_with_data(table) or any(x in kinds or user(x) for x in header)
    if has_no_header:
        problem = "has no header, as this row is data"
        option = _for_no_header(table, user, users, kinds)
        if header[0][:1].isalpha() and all(x.isdigit() for x in header[1:]):
            option += f", or if it is the header, {columns_option(table, {'id': 0})}"
        elif header[0] == "0" and counts_up(header):
            option = f"--columns id= if these numbers name the users, or else {option}"
    else:
        shown = ", ".join(map(quote, header[:8]))
        if len(header) > 8:
            shown += ", ..."
        problem = f"has the headings {shown}, and none is `id`, `kind` or a declared user"
        if roles := _long_roles(table, user, None, free):
            option = columns_option(table, roles)
        elif any(holds_users(table, user, at) for at in _labels(table, free)):
            option = layout.option("transpose")
        elif named := [at for at in _labels(table, free) if names_users(header[at])]:
            option = (
                f"--transpose if its rows are users, or {columns_option(table, {'id': named[0]})}"
            )
        elif (at := _kind_column(table, kinds, free)) is not None:
            option = columns_option(table, {"kind": at})
        elif len(free) == 1 and not any(map(is_number, table.sample(free[0]))):
            kind = columns_option(table, {"kind": free[0]})
            option = f"{kind} if it holds kinds, or --header kind if it has no header"
        elif (at := _id_column(table, free)) is not None:
            option = columns_option(table, {"id": at})
            if not table.holds_words(at):
                option += ", or --columns id= if that is a user"
        else:
            option = f"{layout.option('columns', {'id': ''})} to number the rows"
    return table.error(
        table.header_line, f"this is not a log as it stands: it {problem}; add {option}"
    )


def refuse_other_layouts(
    table: Table, user: FindUser, admits_users: bool, own: Mapping[str, int], free: list[int]
) -> None:
    """Raise or warn if a table seems to be long or transposed.

    This is for a table that would be read as wide, though no heading is a declared user.
    """
    ids = own.get("id")
    numbered = ids in table.index_columns and counts_up(table.sample(ids))
    roles = _long_roles(table, user, None, free) if numbered else None
    if roles := roles or _long_roles(table, user, ids, free):
        keep = table.layout.option("columns", {"keep": table.header[roles["offer"]]})
        raise table.error(
            table.header_line,
            f"{table.name(roles['user'])} seems to name users, with their offers in "
            f"{table.name(roles['offer'])}; add {columns_option(table, roles)}, "
            f"or {keep} if that is a user",
        )
    if ids is not None and free and not numbered and holds_users(table, user, ids):
        verb = "leave out" if table.layout.transpose else "add"
        problem = (
            "the ids are declared users and no heading is one, so the table looks transposed; "
            f"{verb} --transpose"
        )
        if not admits_users:
            raise table.error(table.header_line, problem)
        keep = table.layout.option("columns", {"keep": table.header[free[0]]})
        table.file.doubt(table.header_line, f"{problem}, or confirm the headings with {keep}")


def refuse_unnamed_kinds(table: Table, kinds: Collection[str], free: list[int]) -> None:
    """Raise or warn if a column holds the catalog's kinds under a heading other than `kind`."""
    if not table.layout.kept and (at := _kind_column(table, kinds, free)) is not None:
        kind, ignore = (columns_option(table, {role: at}) for role in ("kind", "ignore"))
        problem = f"{table.name(at)} holds the catalog's kinds, but is not named `kind`; add {kind}"
        if all(map(table.holds_words, free)) and len(free) >= sum(map(bool, table.header)) - 1:
            raise table.error(table.header_line, problem)
        table.file.doubt(table.header_line, f"{problem}, or {ignore}")


def _for_no_header(
    table: Table, user: FindUser, users: Sequence[str], kinds: Collection[str]
) -> str:
    cells, option = table.header[: max(row.extent for row in table.grid.head)], table.layout.option
    width, has_ids = len(cells), not is_number(cells[0])
    if width == 1:
        return option("header", ["kind"]) if not is_number(cells[0]) else option("header", "USER")
    if width == 3 and has_ids and user(cells[0]) and not is_number(cells[1]):
        return option("header", ["user", "id", "offer"])
    if has_ids and user(cells[0]):
        return option("transpose")
    first = table.sample(0)
    repeats = cells[0] in first and (has_ids or all(map(str.isdigit, first)))
    if width == 3 and (not is_number(cells[1]) or (repeats and len(users) != 3)):
        return option("header", ["id", "user", "offer"])
    if width == 2 and cells[1] in kinds:
        return option("header", ["id", "kind"])
    has_ids = has_ids or (width == len(users) + 1 and cells[0].isdigit())
    count = width - has_ids
    names = list(users) if len(users) == count else [f"user{n + 1}" for n in range(count)]
    if count > _MOST_SUGGESTED_HEADINGS:
        return f"--header with its {width} headings, as in {option('header', names[:3])},..."
    headings = ["id", *names] if has_ids else names
    return f"{option('header', headings)}, with the names in the columns' order"


def _long_roles(
    table: Table, user: FindUser, ids: int | None, free: list[int]
) -> dict[str, int] | None:
    """The columns of id, user and offer, if the table seems to have a row for each offer."""
    if not 2 + (ids is None) <= len(free) <= _MOST_SUGGESTED_HEADINGS:
        return None
    titles = {at: heading(table.header[at]) for at in free}
    words = [at for at in free if table.holds_words(at)]
    users = [at for at in words if holds_users(table, user, at)]
    users += [at for at in free if USER_HEADING.fullmatch(titles[at])]
    if not users and any(map(OFFER_HEADING.fullmatch, titles.values())):
        users = [at for at in words[ids is None :] if table.sample(at)[0][0].isalpha()]
    if not users:
        first = free[0] if ids is None else ids
        cells, others = table.sample(first), [at for at in words if at != first]
        if len(set(cells)) < len(cells) and len(free) - len(others) - (ids is None) == 1:
            users = others
    if not users:
        return None
    rest = [at for at in free if at != users[0]]
    offers = [at for at in rest if OFFER_HEADING.fullmatch(titles[at])]
    if ids is None:
        labels = [at for at in rest if at not in offers]
        labels.sort(key=lambda at: not titles[at].endswith("id"))
        is_label = labels and (labels[0] in words or all(map(str.isdigit, table.sample(labels[0]))))
        if not is_label:
            return None
        ids = labels[0]
    amounts = [at for at in rest if at != ids and at not in words]
    # With several columns of numbers, or of answers, each may be an arrival.
    is_only = (
        len(amounts) == 1
        and len(alike(table, [at for at in rest if at in words and at != ids])) < 2
    )
    offers = [at for at in offers if at in amounts] or offers or (amounts if is_only else [])
    return {"id": ids, "user": users[0], "offer": offers[0]} if offers else None


def _labels(table: Table, free: list[int]) -> list[int]:
    return [at for at in free if at == free[0] or table.holds_words(at)]


def holds_users(table: Table, user: FindUser, column: int) -> bool:
    """Whether most of a column's first cells name declared users."""
    cells = table.sample(column)[:_SAMPLE_CELLS]
    return 2 * sum(bool(user(cell)) for cell in cells) > len(cells)


def _kind_column(table: Table, kinds: Collection[str], free: list[int]) -> int | None:
    for at in free if kinds else ():
        if table.holds_words(at) and any(cell in kinds for cell in table.sample(at)):
            return at
    return None


def _id_column(table: Table, free: list[int]) -> int | None:
    words = [at for at in free if table.holds_words(at)]
    unique = [at for at in words if len(set(table.sample(at))) == len(table.sample(at))]
    # Of a time and a name, the name makes the better id.
    unique.sort(key=lambda at: not table.sample(at)[0][0].isalpha())
    numbered = [at for at in free[:1] if all(map(str.isdigit, table.sample(at)))]
    return next(iter(unique + words + numbered), None)
