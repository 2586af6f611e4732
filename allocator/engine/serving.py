"""Whether an arrival waits, and the next decision that the waiting line is owed.

At one moment, things happen in this order: holds run out, tickets that are overdue or cancelled are
closed, free users take tickets in the order of the line, and tickets that are just due expire.
Nothing here changes what the pool would decide.
"""

from typing import final

from msgspec.structs import replace

from allocator.bids import Bid
from allocator.engine.bidders import Bidding, standing_offers
from allocator.engine.deciding import assess, decide, describe
from allocator.engine.dispatch import Dispatch
from allocator.engine.epoch import Epoch
from allocator.engine.line import Verdict
from allocator.engine.steps import Proposal
from allocator.engine.tickets import Ticket
from allocator.errors import Rejected
from allocator.messages.arrivals import Arrival, Decision, Reason
from allocator.messages.digest import timed_fingerprint
from allocator.messages.quotas import QuotaKey
from allocator.quotas.accounts import first_unfitting
from allocator.times import rfc_3339
from allocator.valuations.base import Offer


def is_closed(decision: Decision) -> bool:
    """Whether a ticket left the line without the policy being asked."""
    return decision.reason in ("expired", "cancelled")


@final
class Serving:
    """Reads one epoch and the pool's tickets together."""

    def __init__(self, epoch: Epoch, dispatch: Dispatch) -> None:
        self._epoch, self._dispatch = epoch, dispatch

    def timed(self, proposal: Proposal) -> Proposal:
        """The proposal for a new arrival, with its time and with whether it would wait."""
        proposal.decision = replace(proposal.decision, at=rfc_3339(self._dispatch.now))
        if proposal.decision.user is None and proposal.places:
            proposal.waits = self.would_wait(proposal.arrival, proposal.bids, ())
        return proposal

    def would_wait(self, arrival: Arrival, bids: list[Bid], excluded: tuple[str, ...]) -> bool:
        """Whether an arrival that nobody takes now may wait, and has somebody to wait for."""
        epoch = self._epoch
        # An edit that brings in `wait` ends `paced` only with the epoch.
        if not self._dispatch.may_wait(arrival) or epoch.policy.without_count is not None:
            return False
        if bids:
            return True
        for name, offer in standing_offers(epoch.roster, arrival).items():
            user = epoch.roster.users.get(name)
            is_paused = user is not None and user.is_paused and not user.is_away
            is_paused = is_paused and name not in excluded
            if is_paused and epoch.bidders.on_fitting({name: offer}, with_retired=True).bids:
                return True
        return False

    def next_proposal(self) -> Proposal | None:
        """The next decision for a ticket in the line, if one is due or can be placed."""
        dispatch = self._dispatch
        if (ticket := dispatch.waiting.first_due(dispatch.now - 1)) is not None:
            return self._without_waiting(ticket) or self.closing(ticket)
        while (taken := dispatch.line.first_taken(self._judge, self._room)) is not None:
            if (proposal := self.deciding(taken[0])) is not None:
                return proposal
            dispatch.line.pass_over(taken[1])
        ticket = dispatch.waiting.first_due(dispatch.now)
        return None if ticket is None else self.closing(ticket)

    def bidding(self, ticket: Ticket) -> Bidding:
        """The bids for a ticket. An offer that no longer fits its user is dropped."""
        return self._epoch.bidders.on_fitting(self._dispatch.line.offers_of(ticket))

    def proposal(self, ticket: Ticket, bidding: Bidding, decision: Decision) -> Proposal:
        """The proposal that carries out this decision for a ticket in the line."""
        arrival = ticket.arrival
        if is_closed(decision):
            if self._epoch.has_quotas:  # The optimum may place it, at its costs.
                self._epoch.charging.charge(bidding.bids, arrival)
            # The policy was not asked, so that its own bounds no longer hold.
            for bid in bidding.bids:
                bid.blocked = decision.reason
        content = timed_fingerprint(arrival)
        proposal = Proposal(self._epoch, arrival, content, self.places(ticket), bidding, decision)
        proposal.ticket = ticket
        return proposal

    def places(self, ticket: Ticket) -> int:
        """How many winners a ticket may have. The pool's `winners` may have fallen meanwhile."""
        most = self._epoch.winners or 1
        return min(ticket.arrival.winners or most, most)

    def _judge(self, ticket: Ticket, name: str, offer: Offer) -> Verdict:
        epoch = self._epoch
        try:
            bids = epoch.bidders.on_offers({name: offer}, with_retired=True).bids
            assess(epoch, ticket.arrival, bids)
        except Rejected:
            return "passes"
        for bid in bids:
            if not bid.bidder.user.is_present():
                return "busy"
            if bid.blocked is not None:
                return self._blocked(bid)
            if bid.gain > 0.0 or not epoch.declines_worthless:
                return "takes"
        return "passes"

    def _blocked(self, bid: Bid) -> Verdict:
        """Apart from named quotas, the rules that go with `wait` block every offer alike."""
        charge = first_unfitting(bid.charges)
        if charge is not None and charge.account.terms.name in self._epoch.charging.terms:
            return charge
        return "busy"

    def _room(self, key: QuotaKey) -> float:
        charging, users = self._epoch.charging, self._epoch.roster.users
        return charging.find(charging.terms[key[0]], users.get(key[1] or "")).room()

    def _without_waiting(self, ticket: Ticket) -> Proposal | None:
        """The decision for declined work that could not wait, and so is decided as it comes."""
        is_new = bool(ticket.earlier_ids) and ticket.entered == self._dispatch.now
        if ticket.is_cancelled or not is_new:
            return None
        return self.deciding(ticket)

    def deciding(self, ticket: Ticket) -> Proposal | None:
        """The policy's decision for a ticket, or None if custom code fails on it."""
        bidding = self.bidding(ticket)
        try:
            proposal = decide(self._epoch, ticket.arrival, bidding, self.places(ticket))
            proposal.check_wins()
        except Rejected:
            return None
        return self.proposal(ticket, bidding, self._dated(ticket, proposal.decision))

    def closing(self, ticket: Ticket) -> Proposal:
        """The proposal that gives a ticket to nobody, as it has expired or is cancelled."""
        reason: Reason = "cancelled" if ticket.is_cancelled else "expired"
        decision = replace(describe(self._epoch, ticket.arrival, [], [], 0), reason=reason)
        return self.proposal(ticket, self.bidding(ticket), self._dated(ticket, decision))

    def _dated(self, ticket: Ticket, decision: Decision) -> Decision:
        now, first_id = self._dispatch.now, ticket.earlier_ids[0] if ticket.earlier_ids else None
        waited = (now - ticket.since) / 1000
        return replace(decision, at=rfc_3339(now), waited=waited, replaces=first_id)
