"""Reading how users stand in an epoch. Nothing here changes it."""

import heapq
import math
from typing import Literal, TypeAlias

from allocator.bids import Bidder
from allocator.engine.epoch import Epoch
from allocator.messages.certificates import Prices
from allocator.messages.views import UserView
from allocator.roster import User
from allocator.valuations.specs import Budget, immediate_changes, with_changes

UserOrder: TypeAlias = Literal["user", "wins", "spent", "open", "welfare", "saturation"]


def bidder_of(user: User, epoch: Epoch) -> Bidder:
    """The user in that epoch, even if they had no offer in it and have other terms by now."""
    known = epoch.bidders.by_name.get(user.name)
    return known or Bidder(user, epoch.former.get(user.name, user.valuation), None)


def view_of(user: User, epoch: Epoch, prices: Prices) -> UserView:
    """How one user stands in the epoch, with their prices among these."""
    bidder = bidder_of(user, epoch)
    account, welfare = bidder.budget, bidder.winnings.gains.value()
    remaining = spent = budget = None
    if account is not None:
        remaining, budget = account.left, account.budget
        # To the digits that what is left is kept to, so that 0.1 and 0.2 read 0.3.
        spent = float(f"{account.held.value():.14g}")
    spec, minimum = bidder.valuation, minimum_of(user, epoch)
    if changes := immediate_changes(spec, user.valuation):
        spec = with_changes(spec, changes)
    return UserView(
        user.name,
        spec,
        bidder.wins,
        welfare,
        remaining,
        epoch.rulebook.ledger.held_by(user.name),
        prices.of_valuations.get(user.name),
        user.is_retired,
        spent,
        budget,
        spec.capacity if bidder.capacity is None else int(bidder.capacity.limit),
        prices.of_capacities.get(user.name),
        minimum,
        None if minimum is None else max(0, minimum - bidder.wins),
    )


def minimum_of(user: User, epoch: Epoch) -> int | None:
    """The fewest wins that a user should have in the epoch, if they have a minimum in it.

    None is owed to a user with a capacity of 0, or to one who is absent and has had no offer.
    """
    bidder = epoch.bidders.by_name.get(user.name)
    if bidder is None and not user.is_present():
        return None
    valuation = epoch.former.get(user.name, user.valuation) if bidder is None else bidder.valuation
    capacity = valuation.capacity if bidder is None else bidder.largest_capacity()
    return None if capacity == 0 else epoch.minimums.get(user.name, valuation.minimum)


def shortfalls_of(epoch: Epoch) -> dict[str, int]:
    """For each user who is below their minimum, how many wins they lack."""
    found: dict[str, int] = {}
    for name, user in epoch.roster.users.items() if "minimum" in epoch.ignored else ():
        bidder = epoch.bidders.by_name.get(name)
        if (lacking := (minimum_of(user, epoch) or 0) - (bidder.wins if bidder else 0)) > 0:
            found[name] = lacking
    return found


def saturation_of(user: User, epoch: Epoch) -> float | None:
    """How full a user is, from 0 to 1: by their valuation, capacity or concurrency, if by any."""
    bidder, shares = bidder_of(user, epoch), list[float]()
    if (of_valuation := bidder.account.saturation()) is not None:
        shares.append(of_valuation)
    capacity = bidder.valuation.capacity if bidder.capacity is None else bidder.capacity.limit
    held = epoch.rulebook.ledger.held_by(user.name)
    for used, most in (bidder.wins, capacity), (held, user.valuation.concurrency):
        if most is not None:
            shares.append(min(1.0, used / most) if most else 1.0)
    return max(shares) if shares else None


def leading_users(
    epoch: Epoch,
    count: int,
    containing: str = "",
    order: UserOrder = "welfare",
    is_rising: bool = False,
) -> tuple[list[User], int]:
    """The first in this order among the users whose name has this text, and how many have it.

    Those with no figure in that column come last either way.
    """
    wanted = containing.casefold()
    users = [x for x in epoch.roster.users.values() if not wanted or wanted in x.name.casefold()]
    if order == "user":
        first = heapq.nsmallest if is_rising else heapq.nlargest
        return first(count, users, key=lambda user: user.name.casefold()), len(users)
    keys: list[tuple[float, int]] = []
    for place, user in enumerate(users):
        value = _figure_of(user, epoch, order)
        keys.append((math.inf if value is None else value if is_rising else -value, place))
    return [users[place] for _, place in heapq.nsmallest(count, keys)], len(users)


def _figure_of(user: User, epoch: Epoch, order: UserOrder) -> float | None:
    if order == "open":
        return float(epoch.rulebook.ledger.held_by(user.name))
    if order == "saturation":
        return saturation_of(user, epoch)
    bidder = epoch.bidders.by_name.get(user.name)
    if order == "spent":
        if bidder is None:
            return 0.0 if isinstance(user.valuation, Budget) else None
        return None if bidder.budget is None else bidder.budget.held.value()
    if bidder is None:
        return 0.0
    return float(bidder.wins) if order == "wins" else bidder.winnings.gains.value()
