"""The order of the waiting line: it finds the first ticket that some user can take.

It never walks the line. Tickets with the same offers form a group, and each user has a heap of the
groups that offer them something. Only the users who were woken, because something changed for them,
are asked. The answer depends on the tickets and the users alone, and never on the state of these
heaps, so nothing here is stored.
"""

import heapq
from collections.abc import Callable, Iterable
from typing import Final, Literal, TypeAlias, final

import msgspec
from mypy_extensions import mypyc_attr

from allocator.engine.bidders import standing_offers
from allocator.engine.tickets import SPARE_ENTRIES, Rank, Ticket
from allocator.engine.unfitting import Unfitting
from allocator.messages.quotas import QuotaKey
from allocator.names import canonical
from allocator.quotas.accounts import Charge
from allocator.roster import Roster
from allocator.valuations.base import Offer, Offers
from allocator.valuations.specs import Linear

# `busy` holds for every ticket until the user is woken. `passes` holds for this ticket's offer,
# until the user's terms change: gains only fall, so an offer that is worthless stays so.
# A charge is one that does not fit, which holds until its account has more room.
Verdict: TypeAlias = Literal["takes", "busy", "passes"] | Charge
Judge: TypeAlias = Callable[[Ticket, str, Offer], Verdict]
Room: TypeAlias = Callable[[QuotaKey], float]

_BEFORE_ALL: Final[Rank] = (float("-inf"), 0, 0)
_pack: Final = msgspec.msgpack.Encoder(order="deterministic").encode


@final
@mypyc_attr(acyclic=True)
class _Group:
    """Tickets that make the same offers to the same users, at the same costs."""

    def __init__(self, key: bytes, kind: str | None, offers: Offers) -> None:
        self.key: Final = key
        self.kind: Final = None if kind is None else canonical(kind)
        self.offers = offers
        # The first is always one that still waits.
        self.heap: Final[list[tuple[Rank, Ticket]]] = []
        # Only the users' entries that have this number count.
        self.listing = 0


# In a user's heap. The rank may be out of date, but is never after that of the group's first.
_Entry: TypeAlias = tuple[Rank, int, _Group]


