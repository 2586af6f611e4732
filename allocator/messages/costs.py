"""From an arrival's `costs`, as they were sent, to checked numbers.

The decoder leaves them as they are, because a pool with no quota ignores them.
"""

from typing import Any

from allocator.errors import Rejected, quote
from allocator.messages.numbers import as_number
from allocator.messages.quotas import Costs
from allocator.names import canonical
from allocator.valuations.base import LARGEST_NUMBER, SMALLEST_NUMBER


def checked_costs(given: Any) -> Costs | None:
    """The costs as floats, in place, or None if there are none. Raises `Rejected`."""
    if not isinstance(given, dict):
        raise Rejected("invalid_offer", f"`costs` must map quotas to costs, not {quote(given)}")
    return _checked(given, None) or None


def _checked(costs: dict[Any, Any], quota: str | None) -> dict[Any, Any]:
    """All the costs by quota, or with `quota`, that one's by user."""
    is_ascii = True
    for name, cost in costs.items():
        if not isinstance(name, str):
            raise Rejected("invalid_offer", f"a name in `costs` must be text, not {quote(name)}")
        is_ascii = is_ascii and name.isascii()
        if quota is None and isinstance(cost, dict):
            costs[name] = _checked(cost, name)
        elif not _is_ready(cost):
            costs[name] = _amount(cost, name, quota)
    if is_ascii:
        return costs
    renamed = {canonical(name): cost for name, cost in costs.items()}
    if len(renamed) < len(costs):
        raise Rejected("invalid_offer", "`costs` has one name twice, in different Unicode forms")
    return renamed


def _is_ready(cost: Any) -> bool:
    if type(cost) is not float:
        return False
    amount: float = cost
    return SMALLEST_NUMBER <= amount <= LARGEST_NUMBER


def _amount(cost: Any, name: str, quota: str | None) -> float:
    # Null is refused too, because many encoders write that for a NaN.
    number = as_number(cost)
    if number is None or not 0.0 <= number <= LARGEST_NUMBER:
        place = quote(name) if quota is None else f"{quote(quota)} for {quote(name)}"
        wanted = f"a number from 0 to {LARGEST_NUMBER:g}"
        raise Rejected("invalid_offer", f"the cost in {place} must be {wanted}, not {quote(cost)}")
    return number if number >= SMALLEST_NUMBER else 0.0
