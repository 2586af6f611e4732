"""Reading how users stand in an epoch. Nothing here changes it."""

import heapq

from allocator.bids import Bidder
from allocator.engine.epoch import Epoch
from allocator.messages.certificates import Prices
from allocator.messages.views import UserView
from allocator.roster import User
from allocator.valuations.specs import immediate_changes, with_changes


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


def leading_users(epoch: Epoch, count: int, containing: str = "") -> tuple[list[User], int]:
    """Those with the most welfare among the users whose name has this text, and how many have."""
    wanted, bidders = containing.casefold(), epoch.bidders.by_name
    leaders: list[tuple[float, int, User]] = []
    matching, least = 0, -1.0
    for user in epoch.roster.users.values():
        if wanted and wanted not in user.name.casefold():
            continue
        matching += 1
        bidder = bidders.get(user.name)
        welfare = 0.0 if bidder is None else bidder.winnings.gains.value()
        if welfare > least:
            heapq.heappush(leaders, (welfare, -user.order, user))
            if len(leaders) > count:
                least = heapq.heappop(leaders)[0]
    return [entry[2] for entry in sorted(leaders, reverse=True)], matching
