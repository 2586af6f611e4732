"""Which columns of a log's table mean what. A table in another layout is refused with its flag."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from adapters.files import advice
from adapters.files.columns import (
    amount_columns,
    counts_up,
    free_columns,
    name_unused,
    refuse_words,
)
from adapters.files.costs import warn_of_missing_costs
from adapters.files.layout import COST_ROLE, Layout
from adapters.files.numbers import is_number
from adapters.files.rows import Row, heading
from adapters.files.table import Table
from allocator.errors import quote, suggest

ROLES = ("id", "user", "offer", "kind", "topic", "pool", "winners")
# A heading has one of these roles only for a timed pool, or if `--columns` says so.
TIMED_ROLES = ("at", "priority", "wait", "hold")
_OF_AN_ARRIVAL = ("id", "kind", "pool", "winners", *TIMED_ROLES)
# A form's grid names each column by its question and its row: "Your bids [ann]".
_IN_BRACKETS = re.compile(r".*\[(.+)\]", re.DOTALL)


@dataclass(frozen=True)
class Known:
    """What the configuration declares, by which a log's layout is told."""

    users: Collection[str] = ()
    kinds: Collection[str] = ()
    admits_users: bool = True
    # Whether a user, declared or not, may be offered topics.
    takes_topics: Callable[[str], bool] = lambda _: True
    is_timed: bool = False
    # The quotas by cost, each with whether a catalog has costs for it.
    quotas: Mapping[str, bool] = field(default_factory=dict)
    # Where the log's file is a roster too, the headings that the roster reads.
    of_roster: Collection[str] = ()

    def user(self, cell: str) -> str | None:
        """The declared user that a heading names."""
        if cell in self.users:
            return cell
        inner = _IN_BRACKETS.fullmatch(cell)
        return self._by_heading.get(heading(cell)) or (self.user(inner[1]) if inner else None)

    @cached_property
    def _by_heading(self) -> dict[str, str | None]:
        found: dict[str, str | None] = {}
        for user in self.users:
            found[heading(user)] = None if heading(user) in found else user
        return found | {"": None}


@dataclass(frozen=True)
class LogColumns:
    """Says which columns of a log's table hold an arrival's own fields, and which its offers."""

    # By the arrival's own fields.
    own: dict[str, int]
    # A wide table's users by column, or a long table's columns of user, offer and topic.
    users: dict[int, str] = field(default_factory=dict)
    long: tuple[int, int, int | None] | None = None
    # By quota. In a wide table, a cost is the same whoever wins.
    costs: dict[str, int] = field(default_factory=dict)
    # The column of a long table that forbids its row's pair.
    forbid: int | None = None


def header_score(known: Known, layout: Layout, rows: Sequence[Row], at: int) -> int:
    """How surely a row is a log's header, by its known headings. Users are headings too."""
    names = {heading(cell) for cell in rows[at].cells if cell}
    roles = {role for role in ROLES if heading(layout.columns.get(role, role)) in names}
    if len(names) < 2 and "kind" not in roles:
        return 0
    # Headings that the user named count most, then `id`, then other roles, and users least.
    given = map(heading, [*layout.columns.values(), *layout.ignored, *layout.kept])
    return (
        8 * len(names.intersection(given))
        + 4 * ("id" in roles)
        + 2 * (roles >= {"user", "offer"} or "kind" in roles)
        + _names_users(known, rows, at)
    )


def _names_users(known: Known, rows: Sequence[Row], at: int) -> bool:
    """Whether a row has users as headings, and not as data."""
    cells = rows[at].cells
    users = [place for place, cell in enumerate(cells) if known.user(cell)]
    numbers = [cell for cell in cells if is_number(cell) and not known.user(cell)]
    if not users or (numbers and 2 * len(users) <= sum(map(bool, cells))):
        return False
    if named := [place for place in users if not is_number(cells[place])]:
        is_below_header = at and sum(map(bool, rows[at - 1].cells)) >= len(cells) > 2 * len(users)
        around = (row.cells for row in rows if row.cells != cells)
        others = (row[place] for row in around for place in named[:3] if place < len(row))
        return not is_below_header and not any(
            known.user(cell) and not is_number(cell) for cell in others
        )
    is_first = all(row.extent < rows[at].extent for row in rows[:at])
    are_distinct = len({cells[place] for place in users}) == len(users)
    return is_first and are_distinct and all(map(str.isdigit, numbers))


