"""What the daemon and the solver's process say to each other, in frames with a length in front."""

from msgspec import Struct

from adapters.config.schema import Cluster
from adapters.factories import encode_msgpack
from allocator.messages.certificates import Price
from allocator.valuations import AnyValuation

LENGTH_BYTES = 4


class Job(Struct, frozen=True):
    """Bound the optimum of the decisions `first_seq` to `last_seq`, which these blocks hold."""

    pool: str
    first_seq: int
    last_seq: int
    first_position: int
    last_position: int
    valuations: dict[str, AnyValuation]
    is_final: bool = False


class Result(Struct, frozen=True):
    prices: dict[str, Price] = {}
    upper_bound: float = float("inf")
    error: str | None = None


class Setup(Struct, frozen=True):
    state_directory: str
    module_path: list[str]
    cluster: Cluster


def frame(message: Job | Result | Setup) -> bytes:
    content = encode_msgpack(message)
    return len(content).to_bytes(LENGTH_BYTES) + content
