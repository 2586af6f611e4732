"""What a pool knows about its own journal, beside the engine's state."""

from msgspec import Struct

from adapters.factories import encode_json
from adapters.journal.entries import Checkpoint, Ended, Settled
from adapters.journal.protocol import Block
from allocator.messages.certificates import Certificate, Witness
from allocator.messages.definition import Definition

_REMEMBERED_FINALS = 100


class Unsettled(Struct):
    """An epoch that has ended and awaits its final certificate, with the blocks that hold it."""

    witness: Witness
    checkpoint_position: int
    last_position: int
    placed: int
    started_at: float | None
    ended_at: float | None = None

    def summary(self) -> "EpochSummary":
        """The epoch with the bounds that it had as it ended."""
        dates = self.started_at, self.ended_at
        return EpochSummary(self.witness.certificate, self.placed, *dates, {})


class EpochSummary(Struct):
    """An epoch in brief. Dates are in seconds since 1970, and storage format 1 recorded none."""

    certificate: Certificate
    placed: int
    started_at: float | None
    ended_at: float | None
    shadows: dict[str, float]
    # False while it runs or awaits its last solve, which may tighten it and adds the shadows.
    is_final: bool = False


class CheckpointPlace(Struct, array_like=True):
    """A reader can start here, so the journal before it may be dropped."""

    position: int
    seq: int
    at: float


class Index(Struct):
    """Where the journal ends, where a reader can start, and what became of past epochs."""

    declared: Definition
    position: int = 0
    checksum: int = 0
    # Of the last checkpoint, from which a reader reaches the running epoch.
    checkpoint_position: int = 1
    bytes_since_checkpoint: int = 0
    checkpoint_bytes: int = 0
    started_at: float | None = None
    unsettled: list[Unsettled] = []
    checkpoints: list[CheckpointPlace] = []
    past: list[EpochSummary] = []
    last_final: Witness | None = None

    def ended_epochs(self) -> list[EpochSummary]:
        """The last epochs that have ended, oldest first, whether or not they are final yet."""
        return [*self.past, *(each.summary() for each in self.unsettled)][-_REMEMBERED_FINALS:]

    def note_block(self, block: Block) -> None:
        """Move the journal's end to this block."""
        self.position, self.checksum = block.position, block.checksum
        self.bytes_since_checkpoint += len(block.body)

    def note_checkpoint(self, checkpoint: Checkpoint) -> None:
        """Note a checkpoint in the block that comes next."""
        self.checkpoint_position, self.started_at = self.position + 1, checkpoint.at
        self.checkpoints.append(
            CheckpointPlace(self.checkpoint_position, checkpoint.start.seq, checkpoint.at)
        )
        self.bytes_since_checkpoint, self.checkpoint_bytes = 0, len(encode_json(checkpoint))

    def note_ended(self, witness: Witness, placed: int) -> None:
        """Note that an epoch ends in the block that comes next, and awaits its final solve."""
        positions = self.checkpoint_position, self.position + 1
        self.unsettled.append(Unsettled(witness, *positions, placed, self.started_at))
        self.started_at = None

    def note_date(self, ended: Ended) -> None:
        """Note when the last epoch ended, which is when the running one began."""
        self.unsettled[-1].ended_at = self.started_at = ended.at

    def note_final(self, settled: Settled) -> None:
        """Note a final certificate. They come in order, but its epoch may have been pruned."""
        witness = settled.witness
        if self.unsettled and self.unsettled[0].witness.epoch == witness.epoch:
            summary = self.unsettled.pop(0).summary()
            summary.certificate, summary.shadows = witness.certificate, settled.shadows
            summary.is_final = True
            self.past.append(summary)
            del self.past[:-_REMEMBERED_FINALS]
        self.last_final = witness
