"""What `release` and `decline` check and do. Each takes any id that the work has had."""

from msgspec.structs import replace

from allocator.engine.admission import check_room_to_wait
from allocator.engine.serving import Serving
from allocator.engine.state import PoolState
from allocator.engine.tickets import Ticket
from allocator.errors import Rejected, quote
from allocator.messages.control import Decline, Release


def check_release(command: Release, pool: PoolState) -> None:
    """This counts as a limit, because it depends on how many ids the pool remembers."""
    id, only = command.arrival, command.user
    is_open = pool.dispatch.has_work_of(id)
    if is_open and only is None:
        return
    holders = [user.order for _, user in pool.dispatch.holders_of(id)]
    winners = [*pool.recent.winners(id), *holders]
    if not winners and not is_open:
        is_known = pool.recent.find(id) is not None
        problem = "went to nobody" if is_known else "is not among the arrivals remembered"
        raise Rejected("not_won", f"{quote(id)} {problem}, so there is nothing to release")
    if only is not None and pool.roster.known(only).order not in winners:
        raise Rejected("not_won", f"{quote(only)} did not win {quote(id)}")


def release(command: Release, pool: PoolState) -> str:
    """Free the work's slots and cancel what of it waits, and say which was done."""
    id, only, dispatch = command.arrival, command.user, pool.dispatch
    dispatch.free(id, only)
    news = "holds no slot now" if only is None else f"holds no slot of {quote(only)} now"
    for ticket in dispatch.tickets_of(id):
        if ticket.id not in dispatch.waiting.by_id:
            dispatch.free(ticket.id, only)
        elif only is None:
            dispatch.cancel(ticket)
            news = "was waiting, and is cancelled"
    return f"{quote(id)} {news}"


def check_decline(command: Decline, pool: PoolState) -> None:
    """The command's id becomes an arrival's, so it must be new, and the line must have room."""
    ticket, _ = _declined(command, pool)
    if pool.knows(command.id):
        problem = f"id {quote(command.id)} is an arrival's, and a decline needs a new one"
        raise Rejected("conflict", problem)
    if pool.dispatch.may_wait(ticket.arrival):
        check_room_to_wait(pool.dispatch, pool.roster)


def decline(command: Decline, pool: PoolState) -> str:
    """Free one slot, and put its work into the line, where `serving` finds it."""
    (old, user), dispatch = _declined(command, pool), pool.dispatch
    winners = None if pool.epoch.winners is None else 1
    new = dispatch.new_ticket(replace(old.arrival, id=command.id, winners=winners), old)
    # With several winners, nobody is to get a second place for the same work.
    first_id = new.earlier_ids[0]
    holders = [holder.name for _, holder in dispatch.holders_of(first_id)]
    decliners = [name for each in dispatch.tickets_of(first_id) for name in each.excluded]
    new.excluded = tuple(sorted({*holders, *decliners}))
    serving = Serving(pool.epoch, dispatch)
    dispatch.join(new, not serving.would_wait(new.arrival, serving.bidding(new).bids, new.excluded))
    dispatch.line.wake(dispatch.line.offers_of(new))
    dispatch.free(old.id, user)
    return f"{quote(user)} has declined {quote(command.arrival)}, which is now {quote(new.id)}"


def _declined(command: Decline, pool: PoolState) -> tuple[Ticket, str]:
    """The ticket and the user that a decline is about. Raises `Rejected` if there are none."""
    id, only, dispatch = command.arrival, command.user, pool.dispatch
    if not dispatch.is_timed:
        raise Rejected("not_timed", "only a timed pool keeps what it could put back; set `timed`")
    found = [(won, x.name) for won, x in dispatch.holders_of(id) if only in (None, x.name)]
    if not found:
        whose = "" if only is None else f" of {quote(only)}"
        problem = "still waits" if id in dispatch.waiting.by_id else f"holds no slot{whose}"
        raise Rejected("not_held", f"{quote(id)} {problem}, so there is nothing to decline")
    if len({name for _, name in found}) > 1:
        raise Rejected("malformed", f"{quote(id)} has several winners; name one with `user`")
    won, name = min(found)
    ticket = dispatch.held.by_id[won]
    if ticket.arrival.offers is None and ticket.arrival.kind is None:
        problem = "was won before the pool kept time, so its offers were not kept; release it"
        raise Rejected("not_timed", f"{quote(id)} {problem}")
    return ticket, name
