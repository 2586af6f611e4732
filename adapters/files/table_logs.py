"""Arrivals from a wide table (a column a user) or a long one (a row an offer)."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import chain, groupby
from operator import itemgetter
from typing import Any, Final, TypeAlias

from adapters.files.costs import add_costs, costs_in
from adapters.files.log_layout import TIMED_ROLES, Known, LogColumns
from adapters.files.numbers import is_missing
from adapters.files.rows import Row
from adapters.files.sorting import in_order
from adapters.files.spelling import differ_in_case, folded
from adapters.files.table import Table
from adapters.files.text import Unreadable
from allocator.errors import Rejected, as_rejection, quote

Fields: TypeAlias = dict[str, Any]
Placed: TypeAlias = tuple[int, Fields | Rejected]
# A user, a topic or "", and an amount.
Offer: TypeAlias = tuple[str, str, float]
# By pool, or under "" for a table that names none, the users whom the table names.
Named: TypeAlias = defaultdict[str, dict[str, str]]
# What most rows lack: a fault, or a topic and the row's other own fields with any costs.
_Rest: TypeAlias = Rejected | tuple[str, Fields] | None
# Rows by column, which takes far less memory and time: lines, users, amounts and the rest.
_Rows: TypeAlias = tuple[list[int], list[str], list[float | None], list[_Rest]]
# An id without case, its pool, its key, a first line, the id, and its rows in a stretch of a table.
_Part: TypeAlias = tuple[str, str, str, int, str, _Rows]

_GATHERED_BYTES = 24 << 20
# The topic of a row that forbids its pair. Cells are trimmed, so none can hold it.
_FORBIDDEN: Final = " "
_ALLOWING = {"", "0", "0.0", "no", "n", "false", "f"}


def table_records(
    table: Table, columns: LogColumns, known: Known, named: Named
) -> Iterator[Placed]:
    """Each arrival's fields, or its rejection, with its line. `named` is whole before the first."""
    if columns.long is None:
        named[""] = {user: user for user in columns.users.values()}
        return _wide(table, columns.own, columns.users, columns.costs)
    return _Long(table, columns, known, named).arrivals()


def offer_in(
    table: Table,
    entry: Row,
    user: int,
    offer: int,
    topic: int | None,
    takes_topics: Callable[[str], bool],
) -> Offer | None:
    """The offer in one row of a long table or a catalog. Raises ValueError."""
    if problem := entry.fault or entry.bad_number:
        raise ValueError(problem)
    if offer not in entry.numbers:
        return None
    if not entry.cells[user]:
        raise ValueError(f"{table.name(user)} is blank")
    subject = "" if topic is None else entry.cells[topic]
    if subject and is_missing(subject) and not takes_topics(entry.cells[user]):
        subject = ""  # For other users, NA may be North America.
    return str(entry.cells[user]), str(subject), entry.numbers[offer]


def add_offer(offers: dict[str, Any], offer: Offer) -> bool:
    """Add an offer, and say whether it is new. Raises ValueError if it contradicts another."""
    name, topic, amount = offer
    if name not in offers:
        offers[name] = {topic: amount} if topic else amount
        return True
    earlier = offers[name]
    if isinstance(earlier, dict) != bool(topic):
        raise ValueError(f"one row gives {quote(name)} a topic, and another a plain number")
    if topic and topic not in earlier:
        earlier[topic] = amount
        return True
    if (earlier[topic] if topic else earlier) != amount:
        raise ValueError(f"an earlier row makes another offer to {quote(name)}")
    return False


def _timed(own: dict[str, int]) -> dict[str, int]:
    return {name: at for name, at in own.items() if name in TIMED_ROLES}


def _own_fields(table: Table, entry: Row, own: dict[str, int], timed: dict[str, int]) -> Fields:
    fields: Fields = {name: str(entry.cells[at]) for name, at in own.items() if entry.cells[at]}
    if "winners" in fields:
        # pandas writes 2 as 2.0 once a column has a gap.
        fields["winners"] = None if is_missing(x := fields["winners"]) else x.removesuffix(".0")
    for name in timed:
        if name in fields:
            fields[name] = table.number_or_text(entry, timed[name])
    return fields


def _wide(
    table: Table, own: dict[str, int], users: dict[int, str], costs: dict[str, int]
) -> Iterator[Placed]:
    names = {at: str(user) for at, user in users.items()}
    timed = _timed(own)
    for entry in table.entries([*users, *costs.values()], mixed=list(timed.values())):
        fields = _own_fields(table, entry, own, timed)
        try:
            if problem := entry.fault or entry.bad_number:
                raise Rejected("malformed" if entry.fault else "invalid_offer", problem)
            if costs:
                fields["costs"] = costs_in(entry, costs)
                entry.numbers = {at: x for at, x in entry.numbers.items() if at in names}
        except Rejected as error:
            yield entry.line, as_rejection(error, fields.get("id"))
        else:
            fields["offers"] = {names[at]: number for at, number in entry.numbers.items()}
            yield entry.line, fields


