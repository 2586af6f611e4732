"""An engine that follows a journal from a checkpoint, to rebuild one epoch after another."""

import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import TypeAlias

from adapters.files.spool import Spool
from adapters.journal.entries import (
    Commanded,
    Declared,
    Ended,
    Entry,
    Step,
    apply_to,
    decode_block,
    from_checkpoint,
)
from adapters.journal.protocol import Block, Journal, JournalError, scan
from allocator.engine.engine import Engine
from allocator.engine.epoch import Epoch
from allocator.engine.steps import Outcome

Observer: TypeAlias = Callable[[Outcome], None]


class Follower:
    """A reader's engine. It decides nothing, remembers no ids, and keeps offers for the solver."""

    def __init__(self, pool: str, block: Block, scratch: str | None) -> None:
        """`block` must hold a checkpoint."""
        checkpoint, rest = from_checkpoint(block)
        self.engine = Engine(
            pool,
            checkpoint.start,
            keeps_dual=False,
            remembers_ids=False,
            new_store=lambda: Spool(scratch),
        )
        self.position, self.declared = block.position, checkpoint.declared
        # When the last few epochs began, by number, as far as that was recorded.
        self.started_at = {checkpoint.start.epoch: checkpoint.at}
        self._waiting = deque(rest)

    async def reach(
        self, journal: Journal, number: int, last_position: int, observe: Observer = lambda _: None
    ) -> Epoch:
        """Epoch `number`, read to its end or to the end of the block at `last_position`.

        `observe` is given the outcome of each input on the way.
        """
        if ended := self._apply_waiting(number, observe):
            return ended
        async with contextlib.aclosing(scan(journal, self.position + 1, last_position)) as blocks:
            async for block in blocks:
                self._waiting.extend(decode_block(block))
                self.position = block.position
                if ended := self._apply_waiting(number, observe):
                    return ended
        if self.engine.epoch.number != number:
            raise JournalError(f"the journal lacks epoch {number}")
        return self.engine.epoch

    async def unapplied(self, journal: Journal, last_position: int) -> AsyncIterator[list[Entry]]:
        """The entries that follow, which stay unapplied."""
        yield list(self._waiting)
        async for block in scan(journal, self.position + 1, last_position):
            yield decode_block(block)

    def _apply_waiting(self, number: int, observe: Observer) -> Epoch | None:
        engine, waiting = self.engine, self._waiting
        while waiting:
            entry = waiting.popleft()
            if isinstance(entry, Declared):
                self.declared = entry.definition
            if not isinstance(entry, Step):
                continue
            try:
                outcome = apply_to(engine, entry)
            except ValueError as error:
                problem = f"the journal is damaged at block {self.position}: {error}"
                raise JournalError(problem) from None
            observe(outcome)
            for ended in outcome.ended:
                self._note_date(entry)
                if ended.number == number:
                    return ended
        return None

    def _note_date(self, cause: Entry) -> None:
        """The date follows the entry that ends an epoch. Format 1 has only the clock's own."""
        number, following = self.engine.epoch.number, next(iter(self._waiting), None)
        self.started_at.pop(number - 2, None)
        if isinstance(following, Ended):
            self.started_at[number] = following.at
        elif isinstance(cause, Commanded) and cause.command.at is not None:
            self.started_at[number] = cause.command.at
