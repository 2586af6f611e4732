"""Refusing a table whose layout is not clear, and saying how to make it so.

A hint gives exact flags only where the table has one reading. Otherwise it shows the columns.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeAlias

from adapters.errors import UsageError
from adapters.files.columns import counts_up, free_columns
from adapters.files.numbers import is_number
from adapters.files.rows import heading
from adapters.files.suspects import OFFER_HEADING, USER_HEADING
from adapters.files.table import Table

# The declared user that a cell names, if any.
FindUser: TypeAlias = Callable[[str], str | None]

_LONG = "--columns id=COLUMN,user=COLUMN,offer=COLUMN"
_CHOICE = r"(choice|preference|pref|rank|wish|pick)"
_NTH = r"(\d+(st|nd|rd|th|\.)?|first|second|third|fourth|fifth)"
_ONE_RANK = re.compile(rf".*(\b{_NTH} {_CHOICE}|\b{_CHOICE} ?#?\d+)\b.*")
_ALL_RANKS = re.compile(rf"(.* )?({_CHOICE}e?s|ranking)")
# A list of numbers, as in "3,2,21", and an order after its count, as PrefLib writes it.
_NUMBERS, _COUNTED_ORDER = re.compile(r"\d+(, ?\d+){2,}"), re.compile(r"\d+: [\d{].*")


def names_users(title: str) -> bool:
    """Whether a heading, such as "reviewer" or "name", says that its column holds users."""
    return bool(USER_HEADING.fullmatch(heading(title))) or heading(title) == "name"


def starts_with_data(table: Table) -> bool:
    """Whether the row that was taken for the header holds numbers, and so is likely data.

    pandas numbers a matrix's columns from 0, and those numbers are headings.
    """
    numbers = [cell for cell in table.header if is_number(cell)]
    return bool(numbers) and not (not table.header[0] and counts_up(numbers))


def mostly(table: Table, column: int, test: Callable[[str], object]) -> bool:
    """Whether most of a column's first cells pass a test, such as that they name a user."""
    cells = table.sample(column)[:200]
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def unknown_layout(table: Table, user: FindUser, kinds: Collection[str]) -> UsageError:
    """The error for a table that has none of a log's headings."""
    refuse_rankings(table, free := free_columns(table, ()))
    problem = "no heading is `id`, `kind` or a declared user"
    numbering = "--columns id=COLUMN, or --columns id= to number the rows"
    if starts_with_data(table) or any(x in kinds or user(x) for x in table.header):
        problem = "it has no header, as this row is data"
        advice = (
            f"Name them in order: --header id,{'kind' if kinds else 'USER,USER,...'} if each row "
            "is an arrival, or --header id,user,offer if each is one offer. Add --transpose if the "
            f"rows are the users. If this row is the header after all, add {numbering}"
        )
    elif option := _only_long_reading(table, user, None, free):
        advice = f"Add {option}"
    else:
        kind = " If it has a kind, add --columns kind=COLUMN." if kinds else ""
        advice = (
            f"If each row is one offer, add {_LONG}. If it is an arrival, add {numbering}.{kind} "
            "If it is a user, add --transpose --columns user=COLUMN"
        )
    return table.error(f"this is not a log as it stands: {problem}. {table.outline()} {advice}")


def refuse_rankings(table: Table, free: Sequence[int]) -> None:
    """Raise if these columns hold choices in order, which would be misread as offers."""
    found = _headed(table, free, _ONE_RANK)[:-1]
    if not found and all(map(table.holds_words, free[1:])):
        lists = [at for at in free if mostly(table, at, _NUMBERS.fullmatch)]
        found = [at for at in _headed(table, free, _ALL_RANKS) + lists if table.holds_words(at)]
    if (found and not table.layout.kept) or mostly(table, 0, _COUNTED_ORDER.fullmatch):
        raise table.error(
            f"{table.name([*found, 0][0])} holds ranked choices, which cannot be read. Give each "
            "a worth, the best the largest, in a table with the columns id, user and offer. "
            "If they are offers after all, add --columns keep=COLUMN"
        )


