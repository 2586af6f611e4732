"""What a block holds: a JSON array of these entries. This is storage format 1."""

import zlib
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import msgspec
from msgspec import Raw, Struct

from adapters.factories import encode_json, from_name
from adapters.journal.protocol import Block, JournalError
from allocator.messages.arrivals import Arrival, Decision
from allocator.messages.certificates import Witness
from allocator.messages.control import Change, Control, Start
from allocator.messages.definition import Definition
from allocator.valuations.base import Offers

FORMAT_VERSION = 1


class _Entry(Struct, array_like=True, gc=False):
    pass


class Decided(_Entry, tag="decided"):
    arrival: Arrival
    # The offers that counted, where the catalog or the roster made them other than the arrival's.
    resolved: Offers | None
    # Exactly as published.
    decision: Raw
    # The same for the arrivals of one batched message; 0 for an arrival that came alone.
    batch: int

    def offers(self) -> Offers:
        return (self.arrival.offers or {}) if self.resolved is None else self.resolved

    def decoded(self) -> Decision:
        return decode_decision(self.decision)


class Commanded(_Entry, tag="commanded"):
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


Entry: TypeAlias = Decided | Commanded | Declared | Checkpoint | Settled

decode_decision = msgspec.json.Decoder(Decision).decode
_decode_entries = msgspec.json.Decoder(list[Entry], dec_hook=from_name).decode


def seal(position: int, last_seq: int, entries: Sequence[Entry]) -> Block:
    body = encode_json(entries)
    return Block(position, last_seq, _checksum(position, last_seq, body), body)


def unseal(block: Block) -> list[Entry]:
    try:
        if block.checksum != _checksum(block.position, block.last_seq, block.body):
            raise ValueError("its checksum is wrong")
        entries: list[Entry] = _decode_entries(block.body)
    except (TypeError, ValueError, msgspec.DecodeError) as error:
        raise JournalError(
            f"the journal is damaged at block {block.position}: {error}; restore it from a backup"
        ) from None
    return entries


def decided_in(block: Block) -> Iterable[tuple[int, Decided]]:
    """The block's decisions, each with its `seq`."""
    decided = [entry for entry in unseal(block) if isinstance(entry, Decided)]
    return enumerate(decided, block.last_seq - len(decided) + 1)


def _checksum(position: int, last_seq: int, body: bytes) -> int:
    return zlib.crc32(body, zlib.crc32(b"%d %d" % (position, last_seq)))
