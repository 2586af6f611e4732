"""The cards about work that is held and released: who waits, and who is busy."""

import heapq
from collections.abc import Callable
from itertools import islice

from adapters import wording
from adapters.report.markup import Column, Html, card, meter, paragraphs, table
from allocator.engine.listing import oldest_wait_seconds, waiting_after
from allocator.engine.state import PoolState
from allocator.figures import counted
from allocator.roster import User

_MOST_ROWS = 10
# So many of the oldest slots are searched for each listed user's own oldest.
_MOST_SEARCHED = 10_000
_WAITING = Column("id"), Column("kind"), Column("priority", "number"), Column("waited", "number")
_BUSY = Column("user"), Column("is"), Column("open", "number"), Column("oldest", "number")


def line_figures(pool: PoolState, now: int) -> list[tuple[str, str]]:
    """For the first card: how many wait and for how long, and how many users are full."""
    dispatch, found = pool.dispatch, []
    if dispatch.has_line:
        found.append((f"{len(dispatch.waiting.by_id):,}", "waiting"))
    if dispatch.waiting.by_id:
        found.append((wording.duration(oldest_wait_seconds(dispatch, now)), "oldest wait"))
    if staff := [user for user in _staff(pool) if user.is_present()]:
        full = sum(_state_of(user, pool) == "full" for user in staff)
        found.append((f"{full:,}", f"of {counted(len(staff), 'user')} full"))
    return found


def waiting(pool: PoolState, now: int, link: Callable[[str], str] = str) -> Html | None:
    """The head of the line. `link` may make more of an id."""
    tickets, rows = pool.dispatch.waiting.by_id, []
    for _, each in waiting_after(pool, None, _MOST_ROWS):
        ticket = tickets[each.id]
        waited = wording.duration((max(now, pool.dispatch.now) - ticket.since) / 1000)
        rows.append([link(each.id), ticket.arrival.kind or "-", f"{each.priority:g}", waited])
    if not rows:
        return None
    more = f"{len(tickets) - len(rows):,} more wait behind these."
    rest = paragraphs(more) if len(tickets) > len(rows) else None
    return card("Who waits, next first", table(_WAITING, rows), rest)


def busy(pool: PoolState, now: int, period: str) -> Html | None:
    """The users who hold the most work, and how many holds have run out in the `period`."""
    staff, ledger = _staff(pool), pool.rulebook.ledger
    if not staff:
        return None
    since: dict[str, int] = {}
    for id, ticket in islice(pool.dispatch.held.by_id.items(), _MOST_SEARCHED):
        for name in ledger.holders(id):
            since[name] = min(ticket.entered, since.get(name, ticket.entered))
    now, rows = max(now, pool.dispatch.now), []
    for user in heapq.nlargest(_MOST_ROWS, staff, key=lambda user: ledger.held_by(user.name)):
        held, most = ledger.held_by(user.name), user.valuation.concurrency
        slots = wording.out_of(held, most)
        age = wording.duration((now - since[user.name]) / 1000) if user.name in since else "-"
        rows.append(
            [user.name, _state_of(user, pool), meter(held / most, slots) if most else slots, age]
        )
    more = f"These hold the most, of {len(staff):,}." if len(staff) > len(rows) else ""
    ended = pool.dispatch.holds_ended
    lost = (
        f"The hold on {counted(ended, 'arrival')} ran out with no release {period}."
        if ended
        else ""
    )
    return card("Who is busy", table(_BUSY, rows), paragraphs(f"{more} {lost}".strip()))


def _staff(pool: PoolState) -> list[User]:
    """The users who hold a slot, or who have a concurrency and have not left for good."""
    ledger = pool.rulebook.ledger
    if not (ledger.slot_count or pool.roster.sets("concurrency") or pool.dispatch.has_line):
        return []
    return [
        user
        for user in pool.roster.users.values()
        if ledger.held_by(user.name)
        or (user.valuation.concurrency is not None and (user.is_paused or not user.is_retired))
    ]


def _state_of(user: User, pool: PoolState) -> str:
    held, most = pool.rulebook.ledger.held_by(user.name), user.valuation.concurrency
    if not user.is_present():
        return wording.absence(user)
    return "full" if most is not None and held >= most else "working" if held else "free"
