"""A pool's engine together with its place in the journal. No I/O: inputs in, blocks out.

Every change passes through here twice in the same way: once as it happens, staging an entry, and
once at recovery, reading that entry back.
"""

from typing import Final, final

import msgspec
from msgspec import Raw

from adapters.daemon.index import CheckpointPlace, EpochSummary, Index, Unsettled
from adapters.factories import encode_json
from adapters.journal.entries import (
    Checkpoint,
    Commanded,
    Decided,
    Declared,
    Ended,
    Entry,
    Settled,
    apply_to,
    encode_block,
    from_checkpoint,
)
from adapters.journal.protocol import Block
from allocator.engine.engine import Duplicate, Engine
from allocator.engine.epoch import Epoch
from allocator.errors import Rejected, as_rejection
from allocator.messages.arrivals import Arrival, Decision
from allocator.messages.certificates import Prices, Witness, prices_in
from allocator.messages.control import Change, Control, SkipTo, Start
from allocator.messages.definition import Definition

# Finding one old decision reads its whole block, so blocks stay small.
ENTRIES_PER_BLOCK = 500
_REMEMBERED_FINALS = 100
# A checkpoint repeats the whole roster, so this many times its size must be journaled between two.
_CHECKPOINT_SPACING = 4
# Where nothing is pruned, checkpoints only save readers time, and can be further apart.
_UNPRUNED_SPACING_BYTES = 1 << 20
_UNPRUNED_CHECKPOINTS = 1000

_encode: Final = msgspec.json.Encoder().encode


