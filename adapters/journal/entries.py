"""What a block holds: a JSON array of these entries. This is storage format 3.

The earlier formats have fewer kinds of entry and of command, so one reader serves them all.
"""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import msgspec
from msgspec import Raw, Struct

from adapters.factories import encode_json, from_name
from adapters.journal.protocol import Block, JournalError
from allocator.engine.engine import Engine
from allocator.engine.steps import Outcome
from allocator.messages.arrivals import Arrival, Decision
from allocator.messages.certificates import Witness
from allocator.messages.control import Change, Control, Start
from allocator.messages.definition import Definition
from allocator.valuations.base import Offers

FORMAT_VERSION = 3


class _Entry(Struct, array_like=True, gc=False):
    """An entry is stored as an array that starts with its tag."""


class Decided(_Entry, tag="decided"):
    """An arrival, with the decision that it got."""

    # None if it waited, since a `Queued` entry or a `decline` has recorded it then.
    arrival: Arrival | None
    # Only in format 1: the offers that counted, where they were other than the arrival's.
    resolved: Offers | None
    # Exactly as published.
    decision: Raw
    # The same for the arrivals of one batched message; 0 for an arrival that came alone.
    batch: int

    def decoded(self) -> Decision:
        return decode_decision(self.decision)


class Queued(_Entry, tag="queued"):
    """An arrival that joined the waiting line."""

    arrival: Arrival


class Commanded(_Entry, tag="commanded"):
    """A command that was carried out, with the answer that it got."""

    command: Control
    answer: Change


class Declared(_Entry, tag="declared"):
    """The configuration file's view of the pool, against which its next edit is compared."""

    definition: Definition


class Checkpoint(_Entry, tag="checkpoint"):
    """All that is needed to go on from the start of an epoch. A journal begins with one."""

    start: Start
    declared: Definition
    answers: list[tuple[int, Change]]
    at: float


class Settled(_Entry, tag="settled"):
    """An ended epoch's final certificate."""

    witness: Witness
    # The welfare that each shadow policy reached on the same arrivals.
    shadows: dict[str, float] = {}


class Ended(_Entry, tag="ended"):
    """When an epoch ended, and the next began, in seconds since 1970."""

    epoch: int
    at: float


# The entries that change an engine.
Step: TypeAlias = Decided | Queued | Commanded
Entry: TypeAlias = Step | Declared | Checkpoint | Settled | Ended

decode_decision = msgspec.json.Decoder(Decision).decode
_decode_entries = msgspec.json.Decoder(list[Entry], dec_hook=from_name).decode
_split_entries = msgspec.json.Decoder(list[list[Raw]]).decode
_DECIDED = Raw(b'"decided"')


def encode_block(position: int, last_seq: int, entries: Sequence[Entry]) -> Block:
    """Entries as the block at this position, which ends with the decision `last_seq`."""
    body = encode_json(entries)
    return Block(position, last_seq, _checksum(position, last_seq, body), body)


def decode_block(block: Block) -> list[Entry]:
    """A block's entries. Raises `JournalError` if it is damaged."""
    entries: list[Entry] = _checked(block, _decode_entries)
    return entries


def decisions_in(block: Block) -> list[tuple[int, bytes]]:
    """The block's decisions as they were published, each with its `seq`. Nothing else is parsed."""
    found = [bytes(each[3]) for each in _checked(block, _split_entries) if each[0] == _DECIDED]
    return list(enumerate(found, block.last_seq - len(found) + 1))


def from_checkpoint(block: Block) -> tuple[Checkpoint, list[Entry]]:
    """A block's checkpoint, and the entries after it. Those before it end an earlier epoch."""
    entries = decode_block(block)
    for place, entry in enumerate(entries):
        if isinstance(entry, Checkpoint):
            return entry, entries[place + 1 :]
    raise JournalError(f"the journal is damaged: block {block.position} holds no checkpoint")


def apply_to(engine: Engine, entry: Step) -> Outcome:
    """Repeat what a recorded input did, whatever the pool's limits have become."""
    if isinstance(entry, Decided):
        return engine.redo(entry.arrival, entry.decoded(), entry.resolved)
    if isinstance(entry, Queued):
        return engine.enqueue(entry.arrival)
    return engine.apply_command(entry.command)


def _checked(block: Block, decode: Callable[[bytes], Any]) -> Any:
    try:
        if block.checksum != _checksum(block.position, block.last_seq, block.body):
            raise ValueError("its checksum is wrong")
        return decode(block.body)
    except (TypeError, ValueError, msgspec.DecodeError) as error:
        raise JournalError(
            f"the journal is damaged at block {block.position}: {error}; restore it from a backup"
        ) from None


def _checksum(position: int, last_seq: int, body: bytes) -> int:
    return zlib.crc32(body, zlib.crc32(b"%d %d" % (position, last_seq)))
