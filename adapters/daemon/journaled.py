"""A pool's engine together with its place in the journal. No I/O: inputs in, blocks out.

Every change passes through here twice in the same way: once as it happens, staging an entry, and
once at recovery, reading that entry back.
"""

from typing import Final, final

import msgspec
from msgspec import Raw
from msgspec.structs import replace

from adapters.daemon.index import Index
from adapters.journal.entries import (
    Checkpoint,
    Commanded,
    Decided,
    Declared,
    Ended,
    Entry,
    Queued,
    Settled,
    Step,
    apply_to,
    encode_block,
    from_checkpoint,
)
from adapters.journal.protocol import Block
from allocator.engine.bidders import standing_offers
from allocator.engine.certifying import witness_of
from allocator.engine.engine import Engine
from allocator.engine.epoch import Epoch
from allocator.engine.steps import Duplicate, Outcome, Proposal
from allocator.errors import Rejected, as_rejection
from allocator.messages.arrivals import Arrival, Decision
from allocator.messages.certificates import Witness
from allocator.messages.control import (
    Advance,
    Change,
    Control,
    SetQuota,
    SetUser,
    SkipTo,
    first_start,
)
from allocator.messages.definition import Definition
from allocator.times import moment_of

# Finding one old decision reads its whole block, so blocks stay small.
ENTRIES_PER_BLOCK = 500
# A checkpoint repeats the whole roster, so this many times its size must be journaled between two.
_CHECKPOINT_SPACING = 4
# Where nothing is pruned, checkpoints only save readers time, and can be further apart.
_UNPRUNED_SPACING_BYTES = 1 << 20
_UNPRUNED_CHECKPOINTS = 1000
# What a decision may gain by waiting or by a decline, and with each winner beside their name.
_BYTES_OF_WAITING, _BYTES_OF_A_WIN = 400, 50

_encode: Final = msgspec.json.Encoder().encode


