"""What a pool needs of durable storage. tests/contracts holds every implementation to it."""

import contextlib
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from typing import Protocol, TypeVar

from msgspec import Struct

from adapters.errors import Failure

T = TypeVar("T")

_MOST_RESTARTS = 20


class JournalError(Failure):
    """The journal cannot be trusted or written. Whoever meets this stops."""


class Fenced(JournalError):
    """Another worker has written to this journal, which is therefore no longer ours."""


class Lost(JournalError):
    """Decisions that a pool has made are gone from its journal."""

    def __init__(self, pool: str, evidence: str) -> None:
        super().__init__(
            f"pool {pool!r} has lost history, so decisions are missing: {evidence}. "
            "Put a backup in place with `allocator restore`"
        )


class Pruned(JournalError):
    """Retention has dropped blocks that a reader had yet to read."""


# A note that is not empty while a journal is only partly copied.
MOVING_NOTE = "moving"
# The notes that belong with a journal's blocks.
NOTES = ("confirmed", "prices", "snapshot")


class Block(Struct, frozen=True, gc=False):
    """Entries that are stored whole or not at all. Positions count from 1, with no gaps."""

    position: int
    # The last decision in this block or before it.
    last_seq: int
    checksum: int
    body: bytes


class Journal(Protocol):
    """One pool's blocks, and beside them a few named notes, each of which replaces the last."""

    async def span(self) -> tuple[int, int]:
        """The first and last positions held; (1, 0) if there are none."""

    async def append(self, blocks: Sequence[Block]) -> None:
        """Add blocks, and return once they are durable. Fails unless they follow the last held.

        After a failure, the first few of them may be held.
        """

    async def read(self, first: int, last: int) -> list[Block]:
        """Blocks in order from `first`: at least that one, if held, and a bounded amount."""

    async def find(self, seq: int) -> Block | None:
        """The first block held whose `last_seq` is at least `seq`."""

    async def prune(self, before: int) -> None:
        """Drop the blocks before a position, all at once as any reader sees it."""

    async def put(self, name: str, note: bytes) -> None:
        """Store a note, in place of any earlier one of that name."""

    async def get(self, name: str) -> bytes | None:
        """The note of that name, or None if there is none."""


class Store(Protocol):
    """Holds the journals of all pools, in one SQLite file or in a cluster."""

    async def pools(self) -> list[str]:
        """The names of the pools that have a journal, sorted. A damaged one may be empty."""

    async def journal(self, pool: str) -> Journal:
        """A pool's journal, which is empty if the pool is new."""

    async def close(self) -> None: ...


async def scan(journal: Journal, first: int, last: int) -> AsyncGenerator[Block, None]:
    """Yield every block from `first` to `last`, and raise `JournalError` if one is missing."""
    while first <= last:
        blocks = await journal.read(first, last)
        if not blocks:
            raise await why_missing(journal, first)
        for block in blocks:
            if block.position != first:
                raise await why_missing(journal, first)
            first += 1
            yield block


async def again_if_pruned(read: Callable[[], Awaitable[T]]) -> T:
    """Run a reader, and start it again if retention overtakes it."""
    for _ in range(_MOST_RESTARTS):
        with contextlib.suppress(Pruned):
            return await read()
    return await read()


async def why_missing(journal: Journal, position: int) -> JournalError:
    """The error for a block that was held when its reader began, and now is not."""
    if position < (await journal.span())[0]:
        return Pruned(f"block {position} is missing, as retention has just dropped it; try again")
    return JournalError(
        f"the journal is damaged: block {position} is missing; restore it from a backup"
    )
