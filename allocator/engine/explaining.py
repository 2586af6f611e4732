"""Why each offer of an arrival won or lost, read from a proposal that is not yet committed.

The policy and the rules give their own reasons. Nothing here changes the pool.
"""

from typing import Final, final

from allocator.bids import Bid
from allocator.engine.bidders import standing_offers
from allocator.engine.deciding import assess
from allocator.engine.engine import Engine
from allocator.engine.serving import Serving, is_closed
from allocator.engine.steps import Duplicate, Proposal
from allocator.errors import Rejected
from allocator.figures import figure, told_apart
from allocator.messages.arrivals import Arrival, Waiting
from allocator.messages.explanations import ExplainedOffer, Explanation, OfferOutcome
from allocator.policies.base import EQUAL_CURVATURE, best_open
from allocator.valuations.base import Offer, offer_in_words


def explain(proposal: Proposal) -> Explanation:
    """Explain each of a proposal's offers, also those to users who are absent."""
    epoch, arrival = proposal.epoch, proposal.arrival
    proposal.check_is_current(epoch)
    bids = _assessed(proposal) if is_closed(proposal.decision) else proposal.bids
    explainer, standing = _Explainer(proposal, bids), standing_offers(epoch.roster, arrival)
    offers = [explainer.of_bid(bid) for bid in explainer.in_order()]
    for name in sorted(standing.keys() - {_name(bid) for bid in bids}):
        if offer := _positive(standing[name]):
            offers.append(explainer.of_dropped(name, offer))
    answer = Waiting(arrival.id, epoch.pool) if proposal.waits else proposal.decision
    return Explanation(answer, offers)


def explain_arrival(engine: Engine, arrival: Arrival) -> Explanation | None:
    """Why an arrival would go as it would, or None if it repeats one that is decided.

    Raises `Rejected` if the pool would refuse it.
    """
    proposal = engine.propose(arrival)
    if isinstance(proposal, Duplicate):
        return explain_waiting(engine, arrival.id)
    engine.admit(proposal)
    return explain(proposal)


def explain_waiting(engine: Engine, id: str) -> Explanation | None:
    """Why nobody can take an arrival of the line now, or None if no such one waits."""
    ticket = engine.dispatch.waiting.by_id.get(id)
    if ticket is None:
        return None
    proposal = Serving(engine.epoch, engine.dispatch).closing(ticket)
    proposal.waits = True
    return explain(proposal)


def _assessed(proposal: Proposal) -> list[Bid]:
    """Fresh bids for a ticket that the policy was not asked about, without those that fail."""
    epoch, arrival = proposal.epoch, proposal.arrival
    bids: list[Bid] = []
    for bid in proposal.bids:
        try:
            bid.bidder.account.gain(bid.offer)
            bids.append(Bid(bid.bidder, bid.offer))
        except Rejected:
            continue
    assess(epoch, arrival, bids)
    return bids


