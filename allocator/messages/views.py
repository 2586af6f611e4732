"""How one user stands. Field names are the wire format."""

from msgspec import Struct

from allocator.messages.certificates import Price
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