@final
class JournaledEngine:
    """Turns each change to a pool into journal entries, and gathers those into blocks."""

    def __init__(self, engine: Engine, index: Index) -> None:
        self.engine = engine
        self.index = index
        # The worker sets these before each transaction.
        self.now = 0.0
        self.is_pruned = False
        self._staged: list[Entry] = []
        # Their decisions' size: at least this much will be journaled.
        self._staged_bytes = 0
        # Time that passed and did nothing. It is staged only before an entry that may depend on it.
        self._idle_time: Commanded | None = None
        self._blocks: list[Block] = []
        # Kept only if it ended by its count, for as long as it may be on show.
        self.last_ended: Epoch | None = None

    @staticmethod
    def begin(pool: str, definition: Definition, now: float) -> "JournaledEngine":
        """A new pool, with its first checkpoint staged."""
        start = replace(first_start(definition), source="config", at=now)
        state = JournaledEngine(Engine(pool, start), Index(definition, started_at=now))
        state._stage(Checkpoint(start, definition, [], now))
        return state

    @staticmethod
    def resume(pool: str, block: Block) -> "JournaledEngine":
        """A pool as it was after the first block that its journal holds."""
        checkpoint, rest = from_checkpoint(block)
        engine = Engine(pool, checkpoint.start)
        for content, change in checkpoint.answers:
            engine.answers.add(content, change)
        index = Index(checkpoint.declared, block.position - 1, 0, block.position)
        index.started_at = checkpoint.at
        state = JournaledEngine(engine, index)
        state.redo(block, rest)
        return state

    def arrive(
        self, arrival: Arrival, batch: int, most_bytes: int
    ) -> tuple[Proposal, bytes] | Duplicate:
        """Decide an arrival and stage it. The bytes are its decision, as it is to be published.

        A decision of more than `most_bytes` could not be published, so it is not made. If the
        proposal waits, its decision is not made either.
        """
        is_timed = self.engine.dispatch.is_timed
        if not is_timed and _has_terms(arrival):
            arrival = replace(arrival, priority=None, wait=None, hold=None)
        proposal = self.engine.propose(arrival)
        if isinstance(proposal, Duplicate):
            return proposal
        self.engine.admit(proposal)
        try:
            encoded: bytes = _encode(proposal.decision)
        except Exception as error:
            raise as_rejection(error, arrival.id) from None
        size = len(encoded) + (self._room_to_grow(proposal) if is_timed else 0)
        if size > most_bytes:
            problem = f"its decision would have {size:,} bytes, and {most_bytes:,} can be"
            advice = "shorten `meta`, or raise mqtt.max_publish_bytes and the broker's limit"
            raise Rejected("too_large", f"{problem} published; {advice}", arrival.id)
        outcome = self.engine.commit(proposal)
        self._staged_bytes += len(encoded)
        if proposal.waits:
            self._stage(Queued(proposal.arrival))
        else:
            self._stage(Decided(proposal.arrival, None, Raw(encoded), batch), outcome)
        return proposal, encoded

    def command(self, command: Control) -> Change:
        """Carry out a command, stage it unless it is a repeat, and return its answer."""
        if isinstance(command, SkipTo) and self._staged:
            self._close_block()  # The decisions of a block are numbered back from its last `seq`.
        if not self.engine.dispatch.is_timed and command.source is None and _has_dates(command):
            # The pool is about to keep time, and its next arrival may come before its clock ticks.
            self.command(Advance(after_gap=True, id="clock", source="clock", at=self.now))
        engine = self.engine
        due, has_begun = engine.dispatch.next_due(), engine.rulebook.learner is not None
        outcome = engine.control(command)
        if isinstance(command, Advance):
            # What a pool learns depends on when it began to watch, and on each break in that.
            is_break = engine.roster.options.learn and (command.after_gap or not has_begun)
            if is_break:
                self._stage_idle_time()
            self._idle_time = Commanded(command, outcome.answer())
            if is_break or due <= moment_of(command.at or 0.0):
                self._stage_idle_time()
        elif outcome.command is not None:
            self._stage(Commanded(command, outcome.answer()), outcome)
        return outcome.answer()

    def serve(self) -> tuple[Decision, bytes] | None:
        """Make and stage the next decision that the waiting line is owed, if there is one.

        After each arrival and command, call this until it gives None.
        """
        if (outcome := self.engine.serve()) is None:
            return None
        decision = outcome.decided[0].decision
        encoded: bytes = _encode(decision)
        self._staged_bytes += len(encoded)
        self._stage(Decided(None, None, Raw(encoded), 0), outcome)
        return decision, encoded

    def declare(self, definition: Definition) -> None:
        """Record what the configuration now says, to compare its next edit with."""
        self.index.declared = definition
        self._stage(Declared(definition))

    def settle(self, witness: Witness, shadows: dict[str, float]) -> None:
        """Record an ended epoch's final certificate, and what its shadows earned."""
        self.index.note_final(settled := Settled(witness, shadows))
        self._stage(settled)

    def uncommitted(self, at_least_one: bool) -> list[Block]:
        """The blocks to append to the journal, with all that is staged."""
        if self._staged or (at_least_one and not self._blocks):
            self._close_block()
        return list(self._blocks)

    def committed(self) -> None:
        """Note that the journal now holds the blocks that `uncommitted` gave."""
        self._blocks.clear()

    def redo(self, block: Block, entries: list[Entry]) -> None:
        """Repeat what these entries of a committed block did."""
        for entry in entries:
            if isinstance(entry, Step):
                for epoch in apply_to(self.engine, entry).ended:
                    self._note_ended(epoch)
            elif isinstance(entry, Declared):
                self.index.declared = entry.definition
            elif isinstance(entry, Settled):
                self.index.note_final(entry)
            elif isinstance(entry, Ended):
                self.index.note_date(entry)
            else:
                self.index.note_checkpoint(entry)
        self.index.note_block(block)

    def _room_to_grow(self, proposal: Proposal) -> int:
        """How much larger a later decision for this work may be, as that cannot be refused."""
        if not proposal.waits:
            return _BYTES_OF_WAITING
        offers = standing_offers(self.engine.roster, proposal.arrival)
        sizes = [len(_encode(name)) for name in offers]
        # Its `user` and its `runner_up` are named too.
        names = min(proposal.places, len(sizes)) + 2
        return _BYTES_OF_WAITING + names * (max(sizes) + _BYTES_OF_A_WIN)

    def _stage_idle_time(self) -> None:
        if self._idle_time is not None:
            self._staged.append(self._idle_time)
            self._idle_time = None

    def _stage(self, entry: Entry, outcome: Outcome | None = None) -> None:
        self._stage_idle_time()
        self._staged.append(entry)
        if outcome is not None and outcome.ended:
            for epoch in outcome.ended:
                self._note_ended(epoch)
                self.index.note_date(date := Ended(epoch.number, self.now))
                self._staged.append(date)
            spacing = _CHECKPOINT_SPACING * self.index.checkpoint_bytes
            least = 0 if self.is_pruned else _UNPRUNED_SPACING_BYTES
            if self.index.bytes_since_checkpoint + self._staged_bytes >= max(spacing, least):
                self._checkpoint()
        if len(self._staged) >= ENTRIES_PER_BLOCK:
            self._close_block()

    def _note_ended(self, epoch: Epoch) -> None:
        self.last_ended = epoch if self.engine.ended_by_count else None
        self.index.note_ended(witness_of(epoch), epoch.placed)

    def _checkpoint(self) -> None:
        start, answers = self.engine.restate("start"), self.engine.answers.dump()
        self._staged.append(checkpoint := Checkpoint(start, self.index.declared, answers, self.now))
        self.index.note_checkpoint(checkpoint)
        if not self.is_pruned:
            del self.index.checkpoints[:-_UNPRUNED_CHECKPOINTS]
        self._close_block()  # One to a block, so that a position names one.

    def _close_block(self) -> None:
        block = encode_block(self.index.position + 1, self.engine.epoch.seq, self._staged)
        self._blocks.append(block)
        self._staged, self._staged_bytes = [], 0
        self.index.note_block(block)


def _has_dates(command: Control) -> bool:
    if isinstance(command, SetQuota):
        return command.spec is not None and command.spec.until is not None
    return isinstance(command, SetUser) and command.spec.has_dates


def _has_terms(arrival: Arrival) -> bool:
    return arrival.priority is not None or arrival.wait is not None or arrival.hold is not None
