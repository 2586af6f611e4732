"""How a user, a quota, a waiting arrival or a slot stands. Field names are the wire format."""

from msgspec import Struct

from allocator.messages.certificates import Price
from allocator.messages.quotas import ChargeKind, Renewal
from allocator.valuations.specs import AnyValuation


class UserView(Struct, frozen=True):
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