@final
class JournaledEngine:
    def __init__(self, engine: Engine, index: Index) -> None:
        self.engine = engine
        self.index = index
        # The worker sets these before each transaction.
        self.now = 0.0
        self.is_pruned = False
        self._staged: list[Entry] = []
        # Their decisions' size: at least this much will be journaled.
        self._staged_bytes = 0
        self._blocks: list[Block] = []
        self._last_ended: Epoch | None = None

    @staticmethod
    def begin(pool: str, definition: Definition, now: float) -> "JournaledEngine":
        start = Start(definition, id="start", source="config", at=now)
        state = JournaledEngine(Engine(pool, start), Index(definition, started_at=now))
        state._stage(Checkpoint(start, definition, [], now))
        return state

    @staticmethod
    def resume(pool: str, block: Block) -> "JournaledEngine":
        """From the first block that a journal holds."""
        checkpoint, rest = from_checkpoint(block)
        engine = Engine(pool, checkpoint.start)
        for content, change in checkpoint.answers:
            engine.answers.add(content, change)
        index = Index(checkpoint.declared, block.position - 1, 0, block.position)
        index.started_at = checkpoint.at
        state = JournaledEngine(engine, index)
        state.restore(block, rest)
        return state

    def arrive(
        self, arrival: Arrival, batch: int, most_bytes: int
    ) -> tuple[Decision, bytes] | Duplicate:
        """A decision of more than `most_bytes` could not be published, so it is not made."""
        decision = self.engine.decide(arrival)
        if isinstance(decision, Duplicate):
            return decision
        try:
            encoded: bytes = _encode(decision)
        except Exception as error:
            raise as_rejection(error, arrival.id) from None
        if len(encoded) > most_bytes:
            problem = f"its decision would have {len(encoded):,} bytes, and {most_bytes:,} can be"
            advice = "shorten `meta`, or raise mqtt.max_publish_bytes and the broker's limit"
            raise Rejected("too_large", f"{problem} published; {advice}", arrival.id)
        self.engine.accept(arrival, decision)
        self._staged_bytes += len(encoded)
        self._stage(Decided(arrival, None, Raw(encoded), batch))
        return decision, encoded

    def command(self, command: Control) -> Change:
        if isinstance(command, SkipTo) and self._staged:
            self._close_block()  # The decisions of a block are numbered back from its last `seq`.
        answer, is_new = self.engine.control(command)
        if is_new:
            self._stage(Commanded(command, answer))
        return answer

    def declare(self, definition: Definition) -> None:
        self.index.declared = definition
        self._stage(Declared(definition))

    def settle(self, witness: Witness, shadows: dict[str, float]) -> None:
        self._note_final(settled := Settled(witness, shadows))
        self._stage(settled)

    def witness(self) -> Witness:
        """An epoch that ended by its count stays on show until the next one has an arrival."""
        index = self.index
        if self.engine.between_epochs:
            ended = index.unsettled[-1].witness if index.unsettled else index.last_final
            if ended:
                return ended
        return self.engine.epoch.witness()

    def shown_epoch(self) -> Epoch:
        """That of `witness`, unless it ended before the last restart."""
        ended = self._last_ended
        return ended if ended is not None and self.engine.between_epochs else self.engine.epoch

    def shown_prices(self) -> Prices:
        is_running = self.shown_epoch() is self.engine.epoch
        return self.engine.epoch.prices() if is_running else prices_in(self.witness())

    def shown_summary(self) -> EpochSummary:
        index, certificate = self.index, self.witness().certificate
        if certificate.epoch == self.engine.epoch.number:
            return EpochSummary(certificate, self.engine.epoch.placed, index.started_at, None, {})
        if index.unsettled:
            ended = index.unsettled[-1]
            return EpochSummary(certificate, ended.placed, ended.started_at, ended.ended_at, {})
        return index.past[-1] if index.past else EpochSummary(certificate, 0, None, None, {})

    def uncommitted(self, at_least_one: bool) -> list[Block]:
        if self._staged or (at_least_one and not self._blocks):
            self._close_block()
        return list(self._blocks)

    def committed(self) -> None:
        self._blocks.clear()

    def restore(self, block: Block, entries: list[Entry]) -> None:
        self.engine.enforces_limits = False
        for entry in entries:
            if isinstance(entry, Decided | Commanded):
                apply_to(self.engine, entry)
                if self.engine.ended:
                    self._note_ended()
            elif isinstance(entry, Declared):
                self.index.declared = entry.definition
            elif isinstance(entry, Settled):
                self._note_final(entry)
            elif isinstance(entry, Ended):
                self._note_date(entry)
            else:
                self._note_checkpoint(entry)
        self.engine.enforces_limits = True
        self._advance(block)

    def _stage(self, entry: Entry) -> None:
        self._staged.append(entry)
        if self.engine.ended:
            self._note_ended()
            self._note_date(ended := Ended(self.engine.epoch.number - 1, self.now))
            self._staged.append(ended)
            spacing = _CHECKPOINT_SPACING * self.index.checkpoint_bytes
            least = 0 if self.is_pruned else _UNPRUNED_SPACING_BYTES
            if self.index.bytes_since_checkpoint + self._staged_bytes >= max(spacing, least):
                self._checkpoint()
        if len(self._staged) >= ENTRIES_PER_BLOCK:
            self._close_block()

    def _checkpoint(self) -> None:
        start, answers = self.engine.restate("start"), self.engine.answers.dump()
        self._staged.append(checkpoint := Checkpoint(start, self.index.declared, answers, self.now))
        self._note_checkpoint(checkpoint)
        if not self.is_pruned:
            del self.index.checkpoints[:-_UNPRUNED_CHECKPOINTS]
        self._close_block()  # One to a block, so that a position names one.

    def _close_block(self) -> None:
        block = encode_block(self.index.position + 1, self.engine.epoch.seq, self._staged)
        self._blocks.append(block)
        self._staged, self._staged_bytes = [], 0
        self._advance(block)

    def _advance(self, block: Block) -> None:
        self.index.position, self.index.checksum = block.position, block.checksum
        self.index.bytes_since_checkpoint += len(block.body)

    def _note_ended(self) -> None:
        index, epoch = self.index, self.engine.ended.pop()
        self._last_ended = epoch if self.engine.ended_by_count else None
        positions = index.checkpoint_position, index.position + 1
        index.unsettled.append(
            Unsettled(epoch.witness(), *positions, epoch.placed, index.started_at)
        )
        index.started_at = None

    def _note_date(self, ended: Ended) -> None:
        self.index.unsettled[-1].ended_at = self.index.started_at = ended.at

    def _note_final(self, settled: Settled) -> None:
        """Epochs are settled in order. After pruning, this one may be older than all known."""
        index, witness = self.index, settled.witness
        if index.unsettled and index.unsettled[0].witness.epoch == witness.epoch:
            ended = index.unsettled.pop(0)
            dates = ended.started_at, ended.ended_at
            index.past.append(
                EpochSummary(witness.certificate, ended.placed, *dates, settled.shadows)
            )
            del index.past[:-_REMEMBERED_FINALS]
        index.last_final = witness

    def _note_checkpoint(self, checkpoint: Checkpoint) -> None:
        index = self.index
        index.checkpoint_position, index.started_at = index.position + 1, checkpoint.at
        index.checkpoints.append(
            CheckpointPlace(index.checkpoint_position, checkpoint.start.seq, checkpoint.at)
        )
        index.bytes_since_checkpoint, index.checkpoint_bytes = 0, len(encode_json(checkpoint))
