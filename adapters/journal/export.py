"""A journal as a log that replays to the same decisions, or as those decisions."""

import sys
from collections.abc import AsyncIterator, Iterable
from itertools import takewhile
from typing import Literal, TypeAlias

from msgspec.structs import replace

from adapters.factories import encode_json
from adapters.files.output import as_read_back
from adapters.journal.entries import (
    Commanded,
    Decided,
    Ended,
    Entry,
    Settled,
    Step,
    decode_block,
    from_checkpoint,
)
from adapters.journal.protocol import Journal, scan
from adapters.journal.reading import decisions_after, find_final, follow_to_start
from allocator.messages.control import NewEpoch, Start
from allocator.messages.definition import Definition
from allocator.messages.quotas import Costs, Quota
from allocator.valuations.base import Offers
from allocator.valuations.specs import AnyValuation, Custom

What: TypeAlias = Literal["log", "decisions", "epochs"]


async def export(journal: Journal, pool: str, what: What) -> AsyncIterator[bytes]:
    """The whole journal as JSON Lines, up to the last block committed when the export starts."""
    first, last = await journal.span()
    if last < first:
        return
    # After pruning, the first block may begin with the end of a dropped epoch.
    checkpoint, entries = from_checkpoint(await anext(scan(journal, first, first)))
    epochs = range(checkpoint.start.epoch, sys.maxsize)
    yield _start_line(checkpoint.start, checkpoint.declared, pool, what)
    yield _lines(entries, pool, what, epochs)
    async for block in scan(journal, first + 1, last):
        yield _lines(decode_block(block), pool, what, epochs)


async def export_epoch(
    journal: Journal, pool: str, what: What, number: int
) -> AsyncIterator[bytes]:
    """One epoch as JSON Lines. As a log, it starts with the pool's definition at that time."""
    follower, last = await follow_to_start(journal, pool, number), (await journal.span())[1]
    epochs = range(number, number + 1)
    if what == "epochs":
        final = await find_final(journal, number, follower.position, last)
        yield _lines([final] if final else [], pool, what, epochs)
        return
    start = replace(follower.engine.restate("start"), is_one_epoch=True)
    yield _start_line(start, follower.declared, pool, what)
    async for entries in follower.unapplied(journal, last):
        inside = list(takewhile(lambda entry: not _is_after(entry, number), entries))
        yield _lines(inside, pool, what, epochs)
        if len(inside) < len(entries):
            return


async def export_after(journal: Journal, seq: int) -> AsyncIterator[bytes]:
    """The decisions after `seq`, as JSON Lines."""
    async for decisions in decisions_after(journal, seq, (await journal.span())[1]):
        yield b"".join(decision + b"\n" for _, decision in decisions)


def _is_after(entry: Entry, number: int) -> bool:
    if isinstance(entry, Decided):
        return entry.decoded().epoch > number
    if isinstance(entry, Commanded):
        return isinstance(entry.command, NewEpoch)
    return isinstance(entry, Ended) and entry.epoch >= number


def _start_line(start: Start, declared: Definition, pool: str, what: What) -> bytes:
    if what != "log":
        return b""
    start = replace(start, pool=pool, by_message=_set_by_message(start, declared))
    return as_read_back(encode_json(start)) + b"\n"


def _set_by_message(start: Start, declared: Definition) -> Definition | None:
    """Where the pool differs from what its configuration says, apart from who has come or gone."""
    others = {*start.admitted, *set(start.retired).difference(start.paused)}
    users: dict[str, AnyValuation] = {
        user: valuation
        for user, valuation in start.definition.users.items()
        # No message can set custom code, so such a user was deleted from the configuration.
        if user not in others
        and valuation != declared.users.get(user)
        and not isinstance(valuation, Custom)
    }
    catalog: dict[str, Offers] = {}
    costs: dict[str, Costs] = {}
    for kind in start.definition.catalog | declared.catalog:
        now, before = start.definition.catalog.get(kind, {}), declared.catalog.get(kind, {})
        if start.definition.costs.get(kind) != declared.costs.get(kind):
            costs[kind] = start.definition.costs.get(kind, {})
        if now != before:
            changed = (user for user in now | before if now.get(user) != before.get(user))
            catalog[kind] = {user: now.get(user, 0.0) for user in changed}
    now_set, declared_set = start.definition.quotas, declared.quotas
    # A quota with no amount stands for one that a message removed.
    quotas = {
        x: now_set.get(x, Quota())
        for x in now_set | declared_set
        if now_set.get(x) != declared_set.get(x)
    }
    changes = Definition(users, catalog, quotas=quotas, costs=costs)
    return None if changes == Definition() else changes


def _lines(entries: Iterable[Entry], pool: str, what: What, epochs: range) -> bytes:
    lines = []
    for entry in entries:
        if what == "log" and isinstance(entry, Step):
            if record := entry.command if isinstance(entry, Commanded) else entry.arrival:
                lines.append(as_read_back(encode_json(replace(record, pool=pool))))
        elif what == "decisions" and isinstance(entry, Decided):
            lines.append(bytes(entry.decision))
        elif what == "epochs" and isinstance(entry, Settled) and entry.witness.epoch in epochs:
            lines.append(encode_json(entry.witness))
    return b"\n".join([*lines, b""])
