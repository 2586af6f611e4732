"""How a user, a quota, a waiting arrival or a slot stands. Field names are the wire format."""

from typing import Literal

from msgspec import Struct

from allocator.messages.certificates import Price
from allocator.messages.quotas import ChargeKind, Renewal
from allocator.valuations.specs import AnyValuation


class UserView(Struct, frozen=True, omit_defaults=True):
    """Everything is of the current epoch, except `open`, which outlasts epochs."""

    user: str
    spec: AnyValuation
    wins: int
    welfare: float
    # Of a budget, and otherwise None. `budget` and `capacity` include any adjustment.
    remaining: float | None
    open: int
    price: Price | None
    retired: bool
    spent: float | None
    budget: float | None
    capacity: int | None
    # About what one more win within the capacity would add to the optimum.
    capacity_price: float | None
    # Only for a user with a minimum: that, with any adjustment, and the wins that they still lack.
    minimum: int | None = None
    shortfall: int | None = None


class QuotaView(Struct, frozen=True):
    """One amount of a quota: the shared one, or with `user`, that user's own."""

    quota: str
    user: str | None
    # With any adjustment. For a quota that never renews, both are over all epochs.
    amount: float
    used: float
    # About what one more unit in this epoch would add to the optimum.
    price: float | None
    charge: ChargeKind
    renews: Renewal
    # What this epoch may use, and has used. They differ from the above only if it never renews.
    epoch_amount: float
    epoch_used: float


class WaitingArrival(Struct, frozen=True):
    """An arrival in the waiting line. `since` is when its work first came, in RFC 3339."""

    id: str
    priority: int | float
    since: str


class OpenSlot(Struct, frozen=True):
    """A win that is not yet released. `since` is when it was won, if the pool keeps time."""

    id: str
    user: str
    since: str | None


class ForecastView(Struct, frozen=True):
    """A learning pool's arrivals in one period of `epoch.every`, beside their forecast."""

    # How many past epochs the forecast rests on. With none, it takes the traffic to be even.
    learnt_epochs: int
    arrivals: int
    # What those epochs foretold before this one began: in all, and up to the pool's time.
    foretold: int | None
    foretold_by_now: int | None
    # The arrivals so far, and those that the latest forecast has still to come.
    expected: int
    # For each slice of the period, in order: its arrivals, what was foretold, and what is to come.
    slice_arrivals: list[int]
    slice_foretold: list[float]
    slice_to_come: list[float]


class PlanView(Struct, frozen=True):
    """How a budget, a capacity or a quota stands against its plan for the epoch."""

    # None for a user's own budget, whose `charge` is "spend", or capacity, whose is "win".
    quota: str | None
    user: str | None
    charge: ChargeKind
    standing: Literal["behind", "on_plan", "ahead"]
    # What the epoch may use, has used, was to have used by now, and will use at this pace.
    amount: float
    used: float
    planned: float
    projected: float
