"""Rosters and catalogs: users and standing offers from tables."""

import contextlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from adapters.config.schema import RosterSource, TableSource
from adapters.errors import UsageError
from adapters.files.table import Row, Table, find_header, heading
from adapters.files.table_logs import add_offer
from adapters.files.text import TextFile, Unreadable
from allocator.engine.bidding import counted_offers
from allocator.engine.roster import Roster
from allocator.errors import quote, suggest
from allocator.messages.decoding import Decoder
from allocator.messages.limits import Limits
from allocator.messages.validation import Invalid, convert
from allocator.names import check_name
from allocator.valuations.base import Offers
from allocator.valuations.specs import VALUATIONS, AnyValuation

_NOT_IN_A_CELL = ("topics", "factory", "options", "curvature")
_PARAMETERS = sorted(
    {name for kind in VALUATIONS.values() for name in kind.__struct_fields__} - {*_NOT_IN_A_CELL}
)


def read_roster(
    source: RosterSource, base: Path, limits: Limits, key: str
) -> dict[str, AnyValuation]:
    kinds = [name for name in VALUATIONS if name != "custom"]
    if source.valuation not in (None, *kinds):
        problem = f"{quote(source.valuation)} is not one of {', '.join(kinds)}"
        raise Invalid(f"{key}.valuation", problem + suggest(str(source.valuation), kinds))
    required = ["user"] if source.valuation else ["user", "valuation"]
    specs: dict[str, dict[str, Any]] = {}
    first_lines: dict[str, int] = {}
    optional = ["valuation", *_PARAMETERS]
    with _open(source, base, limits, key, required, optional) as (table, columns):
        user_column = columns.pop("user")
        for row in table.rows([at for name, at in columns.items() if name != "valuation"]):
            with _at(table, row.line):
                user = _name(table, row, user_column)
                first_lines.setdefault(user, row.line)
                _merge(specs.setdefault(user, {}), table, row, columns)
                if len(specs) > limits.users:
                    raise ValueError(f"more users than limits.users, which is {limits.users:,}")
        users = {}
        for user, spec in specs.items():
            with _at(table, first_lines[user], f"user {quote(user)}: "):
                users[user] = convert({"valuation": source.valuation, **spec}, AnyValuation)
        return users


def read_catalog(source: TableSource, base: Path, roster: Roster, key: str) -> dict[str, Offers]:
    limits = roster.options.limits
    decoder = Decoder(limits)
    catalog: dict[str, dict[str, Any]] = {}
    with _open(source, base, limits, key, ["user", "kind", "offer"], ["topic"]) as (table, columns):
        places = columns["user"], columns["offer"], columns.get("topic")
        for row in table.rows([columns["offer"]]):
            with _at(table, row.line):
                kind, own = _name(table, row, columns["kind"]), dict[str, Any]()
                add_offer(own, table, row, *places)
                counted_offers(roster, decoder.to_offers(own))
                add_offer(catalog.setdefault(kind, {}), table, row, *places)
                if len(catalog) > limits.kinds:
                    raise ValueError(f"more kinds than limits.kinds, which is {limits.kinds:,}")
    return {
        kind: counted_offers(roster, decoder.to_offers(offers)) for kind, offers in catalog.items()
    }


@contextlib.contextmanager
def _open(
    source: TableSource,
    base: Path,
    limits: Limits,
    key: str,
    required: Collection[str],
    optional: Collection[str],
) -> Iterator[tuple[Table, dict[str, int]]]:
    roles = [*required, *optional]
    for role in source.columns:
        if role not in roles:
            hint = suggest(role, roles) or f"; the keys here are {', '.join(roles)}"
            raise Invalid(f"{key}.columns.{role}", f"unknown key{hint}")
    titles = {role: source.columns.get(role, role) for role in roles}
    needed = {heading(titles[role]): role for role in (*required, *source.columns)}
    try:
        file = TextFile(base / source.file, limits, source.encoding)
    except UsageError as error:
        raise Invalid(f"{key}.file", str(error)) from None
    with file:
        wanted = {heading(title) for title in titles.values()}
        header = find_header(file, lambda cells: len(wanted & {heading(cell) for cell in cells}))
        cells = header[2] if header else []
        for title in needed.keys() - {heading(cell) for cell in cells}:
            role = needed[title]
            problem = f"{file.name} has no column {quote(titles[role])}{suggest(title, cells)}"
            raise Invalid(f"{key}.columns.{role}", problem)
        assert header is not None
        table = Table(file, header, source.decimal)
        found = {role: table.column(title) for role, title in titles.items()}
        try:
            yield table, {role: at for role, at in found.items() if at is not None}
        except Unreadable as error:
            raise UsageError(f"{file.name}: {error}") from None


@contextlib.contextmanager
def _at(table: Table, line: int, about: str = "") -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise table.error(line, f"{about}{error}") from None


def _name(table: Table, row: Row, column: int) -> str:
    if row.fault:
        raise ValueError(row.fault)
    what = f"column {quote(table.header[column])}"
    return check_name(what, row.cells[column], table.file.limits.name_bytes)


def _merge(spec: dict[str, Any], table: Table, row: Row, columns: dict[str, int]) -> None:
    """A blank cell leaves what the user's earlier rows said."""
    for name, at in columns.items():
        if not row.cells[at]:
            continue
        value: str | float
        if name == "valuation":
            value = heading(row.cells[at]).replace(" ", "_")
        else:
            number = table.number(row, at)
            value = int(number) if number.is_integer() else number
        if spec.setdefault(name, value) != value:
            raise ValueError(f"{name} is {value} here, but {spec[name]} in this user's earlier row")
