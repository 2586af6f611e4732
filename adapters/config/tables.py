"""Opening a table that a configuration names, and saying what was and was not read in it."""

import contextlib
import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from adapters.config.schema import TableSource
from adapters.errors import UsageError
from adapters.files.advice import starts_with_data
from adapters.files.columns import free_columns
from adapters.files.header import find_table
from adapters.files.layout import Layout, checked_values
from adapters.files.numbers import is_number
from adapters.files.rows import Row, heading, tidy
from adapters.files.spelling import Spellings, differ_in_case
from adapters.files.table import POSITION, Table
from adapters.files.text import TextFile, Unreadable
from allocator.errors import quote, suggest
from allocator.messages.limits import Limits
from allocator.messages.validation import Invalid, blaming
from allocator.names import canonical, check_name

log = logging.getLogger(__name__)

_MOST_WARNINGS = 5
NO_MATRIX = (
    "A matrix with a column for each kind or user is not a catalog, which has a row for each "
    "pair of a user and a kind"
)


@contextlib.contextmanager
def open_table(
    source: TableSource,
    base: Path,
    limits: Limits,
    key: str,
    required: Collection[str],
    optional: Collection[str],
    quotas: Collection[str],
) -> Iterator[tuple[Table, dict[str, int]]]:
    """Open a table and find its columns. A heading is a quota's only if it has no other role."""
    roles = dict.fromkeys([*required, *optional, *quotas])
    for role in source.columns:
        if role not in roles:
            hint = suggest(role, roles) or f"; the keys here are {', '.join(roles)}"
            raise Invalid(f"{key}.columns.{role}", f"unknown key{hint}")
    titles = {role: source.columns.get(role, role) for role in roles}
    with blaming(f"{key}.values"):
        layout = _layout(source)
    try:
        file = TextFile(base / source.file, limits, source.encoding)
    except UsageError as error:
        raise Invalid(f"{key}.file", str(error)) from None
    with file:
        wanted = {heading(title) for title in titles.values()}

        def score(rows: Sequence[Row], at: int) -> int:
            return len(wanted.intersection(map(heading, rows[at].cells)))

        table = find_table(file, layout, score)
        found = {role: table.column(title) if table else None for role, title in titles.items()}
        if table:
            ignored = {table.column(title) for title in layout.ignored}
            found |= {x: None for x in roles if found[x] in ignored and x not in source.columns}
        taken = {found[role] for role in (*required, *optional)}
        found |= {x: None for x in quotas if x not in (*required, *optional) and found[x] in taken}
        if table and found["user"] is None and "user" not in source.columns:
            found["user"] = _unnamed_users(table, found.values())
        is_sparse = sum(at is not None for at in found.values()) < 2
        if table and is_sparse and not layout.transpose and _runs_down(table, titles):
            problem = f"the headings of {file.name} seem to run down, so set transpose = true"
            raise Invalid(f"{key}.transpose", problem)
        for role in (*required, *source.columns):
            if found[role] is None:
                problem = f"{file.name} has no column {quote(titles[role])}"
                hint = _advice(table, role, titles, required, found.values()) if table else ""
                raise Invalid(f"{key}.columns.{role}", problem + hint)
        assert table is not None
        try:
            yield table, {role: at for role, at in found.items() if at is not None}
        except Unreadable as error:
            raise UsageError(f"{file.name}: {error}") from None


def _layout(source: TableSource) -> Layout:
    return Layout(
        source.encoding,
        source.decimal,
        {role: title for role, title in source.columns.items() if POSITION.fullmatch(title)},
        [canonical(tidy(title)) for title in source.ignore],
        header=[canonical(tidy(title)) for title in source.header],
        transpose=source.transpose,
        sheet=source.sheet,
        values=checked_values(source.values.items()),
        totals=source.totals,
        in_config=True,
    )


def _unnamed_users(table: Table, taken: Collection[int | None]) -> int | None:
    """The column of users, if pandas wrote them as its index, under a blank heading."""
    index = [at for at in table.index_columns if table.holds_words(at) and at not in taken]
    return index[-1] if index and table.is_recognised else None


def _runs_down(table: Table, titles: Mapping[str, str]) -> bool:
    first_cells = {heading(row.cells[0]) for row in table.grid.head}
    return len(first_cells.intersection(map(heading, titles.values()))) > 1


def _advice(
    table: Table,
    role: str,
    titles: Mapping[str, str],
    required: Collection[str],
    taken: Collection[int | None],
) -> str:
    if not table.is_recognised and starts_with_data(table):
        option = table.layout.option("header", ["ROLE", "ROLE", "..."])
        option += f", with {' and '.join(required)} among them"
        return f"; it seems to have no header, so name its columns in order: {option}"
    others = [x for at, x in enumerate(table.header) if at not in taken]
    if hint := suggest(titles[role], others):
        return hint
    option = table.layout.option("columns", {role: "COLUMN"})
    advice = f". {table.outline()} Name it by its heading or its position, as in {option}"
    return f"{advice}. {NO_MATRIX}" if "kind" in required else advice


def unused_numbers(table: Table, used: Collection[int], others: Collection[str]) -> list[int]:
    """The columns that hold numbers, and are neither used, ignored nor under these headings."""
    headings = set(map(heading, others))
    return [
        at
        for at in free_columns(table, used)
        if not headings & {heading(table.header[at]), f"#{at + 1}"}
        and any(map(is_number, table.sample(at)))
    ]


def doubt_twins(
    table: Table, what: str, first_lines: Mapping[str, int], declared: Collection[str] = ()
) -> None:
    """Warn of names that differ only in case or spacing."""
    spellings = Spellings(declared)
    twins = [name for name in first_lines if spellings.usual(name) != name]
    for name in twins[:_MOST_WARNINGS]:
        problem = f"the {what} {differ_in_case(name, spellings.usual(name))}, and count as two"
        table.file.doubt(first_lines[name], f"{problem}; spell them alike if they are one")


def say_understood(table: Table, what: str, columns: Mapping[str, int], counts: str) -> None:
    """Log how a table was read, with the column of each role."""
    others = "".join(f", {x} in {table.name(at)}" for x, at in columns.items() if x != "user")
    log.info(
        "read %s as %s (%s), users in %s%s: %s",
        *(table.file.name, what, table.grid.format, table.name(columns["user"]), others, counts),
    )


@contextlib.contextmanager
def at_line(table: Table, line: int, about: str = "") -> Iterator[None]:
    """Turn a ValueError into an error that names the line."""
    try:
        yield
    except ValueError as error:
        raise table.error(f"{about}{error}", line) from None


def name_in(table: Table, row: Row, column: int) -> str:
    """The name in a row's cell. Raises ValueError if the row or the name is bad."""
    if row.fault:
        raise ValueError(row.fault)
    return check_name(table.name(column), str(row.cells[column]), table.file.limits.name_bytes)