@final
class Line:
    """An index of the waiting tickets, by the users who have an offer."""

    def __init__(self, roster: Roster) -> None:
        self._roster: Final = roster
        self._groups: dict[bytes, _Group] = {}
        self._group_of: dict[Ticket, _Group] = {}
        self._offered: dict[str, list[_Entry]] = {}
        self._passed: dict[str, list[_Entry]] = {}
        # By user and account, what does not fit; the same users by account; and for each user,
        # the accounts that have gained room since they were last found to fit nothing.
        self._unfitting: dict[str, dict[QuotaKey, Unfitting]] = {}
        self._short_of: dict[QuotaKey, set[str]] = {}
        self._freed: dict[str, set[QuotaKey]] = {}
        self._woken: set[str] = set()
        # A heap of the users who may take something, each with a rank that is not after its own.
        self._ready: list[tuple[Rank, str]] = []
        self._listings = self._outdated = 0

    def add(self, ticket: Ticket) -> None:
        """Add a ticket. Nobody can take it yet, as a new arrival has just been offered to all."""
        arrival = ticket.arrival
        key: bytes = _pack((arrival.kind, arrival.offers, ticket.excluded, arrival.costs))
        group = self._groups.get(key)
        if group is None:
            group = self._groups[key] = _Group(key, arrival.kind, self.offers_of(ticket))
        self._group_of[ticket] = group
        heapq.heappush(group.heap, (ticket.rank, ticket))
        if group.heap[0][1] is ticket:
            self._list(group)

    def remove(self, ticket: Ticket) -> None:
        group = self._group_of.pop(ticket)
        while group.heap and group.heap[0][1] not in self._group_of:
            heapq.heappop(group.heap)
        if not group.heap:
            group.listing = 0
            del self._groups[group.key]
        self._outdated += 1
        self._rebuild_if_wasteful()

    def offers_of(self, ticket: Ticket) -> Offers:
        """The ticket's offers by today's catalog, with those to users who are paused or gone."""
        offers = standing_offers(self._roster, ticket.arrival)
        return {name: x for name, x in offers.items() if x and name not in ticket.excluded}

    def wake(self, names: Iterable[str]) -> None:
        """Ask these users again, as they may have room now."""
        if self._groups:
            self._woken.update(names)

    def follow_user(self, name: str) -> None:
        """Ask a user whose terms have changed about every ticket again."""
        for entry in self._passed.pop(name, []):
            heapq.heappush(self._offered[name], entry)
        self._freed.pop(name, None)
        for key, unfitting in self._unfitting.pop(name, {}).items():
            self._short_of[key].remove(name)
            for entry in unfitting.entries():
                heapq.heappush(self._offered[name], entry)
        self.wake([name])

    def follow_account(self, key: QuotaKey) -> None:
        """Ask again the users for whom an account had too little room."""
        for name in list(self._short_of.get(key, ())):
            if key in self._unfitting.get(name, {}):
                self._freed.setdefault(name, set()).add(key)
                self.wake([name])
            else:
                self._short_of[key].remove(name)
                self.follow_user(name)

    def follow_all_users(self) -> None:
        for name in self._offered:
            self.follow_user(name)

    def follow_kind(self, kind: str) -> None:
        """Take up an edit of the catalog."""
        for group in self._groups.values():
            if group.kind == kind:
                group.offers = self.offers_of(group.heap[0][1])
                self._list(group)
                self.wake(group.offers)
        self._rebuild_if_wasteful()

    def first_taken(self, judge: Judge, room: Room) -> tuple[Ticket, str] | None:
        """The first ticket that some user takes, with one such user."""
        if self._woken:
            self._woken.update([name for _, name in self._ready])
            self._ready = [(_BEFORE_ALL, name) for name in sorted(self._woken)]
            self._woken.clear()
        ready = self._ready
        while ready:
            rank, name = ready[0]
            ticket = self._first_for(name, judge, room)
            if ticket is None:
                heapq.heappop(ready)
            elif ticket.rank == rank or len(ready) == 1:
                return ticket, name
            else:
                heapq.heapreplace(ready, (ticket.rank, name))
        return None

    def pass_over(self, name: str) -> None:
        """Set aside the user's first group, until their terms change."""
        self._passed.setdefault(name, []).append(heapq.heappop(self._offered[name]))

    def _first_for(self, name: str, judge: Judge, room: Room) -> Ticket | None:
        heap = self._offered.get(name, [])
        while True:
            if name in self._freed:
                self._take_back(name, room)
            if not heap:
                return None
            rank, listing, group = heap[0]
            if listing != group.listing:
                heapq.heappop(heap)
            elif rank != group.heap[0][0]:
                heapq.heapreplace(heap, (group.heap[0][0], listing, group))
            else:
                ticket = group.heap[0][1]
                verdict = judge(ticket, name, group.offers[name])
                if isinstance(verdict, Charge):
                    self._set_aside(name, verdict)
                elif verdict == "passes":
                    self.pass_over(name)
                else:
                    return ticket if verdict == "takes" else None

    def _set_aside(self, name: str, charge: Charge) -> None:
        key, user = charge.account.key, self._roster.users.get(name)
        self._short_of.setdefault(key, set()).add(name)
        is_linear = user is not None and isinstance(user.valuation, Linear)
        if charge.account.terms.is_by_spend and not is_linear:
            # The charge is a gain, which may have fallen by the time that there is more room.
            self.pass_over(name)
            return
        by_account = self._unfitting.setdefault(name, {})
        if key not in by_account:
            by_account[key] = Unfitting()
        by_account[key].add(heapq.heappop(self._offered[name]), charge.amount)

    def _take_back(self, name: str, room: Room) -> None:
        """Return to the user's heap whatever now fits and would come first in it."""
        heap, freed = self._offered[name], self._freed[name]
        for key in list(freed):
            unfitting = self._unfitting[name][key]
            entry = unfitting.first_within(room(key))
            if entry is None:
                freed.remove(key)
            elif not heap or entry[0] <= heap[0][0]:
                unfitting.remove(entry)
                heapq.heappush(heap, entry)
        if not freed:
            del self._freed[name]

    def _list(self, group: _Group) -> None:
        """Enter the group with each of its users, in place of any earlier entries."""
        if group.listing:
            self._outdated += 1
        self._listings += 1
        group.listing = self._listings
        entry = group.heap[0][0], group.listing, group
        for name in group.offers:
            heapq.heappush(self._offered.setdefault(name, []), entry)
        if self._roster.quotas.by_name:
            # Only by asking its users does the line learn which accounts it waits for.
            self.wake(group.offers)

    def _rebuild_if_wasteful(self) -> None:
        if self._outdated > len(self._group_of) + SPARE_ENTRIES:
            self._offered, self._passed = {}, {}
            self._unfitting, self._short_of, self._freed = {}, {}, {}
            for group in self._groups.values():
                group.heap[:] = sorted([x for x in group.heap if x[1] in self._group_of])
                self._list(group)
            self._outdated = 0
