"""A journal as a log that replays to the same decisions, or as those decisions."""

from collections.abc import AsyncIterator
from typing import Literal

from msgspec.structs import replace

from adapters.factories import encode_json
from adapters.files.output import as_read_back
from adapters.journal.entries import Checkpoint, Commanded, Decided, Entry, Settled, decode_block
from adapters.journal.protocol import Journal, scan


async def export(
    journal: Journal, pool: str, what: Literal["log", "decisions", "epochs"]
) -> AsyncIterator[bytes]:
    """Lines, a block's at a time, up to the last block committed when it starts."""
    first_epoch = None
    async for block in scan(journal, *await journal.span()):
        lines = []
        for entry in decode_block(block):
            # After pruning, the first block may begin with the end of a dropped epoch.
            is_first = first_epoch is None and isinstance(entry, Checkpoint)
            if is_first and isinstance(entry, Checkpoint):
                first_epoch = entry.start.epoch
            if first_epoch is None:
                continue
            if what == "log" and (line := _as_input(entry, pool, is_first)):
                lines.append(as_read_back(line))
            elif what == "decisions" and isinstance(entry, Decided):
                lines.append(bytes(entry.decision))
            elif (
                what == "epochs"
                and isinstance(entry, Settled)
                and entry.witness.epoch >= first_epoch
            ):
                lines.append(encode_json(entry.witness))
        yield b"\n".join([*lines, b""])


def _as_input(entry: Entry, pool: str, is_first: bool) -> bytes | None:
    match entry:
        case Decided():
            entry.arrival.pool = pool
            return encode_json(entry.arrival)
        case Commanded():
            return encode_json(replace(entry.command, pool=pool))
        case Checkpoint() if is_first:
            return encode_json(replace(entry.start, pool=pool))
    return None
