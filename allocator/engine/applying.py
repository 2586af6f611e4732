"""How a decision changes an epoch: its holdings, its rules and its bounds."""

from allocator.engine.adjusting import count_changes
from allocator.engine.steps import Proposal
from allocator.messages.digest import extend
from allocator.revisions import FIRST_REVISION
from allocator.tallying import tally


def apply(proposal: Proposal) -> None:
    """Give the arrival to its winners, and count its offers in the bounds of its epoch."""
    epoch, arrival, bids = proposal.epoch, proposal.arrival, proposal.bids
    proposal.check_is_current(epoch)
    id: str = arrival.id
    second: float = proposal.decision.runner_up_gain
    running, history = epoch.running, epoch.history
    epoch.version += 1
    is_placed, is_revised = False, epoch.progress.revision > FIRST_REVISION
    if epoch.newly_adjusted or epoch.charging.changed:
        count_changes(epoch)
    if not epoch.progress.arrivals:
        epoch.ignored_quotas = epoch.quotas_ignored()
    epoch.bidders.enrol(proposal.bidding)
    epoch.policy.learn(bids, proposal.places)
    if (learner := epoch.rulebook.learner) is not None:
        tally(learner, bids, proposal.places, epoch.progress.elapsed())
    epoch.seq += 1
    for bid in bids:
        bidder = bid.bidder
        if not bidder.has_joined:
            epoch.bidders.join(bidder)
            if epoch.has_quotas:
                epoch.charging.link(bidder)
            if bidder.user.is_admitted:
                epoch.set_guarantee()
        if bid.claims is not None:
            epoch.charging.record_costs(bid)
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
    if learner is not None:
        epoch.follow_traffic()
    epoch.digest = extend(epoch.digest, proposal.fingerprint)
