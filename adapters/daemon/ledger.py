"""A pool's engine together with its place in the journal. No I/O: inputs in, blocks out.

Every change passes through here twice in the same way: once as it happens, staging an entry, and
once at recovery, reading that entry back.
"""

from collections import deque
from itertools import repeat
from typing import Self

import msgspec
from msgspec import Raw, Struct

from adapters.factories import encode_json
from adapters.journal.entries import (
    Checkpoint,
    Commanded,
    Decided,
    Declared,
    Entry,
    Settled,
    seal,
    unseal,
)
from adapters.journal.protocol import Block
from allocator.batch import Batch
from allocator.engine.engine import Duplicate, Engine
from allocator.engine.epoch import Epoch
from allocator.messages.arrivals import Arrival, Decision, PlainArrival
from allocator.messages.certificates import Certificate, Witness
from allocator.messages.control import Change, Control, Start
from allocator.messages.definition import Definition
from allocator.valuations import AnyValuation

# Finding one old decision decodes its whole block, so blocks stay small.
ENTRIES_PER_BLOCK = 500
_REMEMBERED_FINALS = 100
# A checkpoint repeats the whole roster, so this many times its size must be journaled between two.
_CHECKPOINT_SPACING = 4

_encode = msgspec.json.Encoder().encode


class Unsettled(Struct):
    """An epoch that has ended and awaits its final certificate, with the blocks that hold it."""

    witness: Witness
    valuations: dict[str, AnyValuation]
    first_position: int
    last_position: int


class Mark(Struct, array_like=True):
    """A checkpoint: a place before which the journal may be dropped."""

    position: int
    seq: int
    at: float


class Books(Struct):
    """What a ledger knows beside its engine."""

    declared: Definition
    position: int = 0
    checksum: int = 0
    epoch_position: int = 1
    bytes_until_checkpoint: int = 0
    unsettled: list[Unsettled] = []
    marks: list[Mark] = []
    finals: list[Certificate] = []
    last_final: Witness | None = None


