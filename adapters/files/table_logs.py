"""Arrivals from a wide table (a column a user) or a long one (a row an offer)."""

from collections.abc import Callable, Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any, TypeAlias

from adapters.files.costs import add_costs, costs_in
from adapters.files.log_layout import TIMED_ROLES, Known, LogColumns
from adapters.files.numbers import is_missing
from adapters.files.rows import Entry
from adapters.files.sorting import in_order
from adapters.files.spelling import differ_in_case, folded
from adapters.files.table import Table
from adapters.files.text import Unreadable
from allocator.errors import Rejected, as_rejection, quote

Fields: TypeAlias = dict[str, Any]
Placed: TypeAlias = tuple[int, Fields | Rejected]
# A user, a topic or "", and an amount.
Offer: TypeAlias = tuple[str, str, float]
# Its id without case, its pool, its id, its line, its other own fields with any costs, and an offer
# or a fault.
_LongRow: TypeAlias = tuple[str, str, str, int, Fields | None, Offer | Rejected | None]


def table_records(table: Table, columns: LogColumns, known: Known) -> Iterator[Placed]:
    """Each arrival's fields, or its rejection, with its line in the table."""
    if columns.long is None:
        return _wide(table, columns.own, columns.users, columns.costs)
    return _Long(table, columns.own, columns.long, columns.costs, known).arrivals()


def offer_in(
    table: Table,
    entry: Entry,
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


def _own_fields(table: Table, entry: Entry, own: dict[str, int], timed: dict[str, int]) -> Fields:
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

    It sorts the rows by id to group them, and then the groups by their first line.
    """

    def __init__(
        self,
        table: Table,
        own: dict[str, int],
        places: tuple[int, int, int | None],
        costs: dict[str, int],
        known: Known,
    ) -> None:
        self._costs = costs
        self._table, self._own, self._places, self._known = table, own, places, known
        self._unreadable: Unreadable | None = None
        # For each kind of doubt, how often it arose, and its first line and message.
        self._doubts: dict[str, tuple[int, int, str]] = {}

    def arrivals(self) -> Iterator[Placed]:
        for _, line, fields in in_order(self._groups()):
            yield line, fields
        if self._unreadable:
            raise self._unreadable

    def _rows(self) -> Iterator[tuple[_LongRow, int]]:
        table, places = self._table, self._places
        id_column, pool_column = self._own["id"], self._own.get("pool")
        others = {name: at for name, at in self._own.items() if name not in ("id", "pool")}
        id = alike = pool = ""
        timed = _timed(others)
        try:
            for entry in table.entries(
                [places[1], *self._costs.values()], self._known.users, list(timed.values())
            ):
                cells = entry.cells
                # A blank id continues the arrival above, as merged cells are saved.
                if cells[id_column]:
                    id = str(cells[id_column])
                    alike = folded(id)
                    pool = pool if pool_column is None else str(cells[pool_column]) or pool
                fields = _own_fields(table, entry, others, timed) if others else None
                try:
                    offer: Offer | Rejected | None = offer_in(
                        table, entry, *places, self._known.takes_topics
                    )
                    if self._costs and offer and (costs := costs_in(entry, self._costs)):
                        fields = {**(fields or {}), "costs": costs}
                except ValueError as error:
                    reason = "malformed" if entry.fault else "invalid_offer"
                    offer = Rejected(reason, str(error), id or None)
                key = alike if table.layout.ignore_case else id
                size = (700 if others or self._costs else 400) + sum(map(len, cells))
                if key != id:
                    fields = {**(fields or {}), "id": id}
                yield (alike, pool, key, entry.line, fields, offer), size
        except Unreadable as error:
            self._unreadable = error
            table.file.doubt(0, "any arrival may lack offers from the rows that were not read")

    def _groups(self) -> Iterator[tuple[tuple[int, int, Fields | Rejected], int]]:
        previous = ("", "", "")
        for key, group in groupby(in_order(self._rows()), itemgetter(0, 1, 2)):
            first_line, line, fields, count = self._arrival(group)
            if key[:2] == previous[:2] and key[2]:
                twins = f"the ids {differ_in_case(previous[2], key[2])}"
                self._note("case", first_line, f"{twins}; --ignore-case makes them one arrival")
            previous = key
            yield (first_line, line, fields), 800 + 150 * count
        for count, line, message in self._doubts.values():
            in_all = f" ({count:,} such in all)" if count > 1 else ""
            self._table.file.doubt(line, message + in_all)

    def _arrival(self, rows: Iterator[_LongRow]) -> tuple[int, int, Fields | Rejected, int]:
        """Join one id's rows into an arrival.

        Gives its first line, the line to report, its fields or its first fault, and its count of
        rows.
        """
        offers: dict[str, Any] = {}
        fields: Fields = {}
        fault: tuple[int, Rejected] | None = None
        first_line = count = 0
        for _, pool, id, line, own, offer in rows:
            count += 1
            if not first_line:
                first_line = line
                fields = {"id": (own or {}).get("id", id) or None, "pool": pool or None}
            try:
                if isinstance(offer, Rejected):
                    fault = fault or (line, offer)
                elif offer and not add_offer(offers, offer):
                    again = f"the row repeats the offer of {quote(id)} to {quote(offer[0])}"
                    advice = "give each copy of an arrival its own id, or delete the row"
                    self._note("repeat", line, f"{again}, and counts once; {advice}")
                for name, value in own.items() if own else ():
                    if name == "costs" and isinstance(offer, tuple):
                        add_costs(fields.setdefault(name, {}), offer[0], value)
                    elif name != "id" and fields.setdefault(name, value) != value:
                        raise ValueError(f"an earlier row gives this arrival another `{name}`")
            except ValueError as error:
                fault = fault or (line, Rejected("invalid_offer", str(error), id or None))
        if fault:
            return first_line, fault[0], fault[1], 1
        fields["offers"] = offers
        return first_line, first_line, fields, count

    def _note(self, kind: str, line: int, message: str) -> None:
        count, first_line, first_message = self._doubts.get(kind, (0, line, message))
        self._doubts[kind] = count + 1, *min((first_line, first_message), (line, message))
