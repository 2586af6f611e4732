"""The two ways in which an epoch's holdings change: by a decision, and by an adjustment."""

from allocator.engine.epoch import Epoch
from allocator.engine.steps import Proposal
from allocator.messages.digest import extend
from allocator.revisions import FIRST_REVISION
from allocator.roster import User


def apply(proposal: Proposal) -> None:
    """Give the arrival to its winners, and count its offers in the bounds of its epoch."""
    epoch, arrival, bids = proposal.epoch, proposal.arrival, proposal.bids
    proposal.check_is_current(epoch)
    id: str = arrival.id
    second: float = proposal.decision.runner_up_gain
    running, history = epoch.running, epoch.history
    epoch.version += 1
    is_placed, is_revised = False, epoch.progress.revision > FIRST_REVISION
    if epoch.newly_adjusted:
        for user in epoch.newly_adjusted.values():
            _count_limits(epoch, user, may_lower=is_revised and not epoch.arrivals)
        epoch.newly_adjusted.clear()
    epoch.bidders.enrol(proposal.bidding)
    epoch.policy.learn(bids, proposal.places)
    epoch.seq += 1
    for bid in bids:
        bidder = bid.bidder
        if not bidder.has_joined:
            epoch.bidders.join(bidder)
            if bidder.user.is_admitted:
                epoch.set_guarantee()
        if bid.has_won:
            is_placed = True
            bidder.wins += 1
            bidder.account.take(bid.offer)
            running.record(bidder.winnings, id, epoch.seq, bid.gain, second)
            for rule in epoch.rules:
                rule.record(bid, arrival, epoch.progress)
            if epoch.ties is not None:
                epoch.rulebook.ties.last_won[bidder.user.name] = epoch.seq
        elif bid.blocked is not None:
            epoch.follows_policy = False
        # A budget can be raised, and its curvature then depends on every offer again.
        running.see(bidder.winnings, bid.offer, is_revised and bidder.budget is not None)
        history.add_offer(bidder.columns, bid.offer)
    if bids:
        history.end_arrival(min(proposal.places, len(bids)))
    if is_placed:
        epoch.placed += 1
    epoch.progress.arrivals += 1
    epoch.digest = extend(epoch.digest, proposal.fingerprint)


def adjust(epoch: Epoch, user: User, budget: float | None, capacity: int | None) -> None:
    """Change a user's budget or capacity for the rest of the epoch."""
    bidder, name = epoch.bidders.find(user), user.name
    if not bidder.has_joined:
        epoch.bidders.join(bidder)
    epoch.version += 1
    epoch.follows_policy = False
    earlier = epoch.adjustments.get(name, (None, None))
    epoch.adjustments[name] = (
        earlier[0] if budget is None else budget,
        earlier[1] if capacity is None else capacity,
    )
    if budget is not None and bidder.budget is not None:
        bidder.budget.set_budget(budget)
        epoch.running.mark(bidder.winnings)
    if capacity is not None:
        bidder.capacity, epoch.given_capacity[name] = capacity, user
    epoch.newly_adjusted[name] = user
    if epoch.roster.revision == FIRST_REVISION:
        _count_limits(epoch, user, may_lower=False)
    epoch.follow_roster()


def _count_limits(epoch: Epoch, user: User, may_lower: bool) -> None:
    """Let the optimum use the user's present limits, as an arrival is being decided under them.

    It takes the largest that any arrival met, so only an epoch's first can lower them.
    """
    history, name, bidder = epoch.history, user.name, epoch.bidders.find(user)
    columns, (budget, capacity) = history.columns, epoch.adjustments[name]
    # What the first revision has counted already stays counted.
    is_counted = name in columns.largest_budgets or name in columns.largest_capacities
    replaces = may_lower and not is_counted
    if budget is not None and bidder.budget is not None:
        largest = columns.largest_budgets.get(name, bidder.valuation.parameter())
        if budget > largest or (replaces and budget != largest):
            history.flush()
            columns.largest_budgets[name] = budget
            for bound in history.bounds:
                bound.follow_budget(bidder.columns, largest, budget)
    if capacity is not None:
        most = columns.capacity(bidder.columns)
        if (most is not None and capacity > most) or (replaces and capacity != most):
            history.flush()
            columns.largest_capacities[name] = capacity
            for bound in history.bounds:
                bound.follow_capacity(bidder.columns, most or 0, capacity)
