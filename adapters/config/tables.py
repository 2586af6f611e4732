"""Rosters and catalogs: users and standing offers from tables."""

import contextlib
import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from adapters.config.schema import RosterSource, TableSource
from adapters.dates import read_time
from adapters.errors import UsageError
from adapters.files.advice import starts_with_data
from adapters.files.costs import add_costs, costs_in, warn_of_missing_costs
from adapters.files.header import find_table
from adapters.files.layout import Layout, checked_values
from adapters.files.numbers import is_missing
from adapters.files.rows import Entry, Row, heading, tidy
from adapters.files.spelling import Spellings, differ_in_case
from adapters.files.table import Table
from adapters.files.table_logs import add_offer, offer_in
from adapters.files.text import TextFile, Unreadable
from allocator.engine.admission import counted_offers
from allocator.errors import quote, suggest
from allocator.messages.decoding import Decoder
from allocator.messages.limits import Limits
from allocator.messages.quotas import Costs
from allocator.messages.validation import Invalid, blaming, convert
from allocator.names import canonical, check_name
from allocator.roster import Roster
from allocator.valuations.base import Offers
from allocator.valuations.parameters import to_date, to_number
from allocator.valuations.specs import VALUATIONS, AnyValuation

log = logging.getLogger(__name__)

_MOST_WARNINGS = 5
_DATES = "from", "until"
_NOT_A_NUMBER = ("topics", "factory", "options", "curvature", *_DATES)
_PARAMETERS = sorted(
    {name for kind in VALUATIONS.values() for name in kind.__struct_encode_fields__}
    - {*_NOT_A_NUMBER}
)
# As seconds since 1970 this is in 2001. A smaller number is more likely a spreadsheet's date.
_FIRST_SECONDS = 1e9


def read_roster(
    source: RosterSource, base: Path, limits: Limits, key: str, quotas: Collection[str]
) -> tuple[dict[str, AnyValuation], dict[str, dict[str, float]]]:
    """Read each user's valuation from a table, and their amounts in those `quotas` that it has.

    `key` names the roster's setting in errors.
    """
    kinds = [name for name in VALUATIONS if name != "custom"]
    if source.valuation not in (None, *kinds):
        problem = f"{quote(source.valuation)} is not one of {', '.join(kinds)}"
        raise Invalid(f"{key}.valuation", problem + suggest(str(source.valuation), kinds))
    required = ["user"] if source.valuation else ["user", "valuation"]
    specs: dict[str, dict[str, Any]] = {}
    first_lines: dict[str, int] = {}
    optional = ["valuation", *_PARAMETERS, *_DATES]
    with _open(source, base, limits, key, required, optional, quotas) as (table, columns):
        user_column = columns.pop("user")
        dates = _date_columns(table, columns, source.columns)
        for row in table.entries([at for name, at in columns.items() if name != "valuation"]):
            with _at(table, row.line):
                user = _name(table, row, user_column)
                first_lines.setdefault(user, row.line)
                _merge(specs.setdefault(user, {}), table, row, columns, dates)
                if len(specs) > limits.users:
                    raise ValueError(f"more users than limits.users, which is {limits.users:,}")
        _doubt_twins(table, "users", first_lines)
        _say_understood(table, "a roster", user_column, f"{len(specs):,} user(s)")
        users = {}
        amounts = {name: dict[str, float]() for name in columns if name not in optional}
        for user, spec in specs.items():
            with _at(table, first_lines[user], f"user {quote(user)}: "):
                for name in [each for each in spec if each in amounts]:
                    amounts[name][user] = to_number(name, spec.pop(name), or_zero=True)
                users[user] = convert({"valuation": source.valuation, **spec}, AnyValuation)
        return users, amounts


def read_catalog(
    source: TableSource, base: Path, roster: Roster, key: str
) -> tuple[dict[str, Offers], dict[str, Costs]]:
    """Read each kind's standing offers and costs from a table, and check them against the pool."""
    limits = roster.options.limits
    decoder = Decoder(limits)

    def takes_topics(name: str) -> bool:
        valuation = roster.users[name].valuation if name in roster.users else roster.options.default
        return valuation is not None and dict in valuation.offer_types

    catalog: dict[str, dict[str, Any]] = {}
    costs: dict[str, dict[str, Any]] = {}
    required = ["user", "kind", "offer"]
    quotas = [name for name, terms in roster.quotas.by_name.items() if terms.is_by_cost]
    with _open(source, base, limits, key, required, ["topic"], quotas) as (table, columns):
        of_costs = {name: at for name, at in columns.items() if name not in (*required, "topic")}
        warn_of_missing_costs(table, quotas, of_costs, "the arrivals")
        places = columns["user"], columns["offer"], columns.get("topic")
        user_lines: dict[str, int] = {}
        kind_lines: dict[str, int] = {}
        for row in table.entries([columns["offer"], *of_costs.values()], roster.users):
            with _at(table, row.line):
                kind, own = _name(table, row, columns["kind"]), dict[str, Any]()
                kind_lines.setdefault(kind, row.line)
                offers = catalog.setdefault(kind, {})
                if offer := offer_in(table, row, *places, takes_topics):
                    user_lines.setdefault(offer[0], row.line)
                    add_offer(own, offer)
                    counted_offers(roster, decoder.to_offers(own))
                    add_offer(offers, offer)
                    if charged := costs_in(row, of_costs):
                        add_costs(costs.setdefault(kind, {}), offer[0], charged)
                if len(catalog) > limits.kinds:
                    raise ValueError(f"more kinds than limits.kinds, which is {limits.kinds:,}")
        _doubt_twins(table, "users", user_lines, roster.users)
        _doubt_twins(table, "kinds", kind_lines)
        counts = f"{len(catalog):,} kind(s), {len(user_lines):,} user(s)"
        _say_understood(table, "a catalog", columns["user"], counts)
    for kind, offers in catalog.items():
        roster.catalog[kind] = counted_offers(roster, decoder.to_offers(offers))
        roster.set_costs(kind, costs.get(kind, {}), merge=False)
    return roster.catalog, roster.costs