class Ledger:
    def __init__(self, engine: Engine, books: Books) -> None:
        self.engine = engine
        self.books = books
        # The time to put on checkpoints. None while nothing is ever dropped, and none are needed.
        self.checkpoint_time: float | None = None
        self.staged: list[Entry] = []
        # Only for the status page, which shows it until the next epoch has an arrival.
        self.last_ended: Epoch | None = None
        self._sealed: deque[Block] = deque()

    @classmethod
    def begin(cls, pool: str, definition: Definition, now: float) -> Self:
        start = Start(definition, id="start", source="config", at=now)
        ledger = cls(Engine(pool, start), Books(definition))
        ledger._stage(Checkpoint(start, definition, [], now))
        return ledger

    @classmethod
    def resume(cls, pool: str, block: Block) -> Self:
        """From the first block that a journal holds."""
        entries = unseal(block)
        for index, entry in enumerate(entries):
            if isinstance(entry, Checkpoint):
                engine = Engine(pool, entry.start)
                engine.remember(entry.answers)
                books = Books(entry.declared, block.position - 1, epoch_position=block.position)
                ledger = cls(engine, books)
                ledger.restore(block, entries[index + 1 :])
                return ledger
        raise ValueError("the first block holds no checkpoint")

    def arrive(self, arrival: Arrival, batch: int) -> tuple[Decision, bytes] | Duplicate:
        engine = self.engine
        decision = engine.arrive(arrival)
        if isinstance(decision, Duplicate):
            return decision
        encoded, offers = _encode(decision), engine.offers
        arrival.pool = None
        resolved = None if offers is arrival.offers or offers == arrival.offers else offers
        self._stage(Decided(arrival, resolved, Raw(encoded), batch))
        return decision, encoded

    def arrive_together(
        self, arrivals: list[PlainArrival], batches: list[int]
    ) -> tuple[list[Decision], list[bytes]] | None:
        """As `arrive` on each, or None if the engine must take them one by one."""
        if len(self.staged) + len(arrivals) > ENTRIES_PER_BLOCK and self.staged:
            self._seal()  # Now, while the engine is not yet ahead of what is staged.
        decisions = self.engine.arrive_together(Batch.of(arrivals))
        if decisions is None:
            return None
        encoded = list(map(_encode, decisions))
        for arrival in arrivals:
            arrival.pool = None
        self._stage(*map(Decided, arrivals, repeat(None), map(Raw, encoded), batches))
        return decisions, encoded

    def command(self, command: Control) -> Change:
        answer, is_new = self.engine.control(command)
        if is_new:
            self._stage(Commanded(command, answer))
        return answer

    def declare(self, definition: Definition) -> None:
        self.books.declared = definition
        self._stage(Declared(definition))

    def settle(self, witness: Witness) -> None:
        self._note_final(witness)
        self._stage(Settled(witness))

    def witness(self) -> Witness:
        """An epoch that ended by its count stays on show until the next one has an arrival."""
        books = self.books
        if self.engine.between_epochs:
            ended = books.unsettled[-1].witness if books.unsettled else books.last_final
            if ended:
                return ended
        return self.engine.epoch.witness()

    def uncommitted(self, at_least_one: bool) -> list[Block]:
        if self.staged or (at_least_one and not self._sealed):
            self._seal()
        return list(self._sealed)

    def committed(self) -> None:
        self._sealed.clear()

    def restore(self, block: Block, entries: list[Entry]) -> None:
        for entry in entries:
            match entry:
                case Decided():
                    self.engine.restore(entry.arrival, entry.offers(), entry.decoded())
                case Commanded():
                    self.engine.control(entry.command)
                case Declared():
                    self.books.declared = entry.definition
                case Settled():
                    self._note_final(entry.witness)
                case Checkpoint():
                    self._note_checkpoint(entry)
            if self.engine.ended:
                self._note_ended()
        self._advance(block)

    def _stage(self, *entries: Entry) -> None:
        self.staged += entries
        if self.engine.ended:
            self._note_ended()
            if self.checkpoint_time is not None and self.books.bytes_until_checkpoint <= 0:
                self._checkpoint(self.checkpoint_time)
        if len(self.staged) >= ENTRIES_PER_BLOCK:
            self._seal()

    def _checkpoint(self, now: float) -> None:
        start, answers = self.engine.restate("start"), list(self.engine.answers.values())
        self.staged.append(checkpoint := Checkpoint(start, self.books.declared, answers, now))
        self._note_checkpoint(checkpoint)
        self._seal()  # One to a block, so that pruning up to a block leaves a known one first.

    def _seal(self) -> None:
        self._sealed.append(
            block := seal(self.books.position + 1, self.engine.epoch.seq, self.staged)
        )
        self.staged = []
        self._advance(block)

    def _advance(self, block: Block) -> None:
        self.books.position, self.books.checksum = block.position, block.checksum
        self.books.bytes_until_checkpoint -= len(block.body)

    def _note_ended(self) -> None:
        books, epoch = self.books, self.engine.ended.pop()
        self.last_ended = epoch if self.engine.ended_by_count else None
        here = books.position + 1
        books.unsettled.append(
            Unsettled(epoch.witness(), epoch.valuations, books.epoch_position, here)
        )
        books.epoch_position = here

    def _note_final(self, witness: Witness) -> None:
        books = self.books
        books.unsettled = [each for each in books.unsettled if each.witness.epoch > witness.epoch]
        books.finals = [*books.finals[1 - _REMEMBERED_FINALS :], witness.certificate]
        books.last_final = witness

    def _note_checkpoint(self, checkpoint: Checkpoint) -> None:
        self.books.marks.append(Mark(self.books.position + 1, checkpoint.start.seq, checkpoint.at))
        self.books.bytes_until_checkpoint = _CHECKPOINT_SPACING * len(encode_json(checkpoint))
