"""Brings an engine to the moment before a recorded decision, and has it decide again."""

from dataclasses import dataclass

import msgspec

from adapters.daemon.recovery import from_snapshot
from adapters.errors import Failure
from adapters.journal.entries import (
    Checkpoint,
    Commanded,
    Decided,
    Entry,
    Queued,
    Step,
    apply_to,
    decode_block,
)
from adapters.journal.protocol import Journal, JournalError, scan
from adapters.journal.reading import CHECKPOINT_MARK, backwards
from allocator.engine.engine import Engine
from allocator.engine.explaining import explain, explain_waiting
from allocator.engine.serving import Serving, is_closed
from allocator.engine.steps import Duplicate, Proposal
from allocator.errors import quote
from allocator.messages.control import Decline
from allocator.messages.explanations import Explanation


@dataclass
class BlocksRead:
    """How many blocks have been read, and of how many, once that is known."""

    done: int = 0
    total: int | None = None


async def explain_past(
    journal: Journal, pool: str, id: str, progress: BlocksRead
) -> Explanation | None:
    """Explain the latest arrival with this id, or give None if the journal has none.

    One that still waits is explained as the pool stands at the journal's end.
    """
    last = (await journal.span())[1]
    end, place = await _find_decision(journal, id, last) or (last, None)
    if (start := await _start(journal, pool, end, place)) is None:
        return None
    engine, first, skipped = start
    progress.done, progress.total = 0, end - first + 1
    async for block in scan(journal, first, end):
        entries = decode_block(block)
        stop = place if block.position == end else None
        _apply(engine, entries[skipped if block.position == first else 0 : stop], block.position)
        if stop is not None:
            decided = entries[stop]
            assert isinstance(decided, Decided)
            return explain(_propose_again(engine, decided))
        progress.done += 1
    return explain_waiting(engine, id)


async def _find_decision(journal: Journal, id: str, last: int) -> tuple[int, int] | None:
    """The block with the id's latest decision and the place in it, unless it has waited since."""
    mark = b'"id":' + msgspec.json.encode(id)
    async for block in backwards(journal, last):
        entries = decode_block(block) if mark in block.body else []
        for place, entry in reversed(list(enumerate(entries))):
            if isinstance(entry, Decided) and entry.decoded().id == id:
                return block.position, place
            if _id_put_in_line(entry) == id:
                return None
    return None


def _id_put_in_line(entry: Entry) -> str | None:
    if isinstance(entry, Commanded) and isinstance(entry.command, Decline):
        return entry.command.id
    return entry.arrival.id if isinstance(entry, Queued) else None


async def _start(
    journal: Journal, pool: str, position: int, place: int | None
) -> tuple[Engine, int, int] | None:
    """The latest engine before an entry, its next block, and how many entries of that it has."""
    state = await from_snapshot(pool, journal)
    if state is not None and state.index.position <= (position if place is None else position - 1):
        return state.engine, state.index.position + 1, 0
    async for block in backwards(journal, position):
        entries = decode_block(block) if CHECKPOINT_MARK in block.body else []
        for at, entry in enumerate(entries[: place if block.position == position else None]):
            if isinstance(entry, Checkpoint):
                engine = Engine(pool, entry.start, keeps_dual=False, remembers_ids=False)
                return engine, block.position, at + 1
    return None  # It is in the end of an epoch that retention has dropped.


def _apply(engine: Engine, entries: list[Entry], position: int) -> None:
    try:
        for entry in entries:
            if isinstance(entry, Step):
                apply_to(engine, entry)
    except ValueError as error:
        raise JournalError(f"the journal is damaged at block {position}: {error}") from None


def _propose_again(engine: Engine, entry: Decided) -> Proposal:
    """The engine's proposal for a recorded decision. Raises `Failure` unless it is the same."""
    recorded, serving = entry.decoded(), Serving(engine.epoch, engine.dispatch)
    proposal: Proposal | Duplicate | None
    if entry.arrival is not None:
        proposal = engine.propose(entry.arrival)
    else:
        ticket = engine.dispatch.waiting.by_id[recorded.id]
        proposal = serving.closing(ticket) if is_closed(recorded) else serving.deciding(ticket)
    if not isinstance(proposal, Proposal) or proposal.waits or proposal.decision != recorded:
        raise Failure(
            f"{quote(recorded.id)} cannot be explained, as the engine no longer reaches its "
            "decision. If the pool has custom code, that has changed or is not deterministic"
        )
    return proposal
