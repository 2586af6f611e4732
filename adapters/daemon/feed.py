"""A pool's decisions for those who read them back, and who may wait for the next one.

Decisions are read from the journal without the pool's lock, so deciding goes on meanwhile.
"""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from msgspec import Raw, Struct

from adapters.daemon.committer import Committer
from adapters.factories import encode_json
from adapters.journal.entries import decode_decision
from adapters.journal.reading import decisions_after
from allocator.messages.arrivals import winners_of

# A search for one user's decisions ends its page after this many blocks, found or not.
_BLOCKS_PER_PAGE = 2000


class DecisionPage(Struct):
    """`next` is the `after` of the following page. The list has ended once it stops changing."""

    decisions: list[Raw]
    next: int


@dataclass
class Query:
    """Which decisions a reader wants. Without `after`, they start from the first that is kept."""

    after: int | None
    limit: int
    user: str | None


class Feed:
    """Reads pages of decisions, only a few at a time so that their memory is bounded."""

    def __init__(self, page_bytes: Callable[[], int]) -> None:
        self._page_bytes = page_bytes
        self._turns = asyncio.Semaphore(4)

    async def decision(self, committer: Committer, id: str, wait_seconds: float) -> bytes | None:
        """The decision for an id that is remembered, or that is decided within the time."""
        with committer.watchers.watching(id=id) as decided:
            async with committer.reading() as state:
                seq = state.engine.recent.seq_of(id)
            if not seq and wait_seconds:
                await asyncio.wait([decided], timeout=wait_seconds)
                seq = decided.result() if decided.done() else None
        return await committer.read_decision(seq) if seq else None

    async def page(self, committer: Committer, query: Query, wait_seconds: float) -> DecisionPage:
        """The next page. If that would be empty, it waits up to so long for a decision."""
        loop, watchers = asyncio.get_running_loop(), committer.watchers
        deadline = loop.time() + wait_seconds
        while True:
            # Watched from before the read, so that no decision can fall between the two.
            with watchers.watching(user=query.user) as decided:
                async with self._turns:
                    page, is_at_the_end = await self._read(committer, query)
                if page.decisions or loop.time() >= deadline:
                    return page
                if is_at_the_end:
                    await asyncio.wait([decided], timeout=deadline - loop.time())
                    # What was decided meanwhile is not wanted, and need not be read.
                    if not decided.done():
                        return DecisionPage([], max(page.next, watchers.last_seq))
                    page.next = max(page.next, decided.result() - 1)
            query = Query(page.next, query.limit, query.user)

    async def _read(self, committer: Committer, query: Query) -> tuple[DecisionPage, bool]:
        """One page, and whether nothing more was committed when its reading began."""
        page, room = DecisionPage([], query.after or 0), self._page_bytes()
        user, name, blocks_left = query.user, encode_json(query.user), _BLOCKS_PER_PAGE
        if page.next >= committer.committed_seq:
            return page, True
        blocks = decisions_after(committer.journal, query.after, committer.committed_position)
        async with contextlib.aclosing(blocks):
            async for decisions in blocks:
                for seq, decision in decisions:
                    page.next = seq
                    if user is None or (name in decision and _is_won_by(decision, user)):
                        page.decisions.append(Raw(decision))
                        room -= len(decision)
                        if len(page.decisions) >= query.limit or room <= 0:
                            return page, False
                blocks_left -= max(bool(decisions), len(decisions) // 25)
                if blocks_left <= 0:
                    return page, False
                await asyncio.sleep(0)
        return page, True


def _is_won_by(decision: bytes, user: str) -> bool:
    return any(each.user == user for each in winners_of(decode_decision(decision)))
