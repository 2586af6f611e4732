"""From an arrival's bids to its decision. Nothing here changes the epoch."""

from allocator.bids import Bid
from allocator.certificate.running import discriminant_of
from allocator.engine.bidders import Bidding
from allocator.engine.epoch import Epoch
from allocator.engine.steps import Proposal
from allocator.errors import Rejected
from allocator.messages.arrivals import Arrival, Decision, Reason, Winner
from allocator.policies.base import best_open
from allocator.policies.greedy import Greedy


def decide(
    epoch: Epoch, arrival: Arrival, bidding: Bidding, places: int, fingerprint: int = 0
) -> Proposal:
    """Let the epoch's policy choose among the bids that its rules allow."""
    bids = bidding.bids
    assess(epoch, arrival, bids)
    if epoch.ties is not None:
        epoch.rulebook.ties.set_turns(bids, by_load=epoch.ties == "least_loaded")
    winners = epoch.policy.choose(bids, places, epoch.declines_worthless)
    if places > 1:
        block_beside_winners(bids)
    decision = describe(epoch, arrival, bids, winners, places)
    return Proposal(epoch, arrival, fingerprint, places, bidding, decision)


def assess(epoch: Epoch, arrival: Arrival, bids: list[Bid]) -> None:
    """Work out each bid's gain and score, and whether the rules let it win."""
    for bid in bids:
        bid.gain = bid.bidder.account.gain(bid.offer)
    if epoch.has_quotas:
        charge(epoch, arrival, bids)
    for bid in bids:
        bid.score = epoch.policy.score(bid)
    ask_rules(epoch, arrival, bids)


def charge(epoch: Epoch, arrival: Arrival, bids: list[Bid]) -> None:
    """Work out what each bid's win would take of the quotas, and show that to the policy."""
    epoch.charging.charge(bids, arrival)
    if bids and (claims := bids[0].claims) is not None:
        claims.next_state = epoch.policy.plan(bids)


def block_beside_winners(bids: list[Bid]) -> None:
    """Mark each bid that would fit its quotas alone, but does not beside those that have won."""
    if bids and (claims := bids[0].claims) is not None:
        claims.clear()
        for bid in bids:
            if bid.has_won:
                claims.add(bid.charges)
        for bid in bids:
            if bid.is_open():
                bid.blocked = claims.refusal(bid.charges)


def ask_rules(epoch: Epoch, arrival: Arrival, bids: list[Bid]) -> None:
    """Mark each bid that a rule blocks, with the reason of the first rule that does."""
    progress = epoch.progress
    for rule in epoch.rules:
        for bid in bids:
            if bid.blocked is None:
                bid.blocked = rule.blocks(bid, arrival, progress)


def describe(
    epoch: Epoch, arrival: Arrival, bids: list[Bid], winners: list[Bid], places: int
) -> Decision:
    """The decision to publish for these winners, of whom the best comes first."""
    user = runner_up = discriminant = listed = reason = None
    gain = second = 0.0
    if winners:
        user, gain = winners[0].bidder.user.name, winners[0].gain
        best_loser = best_open(bids)
        if best_loser is not None:
            runner_up, second = best_loser.bidder.user.name, best_loser.gain
    if second and isinstance(epoch.policy, Greedy):
        discriminant = discriminant_of(gain, second)
    if epoch.winners is not None:
        listed = [Winner(bid.bidder.user.name, bid.gain) for bid in winners]
    if len(winners) < places:
        reason = _reason_for_empty_places(bids, epoch.declines_worthless)
    return Decision(
        arrival.id,
        epoch.pool,
        epoch.number,
        epoch.seq + 1,
        user,
        gain,
        runner_up,
        second,
        discriminant,
        arrival.meta,
        listed,
        reason,
    )


def places_for(asked: int | None, winners: int | None) -> int:
    """How many winners an arrival may have, in a pool that sets `winners` or not."""
    if asked is None:
        return winners or 1
    if not 0 <= asked <= (winners or 1):
        raise Rejected("invalid_offer", f"`winners` must be a whole number from 0 to {winners}")
    return asked


def _reason_for_empty_places(bids: list[Bid], declines_worthless: bool) -> Reason | None:
    """Why a place stays empty, if some offer could have filled it. `full` is said only of all."""
    reason: Reason | None = None
    for bid in bids:
        if bid.has_won or (declines_worthless and not bid.gain):
            continue
        if bid.blocked is None:
            return "saved"
        if reason is None or reason == "full":
            reason = bid.blocked
    return reason