def columns_to_transpose(known: Known, table: Table) -> list[int]:
    """The column of users, and then those of arrivals. A form's export has others too."""
    layout = table.layout
    if "offer" in layout.columns or "offer" in map(heading, table.sample(0)):
        return list(range(len(table.header)))
    # What names a row here is a heading once the table is turned, and counts then.
    cells = {heading(x) for row in table.first_rows for x in row.cells}
    table.layout = _only(layout, lambda x: heading(x) not in cells or table.column(x) is not None)
    free = free_columns(table, ())
    advice.refuse_rankings(table, free)
    labels = [at for at in sorted({*table.index_columns, *free}) if table.sample(at)]
    words = [at for at in labels if table.holds_words(at)]
    if title := layout.columns.get("user"):
        users = table.named_column(title, "--columns user")
    else:
        found = [at for at in words if advice.mostly(table, at, known.user)]
        found += [at for at in labels if advice.names_users(table.header[at])]
        found += [at for at in labels if at in free or not counts_up(table.sample(at)) or not words]
        users = next(iter(found), 0)
    of_roster = {table.column(title) for title in known.of_roster} - {users}
    for at in [at for at in free if at in of_roster]:
        table.file.warn(0, f"{table.name(at)} belongs to the roster, and is no arrival")
    free = [at for at in free if at != users and at not in of_roster]
    refuse_words(table, free)
    return [users, *amount_columns(table, free, (), id_column=users, admits_others=True)]


def log_columns(table: Table, known: Known) -> LogColumns:
    """Work out what each column of a log's table means, or raise with the flag that would say."""
    if table.layout.transpose and "offer" not in table.layout.columns:
        # These named the file's own columns, which have been chosen.
        others = {role: title for role, title in table.layout.columns.items() if role != "user"}
        titles = set(map(heading, table.header))
        table.layout = _only(replace(table.layout, columns=others), lambda x: heading(x) in titles)
    layout = table.layout
    has_index = bool(table.index_columns) and not advice.starts_with_data(table)
    if not (table.is_recognised or layout.columns or has_index):
        raise advice.unknown_layout(table, known.user, known.kinds)
    roles = _roles(table, known)
    own = {role: at for role, at in roles.items() if role in _OF_AN_ARRIVAL}
    costs = _cost_columns(table, known, roles)
    if layout.otherwise and {"kind", "topic"} & roles.keys():
        raise table.error("--otherwise is for tables with no kinds or topics")
    if "user" in roles and "offer" in roles:
        return _long(table, own, roles, costs)
    if {"user", "offer", "forbid"} & {role for role, title in layout.columns.items() if title}:
        raise table.error("--columns: a long table needs `user` and `offer`")
    if "id" not in own and "id" not in layout.columns and (at := _ids(table, known, own)) >= 0:
        own["id"] = at
    return LogColumns(own, _user_columns(table, known, own, costs.values()), costs=costs)


def _only(layout: Layout, applies: Callable[[str], bool]) -> Layout:
    ignored, kept = (list(filter(applies, each)) for each in (layout.ignored, layout.kept))
    return replace(layout, ignored=ignored, kept=kept)


def _cost_columns(table: Table, known: Known, roles: dict[str, int]) -> dict[str, int]:
    """The columns that are named after a quota, or that `--columns` gives to one."""
    costs: dict[str, int] = {}
    for role, at in roles.items():
        if role.startswith(COST_ROLE):
            if (quota := role.removeprefix(COST_ROLE)) not in known.quotas:
                problem = f"--columns: no quota {quote(quota)} goes by cost"
                raise table.error(problem + suggest(quota, known.quotas))
            costs[quota] = at
    if known.quotas:
        is_long, kept = "user" in roles and "offer" in roles, set(map(heading, table.layout.kept))
        titles = [table.header[at] for at in free_columns(table, roles.values())]
        free = {heading(x) for x in titles if is_long or not known.user(x)} - kept
        for quota in [x for x in known.quotas if heading(x) in free and x not in costs]:
            costs[quota] = table.named_column(quota, "costs")
    missing = [x for x, in_catalog in known.quotas.items() if not (in_catalog and "kind" in roles)]
    warn_of_missing_costs(table, missing, costs, "a catalog's rows")
    return costs


