"""Telling a journal that has lost its start, its end or all of itself from one that is whole.

What lies between is checked by whoever reads it.
"""

import asyncio

from adapters.journal.entries import Checkpoint, decode_block
from adapters.journal.notes import checked
from adapters.journal.protocol import MOVING_NOTE, Journal, JournalError, Lost, Pruned, scan


async def check_whole(pool: str, journal: Journal) -> tuple[int, int]:
    """The journal's span. Raises `JournalError` unless it is new, or holds all that it should."""
    if await journal.get(MOVING_NOTE):
        raise JournalError(
            f"pool {pool!r} is only partly copied; run `allocator migrate` or `restore` again"
        )
    confirmed = checked(await journal.get("confirmed"), int) or 0
    first, last = await check_reaches(pool, journal, confirmed, "it has published up to")
    if last < first == 1 and await journal.get("snapshot"):
        await check_reaches(pool, journal, 1, "it has a snapshot, and so had")
    await check_start(pool, journal, first, last)
    return first, last


async def check_reaches(
    pool: str, journal: Journal, position: int, evidence: str
) -> tuple[int, int]:
    """The journal's span. Raises `Lost` if it ends before a block that it is known to have had."""
    # A cluster's leader that was just elected may not yet show all that is committed.
    for delay_seconds in (0.0, 0.2, 1.0):
        await asyncio.sleep(delay_seconds)
        first, last = await journal.span()
        if last >= position:
            return first, last
    found = f"ends at block {last}" if last else "is empty"
    raise Lost(pool, f"{evidence} block {position}, but the journal {found}")


async def check_start(pool: str, journal: Journal, first: int, last: int) -> None:
    """Raise `Lost` if blocks are gone that retention did not drop. It leaves a checkpoint first."""
    if first == 1:
        return
    try:
        blocks = [each async for each in scan(journal, first, min(first, last))]
    except Pruned:
        await check_start(pool, journal, *await journal.span())
        return
    if not any(isinstance(each, Checkpoint) for block in blocks for each in decode_block(block)):
        raise Lost(pool, f"the blocks up to {first - 1} are gone, and not by retention")
