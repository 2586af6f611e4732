"""Files of pairs, each of an arrival's id and a user: what `--forbid` and `--keep` read."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec

from adapters.errors import UsageError
from adapters.files.advice import names_users
from adapters.files.columns import name_unused
from adapters.files.header import find_table
from adapters.files.json_values import json_values
from adapters.files.layout import Layout
from adapters.files.rows import Row, heading
from adapters.files.table import POSITION, Table
from adapters.files.text import TextFile, Unreadable
from allocator.errors import quote
from allocator.names import canonical

_ROLES = "id", "user", "pool"
# Only a table of decisions has this heading.
_OF_DECISIONS = "runner up gain"


class Pair(NamedTuple):
    """One pair and its place in the file. With no `pool`, it holds in every pool."""

    line: int
    id: str
    user: str
    pool: str
    # Whether it is from an earlier decision, in which it had an offer.
    has_gained: bool


class _Winner(msgspec.Struct, kw_only=True):
    user: str | int | None
    gain: float = 0.0


class _Record(_Winner, kw_only=True):
    """A pair as JSON, or a decision."""

    id: str | int
    pool: str | int = ""
    winners: list[_Winner] | None = None
    seq: int | None = None


def read_pairs(file: TextFile, of_log: Layout) -> list[Pair]:
    """Read a table or JSON. A table may have the headings that `--columns` names for the log.

    One bad row could let a conflict through, so it raises `UsageError`.
    """
    try:
        if not file.binary and b"".join(file.head(1)).lstrip()[:1] in (b"{", b"["):
            pairs = list(_from_json(file))
        else:
            pairs = list(_from_table(file, of_log))
    except Unreadable as error:
        raise UsageError(f"{file.name}: {error}") from None
    if not pairs:
        file.warn(0, "it holds no pairs")
    return pairs


def _from_json(file: TextFile) -> Iterator[Pair]:
    for line, value in json_values(file):
        try:
            record = msgspec.json.decode(value, type=_Record)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise UsageError(f"{file.place(line)}: not a pair or a decision: {error}") from None
        if record.user is None and record.seq is None:
            file.warn(line, "the pair has no user, and is left out")
        for each in (x for x in record.winners or [record] if x.user is not None):
            id, user, pool = (canonical(str(x)) for x in (record.id, each.user, record.pool))
            yield Pair(line, id, user, pool, each.gain > 0.0)


def _from_table(file: TextFile, of_log: Layout) -> Iterator[Pair]:
    # A position in the log says nothing about this file.
    given = {role: x for role, x in of_log.columns.items() if x and not POSITION.fullmatch(x)}
    titles = {role: [role, given.get(role, role)] for role in _ROLES}

    def score(rows: Sequence[Row], at: int) -> int:
        names = set(map(heading, rows[at].cells))
        return sum(any(heading(title) in names for title in each) for each in titles.values())

    table = find_table(file, Layout(of_log.encoding, totals="keep"), score)
    if table is None:
        return
    ids, users, pools = (_column(table, titles[role]) for role in _ROLES)
    named = [at for at, title in enumerate(table.header) if names_users(title)]
    if len(table.header) == 2 and len(named) == 1 and None in (ids, users):
        ids, users = 1 - named[0], named[0]  # As in "paper,reviewer".
    if ids is None or users is None:
        raise table.error(
            "a file of pairs needs a header with `id` and `user`, or with the headings that "
            f"--columns names for the log. {table.outline()}"
        )
    is_ours = _OF_DECISIONS in map(heading, table.header)
    gains = table.column("gain") if is_ours else None
    if not is_ours:
        others = [at for at, x in enumerate(table.header) if x and at not in (ids, users, pools)]
        advice = "every row counts, so delete those that should not, and then the column"
        name_unused(table, others, ids, users, advice)
    id = ""
    for row in table.unparsed_rows():
        if row.fault:
            raise table.error(row.fault, row.line)
        # We write an apostrophe before what a spreadsheet would run.
        cells = [x.removeprefix("'").strip() if is_ours else str(x) for x in row.cells]
        id = cells[ids] or id  # As in a long table, a blank continues the row above.
        if cells[users] and not id:
            raise table.error(f"the row has no id for {quote(cells[users])}", row.line)
        if cells[users]:
            has_gained = gains is not None and bool(cells[gains].strip("0.,"))
            yield Pair(
                row.line, id, cells[users], "" if pools is None else cells[pools], has_gained
            )
        elif not is_ours:
            file.warn(row.line, "the row has no user, and is left out")


def _column(table: Table, titles: list[str]) -> int | None:
    """The column under the log's own heading, or else under the role's."""
    return next((at for x in reversed(titles) if (at := table.column(x)) is not None), None)