class _Long:
    """Gathers the rows of a long table into arrivals, however far apart they are.

    It groups as many rows by id as fit in memory, sorts those parts by id to join them, and then
    sorts the arrivals by their first line.
    """

    def __init__(self, table: Table, columns: LogColumns, known: Known, named: Named) -> None:
        assert columns.long is not None
        self._table, self._own, self._places = table, columns.own, columns.long
        self._costs, self._forbid, self._named = columns.costs, columns.forbid, named
        self._users, self._takes_topics = known.users, known.takes_topics
        self._unreadable: Unreadable | None = None
        # The first words that have forbidden a pair. Of two, one may mean "no".
        self._marks: list[str] = []
        # For each kind of doubt, how often it arose, and its first line and message.
        self._doubts: dict[str, tuple[int, int, str]] = {}

    def arrivals(self) -> Iterator[Placed]:
        for _, line, fields in in_order(self._groups()):
            yield line, fields
        if self._unreadable:
            raise self._unreadable

    def _parts(self) -> Iterator[tuple[_Part, int]]:
        table, own, costs = self._table, self._own, self._costs
        id_column, pool_column = own["id"], own.get("pool")
        others = {name: at for name, at in own.items() if name not in ("id", "pool")}
        timed, row_bytes = _timed(others), 600 if others or costs else 100
        parts: dict[tuple[str, str], _Rows] = {}
        id, pool, size = "", "", 0
        try:
            numeric = [self._places[1], *costs.values()]
            for row in table.entries(numeric, self._users, list(timed.values())):
                # A blank id continues the arrival above, as merged cells are saved.
                if row.cells[id_column]:
                    id = str(row.cells[id_column])
                    pool = pool if pool_column is None else str(row.cells[pool_column]) or pool
                if (rows := parts.get((pool, id))) is None:
                    rows = parts[pool, id] = [], [], [], []
                    size += 600 + len(id)
                user = str(row.cells[self._places[0]])
                if user and not row.fault:
                    user = self._named[pool].setdefault(user, user)  # One string serves all rows.
                rest = self._rest(row, id, _own_fields(table, row, others, timed) if others else {})
                rows[0].append(row.line)
                rows[1].append(user)
                rows[2].append(row.numbers.get(self._places[1]))
                rows[3].append(rest)
                if (size := size + row_bytes) > _GATHERED_BYTES:
                    yield from self._sized(parts, row_bytes)
                    parts, size = {}, 0
        except Unreadable as error:
            self._unreadable = error
            table.file.doubt(0, "any arrival may lack offers from the rows that were not read")
        yield from self._sized(parts, row_bytes)

    def _sized(self, parts: dict[tuple[str, str], _Rows], each: int) -> Iterator[tuple[_Part, int]]:
        for (pool, id), rows in parts.items():
            key = folded(id) if self._table.layout.ignore_case else id
            yield (folded(id), pool, key, rows[0][0], id, rows), 600 + len(id) + each * len(rows[0])

    def _rest(self, row: Row, id: str, fields: Fields) -> _Rest:
        (user, amount, topic), forbid = self._places, self._forbid
        try:
            if forbid is not None and not row.fault and self._forbids(row.cells[forbid]):
                return _FORBIDDEN, fields
            offer = offer_in(self._table, row, user, amount, topic, self._takes_topics)
            if self._costs and offer and (costs := costs_in(row, self._costs)):
                fields["costs"] = costs
        except ValueError as error:
            return Rejected("malformed" if row.fault else "invalid_offer", str(error), id or None)
        subject = offer[1] if offer else ""
        return (subject, fields) if subject or fields else None

    def _forbids(self, cell: str) -> bool:
        word = cell.casefold()
        if word in _ALLOWING or is_missing(word) or self._table.layout.values.get(word) == 0:
            return False
        if len(self._marks) < 2 and word not in self._marks:
            self._marks.append(word)
        return True

    def _groups(self) -> Iterator[tuple[tuple[int, int, Fields | Rejected], int]]:
        previous = ("", "", "")
        for key, group in groupby(in_order(self._parts()), itemgetter(0, 1, 2)):
            parts = list(group)
            _, pool, _, first_line, id, _ = parts[0]
            stretches = [part[-1] for part in parts]
            count = sum([len(lines) for lines, _, _, _ in stretches])
            line, fields = self._arrival(pool, id, stretches)
            if key[:2] == previous[:2] and key[2]:
                twins = f"the ids {differ_in_case(previous[2], key[2])}"
                self._note("case", first_line, f"{twins}; --ignore-case makes them one arrival")
            previous = key
            yield (first_line, line, fields), 800 + 100 * count
        if len(self._marks) > 1:
            both = f"both {' and '.join(map(quote, self._marks))} forbid a pair"
            self._table.file.warn(0, f"{both}; --values WORD=0 lets a word allow it")
        for count, line, message in self._doubts.values():
            in_all = f" ({count:,} such in all)" if count > 1 else ""
            self._table.file.doubt(line, message + in_all)

    def _arrival(self, pool: str, id: str, parts: list[_Rows]) -> Placed:
        """Join one id's rows into an arrival, or give their first fault."""
        offers: dict[str, Any] = {}
        fields: Fields = {"id": id or None, "pool": pool or None}
        forbidden: dict[str, float] = {}
        for line, user, amount, rest in chain(*[zip(*rows, strict=True) for rows in parts]):
            if isinstance(rest, Rejected):
                return line, rest
            topic = rest[0] if rest else ""
            try:
                if topic == _FORBIDDEN and user:
                    forbidden[user] = 0.0
                elif user and amount is not None and not add_offer(offers, (user, topic, amount)):
                    again = f"the row repeats the offer of {quote(id)} to {quote(user)}"
                    advice = "give each copy of an arrival its own id, or delete the row"
                    self._note("repeat", line, f"{again}, and counts once; {advice}")
                for name, value in rest[1].items() if rest else ():
                    if name == "costs":
                        add_costs(fields.setdefault(name, {}), user, value)
                    elif fields.setdefault(name, value) != value:
                        raise ValueError(f"an earlier row gives this arrival another `{name}`")
            except ValueError as error:
                return line, Rejected("invalid_offer", str(error), id or None)
        fields["offers"] = offers | forbidden
        return parts[0][0][0], fields

    def _note(self, kind: str, line: int, message: str) -> None:
        count, first_line, first_message = self._doubts.get(kind, (0, line, message))
        self._doubts[kind] = count + 1, *min((first_line, first_message), (line, message))
