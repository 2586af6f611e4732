"""An export's `start` under another configuration, with what control messages had done kept."""

from msgspec.structs import replace

from allocator.messages.control import Start, first_start
from allocator.messages.definition import Definition
from allocator.messages.quotas import Quota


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
    quotas = {
        name: x for name, x in (definition.quotas | by_message.quotas).items() if x != Quota()
    }
    costs = {
        kind: x for kind, x in (definition.costs | by_message.costs).items() if kind in catalog
    }

    def holds_a_slot(arrival: str, user: str) -> bool:
        held = [quotas.get(name) for name in recorded.slot_charges.get(arrival, {}).get(user, ())]
        return users[user].concurrency is not None or any(x and x.renews == "release" for x in held)

    slots = {
        arrival: [user for user in each if user in users and holds_a_slot(arrival, user)]
        for arrival, each in recorded.open_slots.items()
    }
    return replace(
        first_start(Definition(users, catalog, definition.options, quotas, costs)),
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
        quota_use=recorded.quota_use,
        slot_charges=recorded.slot_charges,
        learnt=recorded.learnt,
    )
