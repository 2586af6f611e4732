"""Reading a journal back: decisions after a `seq`, and where an epoch is."""

import contextlib
from collections.abc import AsyncGenerator, AsyncIterator

from adapters.errors import Failure, UsageError
from adapters.journal.entries import (
    Checkpoint,
    Commanded,
    Decided,
    Ended,
    Settled,
    decisions_in,
    decode_block,
)
from adapters.journal.follower import Follower
from adapters.journal.protocol import Block, Journal, Pruned, scan
from allocator.errors import quote
from allocator.messages.control import NewEpoch

_BLOCKS_BACK = 100
CHECKPOINT_MARK, _SETTLED_MARK = b'["checkpoint",', b'["settled",'


class Dropped(Failure):
    """Retention has dropped some of what was asked for."""

    def __init__(self, first_kept: int) -> None:
        super().__init__(f"retention has dropped the decisions before seq {first_kept}")
        self.first_kept = first_kept


async def decisions_after(
    journal: Journal, after: int | None, last_position: int
) -> AsyncGenerator[list[tuple[int, bytes]], None]:
    """Yield the decisions after a `seq`, one block's at a time and each with its own `seq`.

    Without `after`, they start from the first that is kept. Raises `Dropped` if retention has taken
    some that were asked for.
    """
    reached = after or 0
    while block := await journal.find(reached + 1):
        # Asked after the search, since pruning may come between any two reads.
        first = (await journal.span())[0]
        first_seq = block.last_seq - len(decisions_in(block)) + 1
        if (
            first > 1
            and block.position <= first
            and first_seq > reached + 1
            and (reached or after is not None)
        ):
            raise Dropped(first_seq)
        # A search passes over a missing block, so after a gap in `seq` the one before is read too.
        is_after_a_gap = first_seq > reached + 1 and block.position > first
        start = block.position - 1 if is_after_a_gap else block.position
        with contextlib.suppress(Pruned):
            async with contextlib.aclosing(scan(journal, start, last_position)) as blocks:
                async for each in blocks:
                    yield [(seq, decision) for seq, decision in decisions_in(each) if seq > reached]
                    reached = max(reached, each.last_seq)
            return


async def backwards(journal: Journal, start: int | None = None) -> AsyncIterator[Block]:
    """The blocks from the one at `start`, or from the last, back to the first that is kept."""
    first, last = await journal.span()
    for end in range(last if start is None else start, first - 1, -_BLOCKS_BACK):
        blocks = [each async for each in scan(journal, max(first, end - _BLOCKS_BACK + 1), end)]
        for block in reversed(blocks):
            yield block


async def current_epoch(journal: Journal) -> int:
    """The number of the journal's current epoch.

    An epoch that ended by its count stays the current one until the next has an arrival.
    """
    ended = None
    async for block in backwards(journal):
        for entry in reversed(decode_block(block)):
            if isinstance(entry, Ended):
                ended = entry.epoch
            elif isinstance(entry, Decided):
                return entry.decoded().epoch
            elif isinstance(entry, Commanded) and isinstance(entry.command, NewEpoch):
                return entry.answer.epoch
            elif isinstance(entry, Checkpoint) and block.position == 1:
                return entry.start.epoch
    return 1 if ended is None else ended + 1


async def epoch_number(journal: Journal, asked: int | None) -> int:
    """The epoch that was asked for. None is the current one, and a negative number counts back."""
    if asked is not None and asked > 0:
        return asked
    return await current_epoch(journal) + (asked or 0)


async def has_epoch(journal: Journal, asked: int) -> bool:
    """Whether the pool has begun that epoch, even if retention has since dropped it."""
    return 1 <= await epoch_number(journal, asked) <= await current_epoch(journal)


async def follow_to_start(journal: Journal, pool: str, number: int) -> Follower:
    """A follower whose engine has just begun that epoch."""
    if number > (current := await current_epoch(journal)) + 1 or number < 1:
        raise UsageError(f"pool {quote(pool)} has no epoch {number}; its current one is {current}")
    async for block in backwards(journal):
        for entry in decode_block(block) if CHECKPOINT_MARK in block.body else ():
            if isinstance(entry, Checkpoint) and entry.start.epoch <= number:
                follower = Follower(pool, block, None)
                if entry.start.epoch < number:
                    await follower.reach(journal, number - 1, (await journal.span())[1])
                if follower.engine.epoch.number != number:
                    raise UsageError(f"pool {quote(pool)} has not yet begun epoch {number}")
                return follower
    raise Failure(f"retention has dropped epoch {number} of pool {quote(pool)}")


async def find_final(journal: Journal, number: int, first: int, last: int) -> Settled | None:
    """The entry with an epoch's final certificate, if it is in the blocks `first` to `last`."""
    async for block in scan(journal, first, last):
        for entry in decode_block(block) if _SETTLED_MARK in block.body else ():
            if isinstance(entry, Settled) and entry.witness.epoch == number:
                return entry
    return None
