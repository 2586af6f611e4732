"""Arrivals and their answers. Field names are the wire format."""

from typing import Any, Literal, TypeAlias

from msgspec import Struct

from allocator.valuations.base import Offers


class Arrival(Struct, omit_defaults=True, gc=False):
    """One resource. Its offers are finite numbers, but not yet checked against any user."""

    id: str
    offers: Offers | None = None
    kind: str | None = None
    meta: Any = None
    pool: str | None = None
    # How many winners it asks for. A pool that does not set `winners` ignores this.
    winners: int | None = None
    # Only a timed pool reads these three. Text stands for a value that is no number, which such a
    # pool refuses.
    priority: int | float | str | None = None
    wait: int | float | str | None = None
    hold: int | float | str | None = None
    # As they were sent. Only a pool with quotas reads them, and makes them `Costs` first.
    costs: Any = None


class Winner(Struct, frozen=True, gc=False):
    """A user who got an arrival, and what it added to their value."""

    user: str
    gain: float


Reason: TypeAlias = Literal["full", "ahead", "saved", "expired", "cancelled"]


class Decision(Struct, frozen=True, omit_defaults=True, gc=False):
    """Who got an arrival, for good. `user` is None if nobody did."""

    id: str
    pool: str
    epoch: int
    seq: int
    user: str | None
    gain: float
    runner_up: str | None
    runner_up_gain: float
    discriminant: float | None
    meta: Any = None
    # Only in a pool that sets `winners`. The best comes first.
    winners: list[Winner] | None = None
    # Why it has fewer winners than it could have had.
    reason: Reason | None = None
    # Only in a timed pool: when it was made, and the seconds that the arrival waited, if it did.
    at: str | None = None
    waited: float | None = None
    # The first id of the work that a `decline` put back.
    replaces: str | None = None


class Waiting(Struct, frozen=True, gc=False):
    """The answer to an arrival that has joined the waiting line. Its decision comes later."""

    id: str
    pool: str
    waiting: Literal[True] = True


def winners_of(decision: Decision) -> list[Winner]:
    """The decision's winners, best first, whether or not its pool sets `winners`."""
    if decision.winners is not None:
        return decision.winners
    return [] if decision.user is None else [Winner(decision.user, decision.gain)]


class Rejection(Struct, frozen=True):
    """The answer to an input that was refused. `payload` is the start of that input."""

    pool: str
    id: str | None
    reason: str
    message: str
    payload: str
