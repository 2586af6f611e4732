"""An export's `start` under another configuration, with what control messages had done kept."""

from msgspec.structs import replace

from allocator.messages.control import Start, first_start
from allocator.messages.definition import Definition


def reconfigured(recorded: Start, definition: Definition) -> Start:
    """The pool as it would stand at that start, had the whole log run under this definition."""
    by_message = recorded.by_message or Definition()
    users, default = definition.users | by_message.users, definition.options.default
    holders = [user for each in recorded.open_slots.values() for user in each]
    admitted: list[str] = []
    if default is not None:
        known = dict.fromkeys([*recorded.admitted, *recorded.paused, *holders])
        admitted = [user for user in known if user not in users]
        users |= dict.fromkeys(admitted, default)
    catalog = dict(definition.catalog)
    for kind, changes in by_message.catalog.items():
        offers = catalog.pop(kind, {}) | changes
        if any(offers.values()):
            catalog[kind] = {user: offer for user, offer in offers.items() if offer}
    paused = [user for user in recorded.paused if user in users]
    slots = {
        arrival: [user for user in each if user in users and users[user].concurrency is not None]
        for arrival, each in recorded.open_slots.items()
    }
    return replace(
        first_start(Definition(users, catalog, definition.options)),
        epoch=recorded.epoch,
        seq=recorded.seq,
        last_count=recorded.last_count,
        admitted=admitted,
        retired=paused,
        paused=paused,
        open_slots=slots,
        rules={key: state for key, state in recorded.rules.items() if key == "ties"},
        time=recorded.time,
        waiting=recorded.waiting,
        held=recorded.held,
    )
