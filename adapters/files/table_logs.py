"""Arrivals from a wide table (a column a user) or a long one (a row an offer)."""

from collections.abc import Collection, Iterator
from itertools import groupby
from typing import Any

from adapters.files.table import Row, Table, heading
from allocator.errors import Rejected, quote

Fields = dict[str, Any]
_OWN_COLUMNS = ("id", "kind", "pool")


def header_score(cells: list[str], users: Collection[str]) -> int:
    """How surely a row is a log's header, by its known headings. `users` are headings too."""
    names = {heading(cell) for cell in cells if cell}
    if len(names) < 2 and "kind" not in names:
        return 0
    return (
        4 * ("id" in names)
        + 2 * (names >= {"user", "offer"} or "kind" in names)
        + (not names.isdisjoint(users))
    )


def table_records(table: Table, users: Collection[str]) -> Iterator[tuple[int, Fields | Rejected]]:
    own = {name: at for name in _OWN_COLUMNS if (at := table.column(name)) is not None}
    user, offer = table.column("user"), table.column("offer")
    if user is None or offer is None:
        return _wide(table, own, _user_columns(table, own.values(), users))
    return _long(table, own, user, offer, table.column("topic"))


def _user_columns(table: Table, taken: Collection[int], users: Collection[str]) -> dict[int, str]:
    by_heading: dict[str, str | None] = {}
    for user in users:
        by_heading[heading(user)] = None if heading(user) in by_heading else user
    columns: dict[str, int] = {}
    for at, cell in enumerate(table.header):
        if cell and at not in taken:
            user = cell if cell in users else by_heading.get(heading(cell)) or cell
            if user not in users and table.leaves_out(at):
                continue
            if columns.setdefault(user, at) != at:
                raise table.error(table.header_line, f"there are two columns for {quote(user)}")
    return {at: user for user, at in columns.items()}


def _own_fields(row: Row, own: dict[str, int]) -> Fields:
    return {name: row.cells[at] for name, at in own.items() if row.cells[at]}


def _wide(
    table: Table, own: dict[str, int], users: dict[int, str]
) -> Iterator[tuple[int, Fields | Rejected]]:
    for row in table.rows(numeric=users):
        fields = _own_fields(row, own)
        if row.fault:
            yield row.line, Rejected("malformed", row.fault, fields.get("id"))
            continue
        try:
            offers = {user: table.number(row, at) for at, user in users.items() if row.cells[at]}
        except ValueError as error:
            yield row.line, Rejected("invalid_offer", str(error), fields.get("id"))
        else:
            yield row.line, {**fields, "offers": offers}


def _long(
    table: Table, own: dict[str, int], user: int, offer: int, topic: int | None
) -> Iterator[tuple[int, Fields | Rejected]]:
    if "id" not in own:
        raise table.error(table.header_line, "a table of `user` and `offer` needs an `id` column")
    current: Fields = {}

    def arrival_of(row: Row) -> tuple[Any, Any]:
        # A blank id continues the arrival above, as merged cells are saved.
        if row.cells[own["id"]]:
            current.update(_own_fields(row, own))
        return current.get("id"), current.get("pool")

    for (id, pool), rows in groupby(table.rows(numeric=[offer]), arrival_of):
        fields: Fields = {"id": id, "pool": pool, "offers": {}}
        first_line, fault = 0, None
        for row in rows:
            first_line = first_line or row.line
            fields.update(_own_fields(row, own))
            try:
                add_offer(fields["offers"], table, row, user, offer, topic)
            except ValueError as error:
                reason = "malformed" if row.fault else "invalid_offer"
                fault = fault or (row.line, Rejected(reason, str(error), id))
        yield fault or (first_line, fields)


def add_offer(
    offers: dict[str, Any], table: Table, row: Row, user: int, offer: int, topic: int | None
) -> None:
    """Add the offer in one row of a long table or a catalog. Raises ValueError."""
    if row.fault:
        raise ValueError(row.fault)
    if not row.cells[offer]:
        return
    name, amount = row.cells[user], table.number(row, offer)
    if not name:
        raise ValueError(f"column {quote(table.header[user])} is blank")
    subject = row.cells[topic] if topic is not None else ""
    earlier = offers.setdefault(name, {} if subject else amount)
    if subject and isinstance(earlier, dict):
        earlier = earlier.setdefault(subject, amount)
    if earlier != amount:
        raise ValueError(f"an earlier row makes another offer to {quote(name)}")