def doubt_ranks(table: Table, offers: int) -> None:
    """Warn if a long table's offers are headed as ranks, of which the least would be the best."""
    is_rank = heading(table.header[offers]).endswith(("rank", "ranking", "choice"))
    if is_rank and not table.layout.values and not table.layout.kept:
        advice = (
            f"if 1 is best, add --values 1=NUMBER,2=NUMBER, or else {table.option(keep=offers)}"
        )
        table.file.doubt(0, f"the largest number in {table.name(offers)} counts as best; {advice}")


def refuse_other_layouts(
    table: Table, user: FindUser, admits_users: bool, own: Mapping[str, int], free: list[int]
) -> None:
    """Raise or warn if a table in which no heading is a declared user seems long or transposed."""
    ids = own.get("id")
    numbered = ids in table.index_columns and counts_up(table.sample(ids))
    if _seems_long(table, user, ids, free):
        option = _only_long_reading(table, user, None if numbered and free[2:] else ids, free)
        advice = f"Add {option or _LONG}, or --columns keep=COLUMN if that column is a user"
        raise table.error(f"each row seems to be one offer. {table.outline()} {advice}")
    if ids is not None and free and not numbered and mostly(table, ids, user):
        problem = "the ids are declared users and no heading is one, so the table looks transposed"
        problem += f"; {'leave out' if table.layout.transpose else 'add'} --transpose"
        if not admits_users:
            raise table.error(problem)
        keep = table.option(keep=free[0])
        table.file.doubt(table.header_line, f"{problem}, or confirm the headings with {keep}")


def refuse_unnamed_kinds(table: Table, kinds: Collection[str], free: list[int]) -> None:
    """Raise or warn if a column holds the catalog's kinds under a heading other than `kind`."""
    words = [at for at in free if kinds and not table.layout.kept and table.holds_words(at)]
    for at in [at for at in words if any(cell in kinds for cell in table.sample(at))][:1]:
        problem = f"{table.name(at)} holds the catalog's kinds, but is not named `kind`"
        problem += f"; add {table.option(kind=at)}"
        if words == free and len(free) >= sum(map(bool, table.header)) - 1:
            raise table.error(problem)
        table.file.doubt(table.header_line, f"{problem}, or {table.option(ignore=at)}")


def _headed(table: Table, columns: Sequence[int], pattern: re.Pattern[str]) -> list[int]:
    return [at for at in columns if pattern.fullmatch(heading(table.header[at]))]


def _of_users(table: Table, user: FindUser, free: list[int]) -> list[int]:
    declared = [at for at in free if table.holds_words(at) and mostly(table, at, user)]
    return declared or _headed(table, free, USER_HEADING)


def _seems_long(table: Table, user: FindUser, ids: int | None, free: list[int]) -> bool:
    """Whether a table has one column of offers, beside one that may hold their users."""
    users, offers = _of_users(table, user, free), _headed(table, free, OFFER_HEADING)
    words = [at for at in free if table.holds_words(at) and at not in offers]
    names = [at for at in words if table.sample(at)[0][0].isalpha()][ids is None :]
    has_one_amount = len({*free} - {*users, *words}) == 1
    repeats = table.count_distinct(ids or 0) < len(table.sample(ids or 0))
    return bool((users or names) and (offers or (has_one_amount and (users or repeats))))


def _only_long_reading(table: Table, user: FindUser, ids: int | None, free: list[int]) -> str:
    """The flag for a table of three columns, if each can have one role and no pair repeats."""
    users, offers = _of_users(table, user, free), _headed(table, free, OFFER_HEADING)
    rest = [at for at in (*free, ids) if at is not None and at not in users + offers]
    is_plain = len(rest) == len(users) == len(offers) == 1
    if not is_plain or table.count_distinct(*rest, *users) < len(table.first_rows):
        return ""
    return table.option(id=rest[0], user=users[0], offer=offers[0])
