"""A pool's time, and all that depends on it: who waits, who holds a slot, and until when.

Like the roster, it outlasts epochs. It decides nothing; `serving` does that.
"""

from typing import Final, final

from msgspec.structs import replace

from allocator.engine.line import Line
from allocator.engine.tickets import Ticket, Timers, restored, span_within
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Start
from allocator.quotas.ledger import Ledger
from allocator.roster import Roster, User
from allocator.times import NEVER, span_of

# When a ticket is due that must get its decision before anything else happens.
_AT_ONCE: Final = -1


@final
class Dispatch:
    """The tickets of one pool. A pool that was never timed has none, and its time stays at 0."""

    def __init__(self, roster: Roster, ledger: Ledger, start: Start) -> None:
        self._roster, self._ledger = roster, ledger
        self.now: int = start.time
        self.waiting: Final = Timers()
        self.held: Final = Timers()
        self.line: Final = Line(roster)
        # How many holds have run out since this object was made.
        self.holds_ended = 0
        # By an id that was declined, the tickets that now stand for its work.
        self._successors: dict[str, list[Ticket]] = {}
        self._numbered: int = max([each.turn for each in start.waiting + start.held], default=0)
        # No timer is set until `follow_options`.
        self.is_timed, self._wait, self._hold = False, NEVER, NEVER
        for stored in start.waiting:
            self.join(restored(stored, self._next_number()))
        for stored in start.held:
            if (ticket := restored(stored, self._next_number())).id in ledger.slots:
                self._start_hold(ticket)
        self.follow_options()

    def restate(self, start: Start) -> Start:
        """`start` with the time and the tickets as they stand."""
        waiting = [ticket.stored() for ticket in self.waiting.by_id.values()]
        held = [ticket.stored() for ticket in self.held.by_id.values()]
        return replace(start, time=self.now, waiting=waiting, held=held)

    def follow_options(self) -> None:
        """Take up the pool's `wait` and `hold`, which also bind what waits or is held already."""
        options = self._roster.options
        self.is_timed = self._roster.is_timed()
        self._wait = 0 if options.wait is None else span_of(options.wait)
        self._hold = NEVER if options.hold is None else span_of(options.hold)
        self._reset_timers()
        for id in self._ledger.slots if self.is_timed else {}:
            if id not in self.held.by_id:  # It was won before the pool kept time.
                self._start_hold(self.new_ticket(Arrival(id)))
        self.line.follow_all_users()

    def follow_timing(self) -> None:
        """Begin or cease to keep time, if a user's or a quota's dates have come or gone."""
        if self.is_timed != self._roster.is_timed():
            self.follow_options()

    def set_clock(self, moment: int) -> None:
        """Move the time ahead although none has passed, so that every age and timer stays."""
        step = max(0, moment - self.now)
        self.now += step
        for ticket in [*self.waiting.by_id.values(), *self.held.by_id.values()]:
            ticket.since += step
            ticket.entered += step
        self._reset_timers()

    @property
    def has_line(self) -> bool:
        """Whether the pool lets arrivals wait."""
        return self._wait > 0

    def next_due(self) -> int:
        """When the next timer fires, or a user's dates let them take what waits."""
        due = min(self.waiting.next_due(), self.held.next_due())
        if not self.waiting.by_id:
            return due
        return min(due, self._roster.next_turn(), self._roster.default_start())

    def has_work_of(self, id: str) -> bool:
        """Whether work that has, or once had, this id waits or holds a slot."""
        return id in self._ledger.slots or id in self.waiting.by_id or id in self._successors

    def tickets_of(self, id: str) -> list[Ticket]:
        """The ticket with this id, if there is one, and those that have replaced it."""
        own = self.waiting.by_id.get(id) or self.held.by_id.get(id)
        return ([] if own is None else [own]) + self._successors.get(id, [])

    def holders_of(self, id: str) -> list[tuple[str, User]]:
        """Who holds a slot for the work with this id, each after the id that they won."""
        ids = [id, *[ticket.id for ticket in self._successors.get(id, [])]]
        users = self._roster.users
        return [(each, users[name]) for each in ids for name in self._ledger.holders(each)]

    def may_wait(self, arrival: Arrival) -> bool:
        """Whether the pool and the arrival itself allow it any time in the line."""
        return span_within(arrival.wait, self._wait) > 0

    def new_ticket(self, arrival: Arrival, replaced: Ticket | None = None) -> Ticket:
        """A ticket for work that arrives now, or that has the turn and the age of another."""
        number = self._next_number()
        if replaced is None:
            return Ticket(arrival, number, number, self.now)
        ticket = Ticket(arrival, number, replaced.turn, replaced.since)
        ticket.entered, ticket.earlier_ids = self.now, (*replaced.earlier_ids, replaced.id)
        return ticket

    def join(self, ticket: Ticket, at_once: bool = False) -> None:
        """Put a ticket into the line. With `at_once`, it is decided before any other."""
        self.waiting.set(ticket, _AT_ONCE if at_once else self._end_of_wait(ticket))
        self.line.add(ticket)
        self._link(ticket)

    def follow_decision(self, arrival: Arrival, waited: Ticket | None) -> None:
        """Take a decided arrival out of the line if it waited, and start the hold on its slots."""
        if waited is not None:
            self.waiting.remove(waited)
            self.line.remove(waited)
            self._unlink(waited)
            waited.entered = self.now
        if arrival.id in self._ledger.slots:
            self._start_hold(waited or self.new_ticket(arrival))
            self.end_holds()

    def cancel(self, ticket: Ticket) -> None:
        ticket.is_cancelled = True
        self.waiting.set(ticket, _AT_ONCE)

    def free(self, id: str, only: str | None) -> None:
        """Free the slots that were won under this id, or with `only`, that user's alone."""
        freed = self._ledger.release(id, only)
        for slot in freed if self.waiting.by_id else []:
            self.line.wake([slot.user])
            for use, _ in slot.held:
                self.line.follow_account(
                    (use.terms.name, None if use.terms.is_shared else slot.user)
                )
        ticket = self.held.by_id.get(id)
        if ticket is not None and id not in self._ledger.slots:
            self.held.remove(ticket)
            self._unlink(ticket)

    def end_holds(self) -> None:
        """Free every slot whose hold has run out. This decides nothing, so recovery does it too."""
        while (ticket := self.held.first_due(self.now)) is not None:
            self.holds_ended += 1
            self.free(ticket.id, None)

    def _start_hold(self, ticket: Ticket) -> None:
        self.held.set(ticket, self._end_of_hold(ticket))
        self._link(ticket)

    def _end_of_wait(self, ticket: Ticket) -> int:
        if ticket.is_cancelled:
            return _AT_ONCE
        # Declined work may be older than its wait, and then has this one moment to find a user.
        return max(ticket.since + span_within(ticket.arrival.wait, self._wait), ticket.entered)

    def _end_of_hold(self, ticket: Ticket) -> int:
        hold = span_within(ticket.arrival.hold, self._hold) if self.is_timed else NEVER
        return ticket.entered + hold

    def _reset_timers(self) -> None:
        self.waiting.clear_times()
        self.held.clear_times()
        for ticket in self.waiting.by_id.values():
            self.waiting.set(ticket, self._end_of_wait(ticket))
        for ticket in self.held.by_id.values():
            self.held.set(ticket, self._end_of_hold(ticket))

    def _next_number(self) -> int:
        self._numbered += 1
        return self._numbered

    def _link(self, ticket: Ticket) -> None:
        for id in ticket.earlier_ids:
            self._successors.setdefault(id, []).append(ticket)

    def _unlink(self, ticket: Ticket) -> None:
        for id in ticket.earlier_ids:
            self._successors[id].remove(ticket)
            if not self._successors[id]:
                del self._successors[id]
