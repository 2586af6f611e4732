"""What the daemon and the solver's process say to each other."""

from typing import Literal

from msgspec import Struct, field

from allocator.messages.certificates import Prices
from allocator.messages.definition import PolicyName


class Job(Struct, frozen=True):
    """Bound the optimum of an epoch, as far as the block at `last_position` holds it."""

    pool: str
    epoch: int
    arrivals: int
    checkpoint_position: int
    last_position: int
    shadows: tuple[PolicyName, ...] = ()
    # `extend` keeps the prices of the job before, and carries their bound on to a later block.
    step: Literal["solve", "extend", "final"] = "solve"
    # It changes whenever the pool is recovered, as a restore may have replaced the journal.
    recovery: str = ""


class ShadowResult(Struct, frozen=True):
    """The pool's own welfare and each shadow policy's, on the same first arrivals of an epoch."""

    epoch: int = 0
    arrivals: int = 0
    own_welfare: float = 0.0
    welfare: dict[str, float] = {}


class Result(Struct, frozen=True):
    """The answer to a `Job`: prices, their bound and the shadows' welfare, or else an `error`."""

    prices: Prices = field(default_factory=Prices)
    upper_bound: float = float("inf")
    shadows: ShadowResult = field(default_factory=ShadowResult)
    error: str | None = None
    # The processor time that the process has used since its last answer, or since its start.
    cpu_seconds: float | None = None