def _roles(table: Table, known: Known) -> dict[str, int]:
    given, layout = table.layout.columns, table.layout
    roles = {role: table.named_column(x, f"--columns {role}") for role, x in given.items() if x}
    if len(set(roles.values())) < len(roles) - (roles.get("id", -1) == roles.get("kind")):
        raise table.error("--columns: one column is given two roles")
    claimed = {*map(heading, [*given.values(), *layout.ignored, *layout.kept]), *given}
    for role in ROLES + (TIMED_ROLES if known.is_timed else ()):
        is_free = role not in claimed and not (
            role in ("winners", *TIMED_ROLES) and known.user(role)
        )
        if is_free and (at := table.column(role)) is not None:
            roles[role] = at
    return roles


def _long(
    table: Table, own: dict[str, int], roles: dict[str, int], costs: dict[str, int]
) -> LogColumns:
    free = free_columns(table, [*roles.values(), *costs.values()])
    labels = [at for at in table.index_columns if not counts_up(table.sample(at))]
    if "id" not in own and labels and not free:
        own["id"] = labels[-1]
    if "id" not in own:
        option = table.option(id=free[0]) if len(free) == 1 else "--columns id=COLUMN"
        raise table.error(f"a long table needs an `id` column. {table.outline()} Add {option}")
    refuse_words(table, [roles["offer"]])
    advice.doubt_ranks(table, roles["offer"])
    name_unused(table, free, own["id"], roles["user"], "if it does, add {}, and if not, {}")
    places = roles["user"], roles["offer"], roles.get("topic")
    return LogColumns(own, long=places, costs=costs, forbid=roles.get("forbid"))


def _ids(table: Table, known: Known, own: dict[str, int]) -> int:
    """The column of ids in a table that names none, or -1."""
    if table.index_columns:
        return table.index_columns[-1]
    corner = table.header[0]
    if table.layout.transpose and not known.user(corner) and 0 not in own.values():
        # What headed the file's columns are the ids, whatever stands in the corner.
        cells = table.sample(0)
        if (
            table.holds_words(0)
            or advice.names_users(corner)
            or (counts_up(cells) and len(cells) > 2)
        ):
            return 0
    users = [cell for cell in table.header if known.user(cell)]
    if users and all(map(is_number, users)) and table.has_own_header and not own:
        table.file.doubt(
            table.header_line,
            "these numbers are taken for the header, as they name users; if they are data, "
            "give --header, and if not, say where the ids are: --columns id=HEADING, or id= alone",
        )
    return -1


def _user_columns(
    table: Table, known: Known, own: dict[str, int], costs: Collection[int]
) -> dict[int, str]:
    free = free_columns(table, [*own.values(), *costs])
    if table.layout.columns.get("id") == "":
        free = [at for at in free if heading(table.header[at]) != "id"]
    declared = {at: user for at in free if (user := known.user(table.header[at]))}
    is_unconfirmed = not declared and not table.layout.kept
    if is_unconfirmed:
        advice.refuse_rankings(table, free if "kind" not in own else [])
        advice.refuse_other_layouts(table, known.user, known.admits_users, own, free)
    if "kind" not in own:
        advice.refuse_unnamed_kinds(table, known.kinds, [x for x in free if x not in declared])
        if not free:
            raise table.error("the table has no column of offers or kinds")
        refuse_words(table, list(declared) or free)
    columns: dict[str, int] = {}
    for at in amount_columns(table, free, declared, own.get("id"), known.admits_users):
        user = declared.get(at, table.header[at])
        if columns.setdefault(user, at) != at:
            raise table.error(f"there are two columns for {quote(user)}")
    words = [at for at in free if table.holds_words(at)] if is_unconfirmed else []
    if 0 < len(columns) < len(words):
        problem = f"{len(words):,} columns are left out as words, and only {len(columns):,} read"
        keep = f"If those are users, confirm it with {table.option(keep=min(columns.values()))}"
        table.file.doubt(0, f"{problem} as users, none declared. {table.outline()} {keep}")
    return {at: user for user, at in columns.items()}
