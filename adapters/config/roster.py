"""A roster: users and their terms, from a table."""

from collections.abc import Collection
from datetime import datetime
from pathlib import Path
from typing import Any

from adapters.config.catalog import CATALOG_ROLES
from adapters.config.schema import Pool, RosterSource
from adapters.config.tables import (
    at_line,
    doubt_twins,
    name_in,
    open_table,
    say_understood,
    unused_numbers,
)
from adapters.dates import read_time
from adapters.files.numbers import is_missing
from adapters.files.rows import Row, heading
from adapters.files.table import Table
from allocator.errors import listed, quote, suggest
from allocator.messages.limits import Limits
from allocator.messages.validation import Invalid, convert
from allocator.valuations.parameters import to_date, to_number
from allocator.valuations.specs import USER_LIMIT_KEYS, VALUATIONS, AnyValuation

_DATES = "from", "until"
_NOT_A_NUMBER = ("topics", "factory", "options", "curvature", *_DATES)
_PARAMETERS = sorted(
    {name for kind in VALUATIONS.values() for name in kind.__struct_encode_fields__}
    - {*_NOT_A_NUMBER}
)
_OPTIONAL = "valuation", *_PARAMETERS, *_DATES
# As seconds since 1970 this is in 2001. A smaller number is more likely a spreadsheet's date.
_FIRST_SECONDS = 1e9
# A heading need not mean any role, so it must be nearer to one than "score" is to "scale".
_TYPO_PERCENT = 80


def roster_headings(pool: Pool) -> list[str]:
    """The headings that a pool's roster reads, if its table has them."""
    given = pool.roster.columns if pool.roster else {}
    return [given.get(role, role) for role in ("user", *_OPTIONAL, *pool.quotas)]


def read_roster(
    pool: Pool, source: RosterSource, base: Path, limits: Limits, key: str, quotas: Collection[str]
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
    with open_table(source, base, limits, key, required, _OPTIONAL, quotas) as (table, columns):
        _name_unused(table, columns, pool, source)
        used, user_column = dict(columns), columns.pop("user")
        dates = _date_columns(table, columns, source.columns)
        for row in table.entries([at for name, at in columns.items() if name != "valuation"]):
            with at_line(table, row.line):
                user = name_in(table, row, user_column)
                first_lines.setdefault(user, row.line)
                _merge(specs.setdefault(user, {}), table, row, columns, dates)
                if len(specs) > limits.users:
                    raise ValueError(f"more users than limits.users, which is {limits.users:,}")
        doubt_twins(table, "users", first_lines)
        say_understood(table, "a roster", used, f"{len(specs):,} user(s)")
        users = {}
        amounts = {name: dict[str, float]() for name in columns if name not in _OPTIONAL}
        for user, spec in specs.items():
            with at_line(table, first_lines[user], f"user {quote(user)}: "):
                for name in [each for each in spec if each in amounts]:
                    amounts[name][user] = to_number(name, spec.pop(name), or_zero=True)
                users[user] = convert({"valuation": source.valuation, **spec}, AnyValuation)
        if not users:
            table.file.warn(0, "the roster has no rows")
        _warn_of_blank_limits(table, users, pool.default)
        return users, amounts


def _name_unused(table: Table, used: dict[str, int], pool: Pool, source: RosterSource) -> None:
    """Warn of each column of numbers that nothing reads, since it may hold a limit."""
    catalog, others = pool.catalog, []
    if catalog and catalog.file == source.file:
        others = [catalog.columns.get(role, role) for role in (*CATALOG_ROLES, *pool.quotas)]
    if not (unused := unused_numbers(table, used.values(), others)):
        return
    titles, option = [table.header[at] for at in unused], table.layout.option
    roles = [role for role in (*_PARAMETERS, *pool.quotas) if role not in used]
    words = [word for title in titles for word in (title, *heading(title).split())]
    advice = next(filter(None, (suggest(word, roles, _TYPO_PERCENT) for word in words)), "")
    if not advice and len(titles) == 1 and "capacity" not in used:
        capacity = option("columns", {"capacity": titles[0]})
        advice = f". If it is the most that a user may win, add {capacity}, or name another role."
    advice = advice or f". `columns` can give one a role: {', '.join(roles)}."
    names = listed([table.name(at) for at in unused])
    problem = f"the roster does not use the numbers in {names}"
    table.file.warn(0, f"{problem}{advice} List in `ignore` those that it does not need")


def _warn_of_blank_limits(
    table: Table, users: dict[str, AnyValuation], default: AnyValuation | None
) -> None:
    for key in (x for x in USER_LIMIT_KEYS if getattr(default, x, None) is not None):
        if blank := [quote(user) for user, each in users.items() if getattr(each, key) is None]:
            table.file.warn(
                0,
                f"no {key} is given for {listed(blank, 5)}, so none applies to them. The "
                f"default's {key} of {getattr(default, key):,} is only for those not in the roster",
            )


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
    spec: dict[str, Any], table: Table, row: Row, columns: dict[str, int], dates: dict[str, int]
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