@contextlib.contextmanager
def _open(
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
        present = set(map(heading, table.header)) if table else set()
        found = {
            role: table.column(title) if table and heading(title) in present else None
            for role, title in titles.items()
        }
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
                hint = _advice(table, role, titles, required) if table else ""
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


def _advice(table: Table, role: str, titles: Mapping[str, str], required: Collection[str]) -> str:
    if not table.is_recognised and starts_with_data(table):
        option = table.layout.option("header", [*required, "..."])
        return f"; it seems to have no header, so name its columns in order: {option}"
    others = [x for x in table.header if x and heading(x) not in map(heading, titles.values())]
    if not others:
        return ""
    option = table.layout.option("columns", {role: others[0]})
    listed = ", ".join(map(quote, others[:12]))
    return suggest(titles[role], others) or f"; name one of {listed}, as in {option}"


def _doubt_twins(
    table: Table, what: str, first_lines: Mapping[str, int], declared: Collection[str] = ()
) -> None:
    spellings = Spellings(declared)
    twins = [name for name in first_lines if spellings.usual(name) != name]
    for name in twins[:_MOST_WARNINGS]:
        problem = f"the {what} {differ_in_case(name, spellings.usual(name))}, and count as two"
        table.file.doubt(first_lines[name], f"{problem}; spell them alike if they are one")


def _say_understood(table: Table, what: str, user_column: int, counts: str) -> None:
    log.info(
        "read %s as %s (%s), users in %s: %s",
        *(table.file.name, what, table.grid.format, table.name(user_column), counts),
    )


@contextlib.contextmanager
def _at(table: Table, line: int, about: str = "") -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise table.error(line, f"{about}{error}") from None


def _name(table: Table, row: Entry, column: int) -> str:
    if row.fault:
        raise ValueError(row.fault)
    return check_name(table.name(column), str(row.cells[column]), table.file.limits.name_bytes)


def _date_columns(table: Table, columns: dict[str, int], named: Collection[str]) -> dict[str, int]:
    """Take the columns of dates out of `columns`. One of words, such as towns, is left out."""
    dates = {name: columns.pop(name) for name in _DATES if name in columns}
    for name, at in list(dates.items()):
        cells = table.sample(at)
        if name not in named and cells and not any(map(str.isdigit, "".join(cells))):
            table.file.warn(0, f"{table.name(at)} holds no dates and is left out")
            del dates[name]
    return dates


def _date(name: str, cell: str) -> str:
    try:
        time = read_time(cell, None)
        if isinstance(time, float) and time < _FIRST_SECONDS:
            raise ValueError(f"{quote(cell)} is a number")
    except ValueError as error:
        raise ValueError(
            f"{name}: {str(error).partition(';')[0]}; write it as in 2027-01-31"
        ) from None
    # Spreadsheets and pandas give a date a time of midnight, and its last day must still count.
    if isinstance(time, datetime) and time == datetime(time.year, time.month, time.day):
        return to_date(name, time.date())
    return to_date(name, time)


def _merge(
    spec: dict[str, Any], table: Table, row: Entry, columns: dict[str, int], dates: dict[str, int]
) -> None:
    """Add one row's cells to a user's spec. A blank cell leaves what earlier rows said."""
    if row.bad_number:
        raise ValueError(row.bad_number)
    for name, at in (columns | dates).items():
        value: str | float
        if at in row.numbers:
            number = row.numbers[at]
            value = int(number) if number.is_integer() else number
        elif row.cells[at] and not is_missing(row.cells[at]):
            cell = row.cells[at]
            value = _date(name, cell) if name in dates else heading(cell).replace(" ", "_")
        else:
            continue
        if spec.setdefault(name, value) != value:
            raise ValueError(f"{name} is {value} here, but {spec[name]} in this user's earlier row")
