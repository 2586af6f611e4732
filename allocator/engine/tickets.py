"""What a timed pool keeps of an arrival while it waits or holds a slot, and the timer on it."""

import heapq
from typing import Final, TypeAlias, final

import msgspec
from mypy_extensions import mypyc_attr

from allocator.errors import Rejected, quote
from allocator.messages.arrivals import Arrival
from allocator.messages.control import StoredTicket
from allocator.messages.costs import checked_costs
from allocator.times import NEVER, span_of

# A place in the line, lowest first: the priority negated, the work's turn, and the ticket's number.
Rank: TypeAlias = tuple[float, int, int]

# A heap keeps entries that no longer count, and is rebuilt once they outnumber the rest by this.
SPARE_ENTRIES: Final = 256

_encode: Final = msgspec.json.Encoder().encode
_decode: Final = msgspec.json.Decoder(Arrival).decode


@final
@mypyc_attr(acyclic=True)
class Ticket:
    """One arrival in a timed pool. A `decline` makes a new ticket for the same work."""

    def __init__(self, arrival: Arrival, number: int, turn: int, since: int) -> None:
        self.arrival: Final = arrival
        self.id: Final[str] = arrival.id
        # No two of a pool's tickets share a number. `turn` is that of the work's first ticket.
        self.turn: Final = turn
        self.rank: Final[Rank] = (-float(arrival.priority or 0), turn, number)
        # When the work first arrived, and when this ticket joined the line or took its slots.
        self.since = self.entered = since
        # The ids that the work had before, oldest first, and the users who may not get it.
        self.earlier_ids: tuple[str, ...] = ()
        self.excluded: tuple[str, ...] = ()
        self.is_cancelled = False

    def stored(self) -> StoredTicket:
        """The ticket as plain data."""
        return StoredTicket(
            _encode(self.arrival).decode(),
            self.since,
            self.entered,
            self.turn,
            self.earlier_ids,
            self.excluded,
            self.is_cancelled,
        )


def restored(stored: StoredTicket, number: int) -> Ticket:
    """The ticket that `Ticket.stored` described, under a new number."""
    arrival: Arrival = _decode(stored.arrival)
    check_terms(arrival)
    if arrival.costs is not None:
        arrival.costs = checked_costs(arrival.costs)
    ticket = Ticket(arrival, number, stored.turn, stored.since)
    ticket.entered, ticket.is_cancelled = stored.entered, stored.is_cancelled
    ticket.earlier_ids, ticket.excluded = stored.earlier_ids, stored.excluded
    return ticket


def check_terms(arrival: Arrival) -> None:
    """Raise `Rejected` unless an arrival's `priority`, `wait` and `hold` are valid."""
    if isinstance(arrival.priority, str):
        problem = f"`priority` must be a number of at most 15 digits, not {quote(arrival.priority)}"
        raise Rejected("malformed", problem)
    for key, seconds in ("wait", arrival.wait), ("hold", arrival.hold):
        if seconds is not None and (isinstance(seconds, str) or seconds < 0):
            problem = f"`{key}` must be a number of seconds from 0 up, not {quote(seconds)}"
            raise Rejected("malformed", problem)


def span_within(own: str | float | None, most: int) -> int:
    """The milliseconds of an arrival's own `wait` or `hold`, up to those of the pool's."""
    return most if own is None else min(span_of(own), most)


@final
class Timers:
    """Tickets by id, each with the moment at which it is due. Equal ones fire by rank."""

    def __init__(self) -> None:
        self.by_id: Final[dict[str, Ticket]] = {}
        self._heap: list[tuple[int, Rank, Ticket]] = []

    def set(self, ticket: Ticket, due: int) -> None:
        """Add a ticket, or make one due sooner."""
        self.by_id[ticket.id] = ticket
        if due < NEVER:
            heapq.heappush(self._heap, (due, ticket.rank, ticket))

    def remove(self, ticket: Ticket) -> None:
        del self.by_id[ticket.id]
        if len(self._heap) > 2 * len(self.by_id) + SPARE_ENTRIES:
            self._heap = sorted([entry for entry in self._heap if self._has(entry[2])])

    def clear_times(self) -> None:
        """Leave every ticket with no timer, until `set` gives it one again."""
        self._heap = []

    def next_due(self) -> int:
        """When the first timer fires, which is `NEVER` if there is none."""
        heap = self._heap
        while heap and not self._has(heap[0][2]):
            heapq.heappop(heap)
        return heap[0][0] if heap else NEVER

    def first_due(self, moment: int) -> Ticket | None:
        """The ticket whose timer fires first, if it does by that moment."""
        return self._heap[0][2] if self.next_due() <= moment else None

    def _has(self, ticket: Ticket) -> bool:
        return self.by_id.get(ticket.id) is ticket
