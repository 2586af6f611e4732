"""The two ways in which an epoch's holdings change: by a decision, and by an adjustment."""

from allocator.engine.epoch import Epoch
from allocator.engine.steps import Proposal
from allocator.messages.digest import extend
from allocator.roster import User


def apply(proposal: Proposal) -> None:
    """Give the arrival to its winners, and count its offers in the bounds of its epoch."""
    epoch, arrival, bids = proposal.epoch, proposal.arrival, proposal.bids
    proposal.check_is_current(epoch)
    id: str = arrival.id
    second: float = proposal.decision.runner_up_gain
    running, history = epoch.running, epoch.history
    epoch.version += 1
    epoch.bidders.enrol(proposal.bidding)
    epoch.policy.learn(bids, proposal.places)
    epoch.seq += 1
    is_placed = False
    for bid in bids:
        bidder = bid.bidder
        if not bidder.has_joined:
            epoch.bidders.join(bidder)
        if bid.has_won:
            is_placed = True
            bidder.wins += 1
            bidder.account.take(bid.offer)
            running.record(bidder.winnings, id, epoch.seq, bid.gain, second)
            for rule in epoch.rules:
                rule.record(bid, arrival, epoch.progress)
        elif bid.blocked is not None:
            epoch.follows_policy = False
        running.see(bidder.winnings, bid.offer)
        history.add_offer(bidder.columns, bid.offer)
    if bids:
        history.end_arrival(min(proposal.places, len(bids)))
    if is_placed:
        epoch.placed += 1
    epoch.progress.arrivals += 1
    epoch.digest = extend(epoch.digest, proposal.fingerprint)


def adjust(epoch: Epoch, user: User, budget: float | None, capacity: int | None) -> None:
    """Change a user's budget or capacity for the rest of the epoch.

    The optimum is taken with the largest of each, so the bound may rise and never falls.
    """
    bidder, name, history = epoch.bidders.find(user), user.name, epoch.history
    if not bidder.has_joined:
        epoch.bidders.join(bidder)
    history.flush()
    epoch.version += 1
    epoch.follows_policy, epoch.policy.guarantee = False, 0.0
    earlier, columns = epoch.adjustments.get(name, (None, None)), history.columns
    epoch.adjustments[name] = (
        earlier[0] if budget is None else budget,
        earlier[1] if capacity is None else capacity,
    )
    if budget is not None and bidder.budget is not None:
        bidder.budget.set_budget(budget)
        largest = columns.largest_budgets.get(name, bidder.valuation.parameter())
        if budget > largest:
            columns.largest_budgets[name] = budget
            for bound in history.bounds:
                bound.raise_by(bidder.account.weight * (budget - largest))
    if capacity is not None:
        bidder.capacity, most = capacity, columns.capacity(bidder.columns)
        if most is not None and capacity > most:
            columns.largest_capacities[name] = capacity
            for bound in history.bounds:
                bound.raise_by((capacity - most) * bound.prices.of_capacities.get(name, 0.0))
    epoch.follow_roster()
