"""What a pool knows about its own journal, beside the engine's state."""

from msgspec import Struct

from allocator.messages.certificates import Certificate, Witness
from allocator.messages.definition import Definition


class Unsettled(Struct):
    """An epoch that has ended and awaits its final certificate, with the blocks that hold it."""

    witness: Witness
    checkpoint_position: int
    last_position: int
    placed: int
    started_at: float | None
    ended_at: float | None = None


class EpochSummary(Struct):
    """Dates are in seconds since 1970. Storage format 1 recorded none."""

    certificate: Certificate
    placed: int
    started_at: float | None
    ended_at: float | None
    shadows: dict[str, float]


class CheckpointPlace(Struct, array_like=True):
    """A reader can start here, so the journal before it may be dropped."""

    position: int
    seq: int
    at: float


class Index(Struct):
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