@final
class _Explainer:
    """Words the fate of each of one arrival's bids."""

    def __init__(self, proposal: Proposal, bids: list[Bid]) -> None:
        self._proposal: Final = proposal
        self._epoch: Final = proposal.epoch
        self._bids: Final = bids
        listed = [each.user for each in proposal.decision.winners or []]
        places = {name: place for place, name in enumerate(listed)}
        self._winners: Final = sorted(
            [bid for bid in bids if bid.has_won], key=lambda bid: places.get(_name(bid), 0)
        )
        declines, policy = self._epoch.declines_worthless, self._epoch.policy
        rivals = [x for x in bids if (x.gain > 0.0 or not declines) and not policy.saves(x)]
        self._best_loser: Final = best_open(rivals)

    def in_order(self) -> list[Bid]:
        """The winners, then those who could have won, and then those whom a rule blocked."""
        losers = [bid for bid in self._bids if not bid.has_won]
        losers.sort(key=lambda bid: (bid.blocked is not None, -bid.score, bid.tie_order()))
        return self._winners + losers

    def of_bid(self, bid: Bid) -> ExplainedOffer:
        outcome, why = self._fate(bid)
        offer = _positive(bid.offer)
        return ExplainedOffer(_name(bid), offer, bid.gain, bid.score, outcome, f"{why}.")

    def of_dropped(self, name: str, offer: Offer) -> ExplainedOffer:
        """An offer that the engine never weighed."""
        user, ticket = self._epoch.roster.users.get(name), self._proposal.ticket
        valuation = self._epoch.roster.options.default if user is None else user.valuation
        if ticket is not None and name in ticket.excluded:
            cause = "has declined this work, or already holds it"
        elif user is not None and user.is_retired:
            cause = "is paused" if user.is_paused else "has been removed from the pool"
        elif valuation is None:
            cause = "is no user of the pool"
        elif (now := self._epoch.roster.now) < (dates := self._epoch.roster.dates_of(valuation))[0]:
            cause = f"takes part only from {valuation.from_}"
        elif now >= dates[1]:
            cause = f"took part only until {valuation.until}"
        else:
            cause = "now has a valuation that cannot take it"
        why = f"{name} {cause}, so the offer of {offer_in_words(offer)} does not count."
        return ExplainedOffer(name, offer, 0.0, 0.0, "inactive", why)

    def _fate(self, bid: Bid) -> tuple[OfferOutcome, str]:
        epoch, proposal = self._epoch, self._proposal
        if bid.has_won:
            return "won", self._won(bid)
        if epoch.declines_worthless and not bid.gain:
            return "worthless", f"{_gains(bid, '0')}, and the pool declines what is worthless"
        if bid.blocked is not None:
            why = f"{_gains(bid, figure(bid.gain), 'would gain')}, but {self._obstacle(bid)}"
            return "full" if bid.blocked == "full" else "ahead", why
        if is_closed(proposal.decision) or not proposal.places:
            return "inactive", f"{_gains(bid, figure(bid.gain), 'would gain')}, but {self._over()}"
        if len(self._winners) < proposal.places or epoch.policy.saves(bid):
            return "saved", f"{self._scores(bid, figure(bid.score))}; it is kept for a better offer"
        last = self._winners[-1]
        if bid.score == last.score:
            tie = f"{_name(last)} has the same, and won the tie {self._tie_break(last, bid)}"
            return "tied", f"{self._scores(bid, figure(bid.score))}; {tie}"
        own, best = told_apart(bid.score, last.score)
        won = "won" if proposal.places == 1 else f"took the last of {proposal.places:,} places"
        why = f"{self._scores(bid, own)}; {_name(last)} {won} with {_measure(last)} of {best}"
        return "outbid" if bid.gain else "worthless", why

    def _won(self, bid: Bid) -> str:
        loser, places = self._best_loser, self._proposal.places
        if loser is None:
            own = figure(bid.score)
            rivals = "it had no rival" if places == 1 else "it had no rival for its place"
        elif loser.score == bid.score:
            own = figure(bid.score)
            rivals = f"it won the tie with {_name(loser)} {self._tie_break(bid, loser)}"
        else:
            own, other = told_apart(bid.score, loser.score)
            rivals = f"the best who lost is {_name(loser)}, with {_measure(loser)} of {other}"
        return f"{self._scores(bid, own)}; {rivals}"

    def _scores(self, bid: Bid, score: str) -> str:
        """The bid's gain, and its score too if the policy has something to say about that."""
        reason = self._epoch.policy.explain(bid)
        if bid.score == bid.gain:
            return f"{_gains(bid, score)}, {reason}" if reason else _gains(bid, score)
        reason = reason or f"under {self._epoch.options.policy}"
        return f"{_gains(bid, figure(bid.gain))} and scores {score}, {reason}"

    def _obstacle(self, bid: Bid) -> str:
        epoch, arrival = self._epoch, self._proposal.arrival
        for rule in epoch.rules:
            if rule.blocks(bid, arrival, epoch.progress) is not None:
                return rule.explain(bid, epoch.progress)
        return epoch.rulebook.quotas.explain_beside_winners(bid)

    def _over(self) -> str:
        if self._proposal.waits:
            return "the line has still to be served, or custom code fails on this arrival"
        if not self._proposal.places:
            return "the arrival asks for no winner"
        is_expired = self._proposal.decision.reason == "expired"
        return "the arrival's wait had run out" if is_expired else "the arrival was cancelled"

    def _tie_break(self, winner: Bid, loser: Bid) -> str:
        least, most = [bid.bidder.account.curvature(bid.offer) for bid in (winner, loser)]
        if most > least + EQUAL_CURVATURE:
            return "by a lower curvature, {} against {}".format(*told_apart(least, most))
        ties, rule = self._epoch.rulebook.ties, self._epoch.ties
        if rule == "least_loaded" and ties.load_of(winner) != ties.load_of(loser):
            return f"by a lighter load, {ties.load_of(winner):,} against {ties.load_of(loser):,}"
        earlier, later = [ties.last_won.get(_name(bid), 0) for bid in (winner, loser)]
        if rule is not None and earlier < later:
            return "by having gone longer without a win"
        return "by coming earlier in the order of the users"


def _gains(bid: Bid, gain: str, verb: str = "gains") -> str:
    """A clause with the bid's gain, and with what makes that differ from its offer."""
    account, name = bid.bidder.account, _name(bid)
    weight = "" if account.weight == 1.0 else f" at a weight of {figure(account.weight)}"
    if holdings := account.explain(bid.offer, bid.bidder.wins):
        return f"{name} {holdings}, so it {verb} {gain}{weight}"
    return f"{name} {verb} {gain}{weight}"


def _measure(bid: Bid) -> str:
    return "a gain" if bid.score == bid.gain else "a score"


def _name(bid: Bid) -> str:
    return bid.bidder.user.name


def _positive(offer: Offer) -> Offer:
    """An offer without the amounts that stand for none, and with its topics in order."""
    if isinstance(offer, dict):
        return {topic: amount for topic, amount in sorted(offer.items()) if amount > 0.0}
    return max(0.0, offer)
