"""Who waits and which slots are open, in order and in pages. Nothing here changes the pool.

A page starts after a key and not at a position, so that what leaves meanwhile shifts nothing.
"""

import heapq
from typing import TypeAlias

from allocator.engine.dispatch import Dispatch
from allocator.engine.state import PoolState
from allocator.messages.views import OpenSlot, WaitingArrival
from allocator.times import rfc_3339

# The priority negated, the work's turn, and the id.
WaitingKey: TypeAlias = tuple[float, int, str]
# When the slot was won or -1, the id, and the user.
SlotKey: TypeAlias = tuple[int, str, str]


def waiting_after(
    pool: PoolState, after: WaitingKey | None, count: int
) -> list[tuple[WaitingKey, WaitingArrival]]:
    """The next arrivals in the order of the line, each after its key."""
    tickets = pool.dispatch.waiting.by_id
    keys = [(each.rank[0], each.turn, id) for id, each in tickets.items()]
    page: list[tuple[WaitingKey, WaitingArrival]] = []
    for key in heapq.nsmallest(count, [x for x in keys if after is None or x > after]):
        ticket = tickets[key[2]]
        priority = ticket.arrival.priority or 0
        assert not isinstance(priority, str)
        page.append((key, WaitingArrival(ticket.id, priority, rfc_3339(ticket.since))))
    return page


def slots_after(
    pool: PoolState, only: str | None, after: SlotKey | None, count: int
) -> list[tuple[SlotKey, OpenSlot]]:
    """The next open slots, of one user or of all, oldest first and each after its key."""
    held, keys = pool.dispatch.held.by_id, list[SlotKey]()
    for id, slots in pool.rulebook.ledger.slots.items():
        for slot in slots:
            if only is None or slot.user == only:
                ticket = held.get(id)
                keys.append((-1 if ticket is None else ticket.entered, id, slot.user))
    first = heapq.nsmallest(count, [x for x in keys if after is None or x > after])
    return [(x, OpenSlot(x[1], x[2], None if x[0] < 0 else rfc_3339(x[0]))) for x in first]


def oldest_wait_seconds(dispatch: Dispatch, later: int = 0) -> float:
    """How long the oldest arrival in the line has waited, by now or by a later time; or 0."""
    now = max(dispatch.now, later)
    return (now - min([x.since for x in dispatch.waiting.by_id.values()], default=now)) / 1000
