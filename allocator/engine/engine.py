"""The one state machine, driven alike by the library, the daemon, replay and recovery.

An arrival takes three steps, and a command two:

    proposal = engine.propose(arrival)    # decides, and changes nothing
    engine.admit(proposal)                # checks the limits; a recorded arrival skips this
    outcome = engine.commit(proposal)     # changes the pool, and says what followed

    outcome = engine.control(command)     # checks, and then applies; a recorded one is only applied

Invariants:
- An output depends only on the `Start` and on the committed inputs, in order.
- An input that raises `Rejected`, or is a duplicate, changes nothing.
- A proposal can be committed only while nothing has changed since it was made, and so only once.
- `seq` counts decisions from 1, across epochs. Only `skip_to` leaves a gap.
- Within an epoch, the policy and each user's valuation are fixed, apart from `adjust`.
- Reading a certificate or a snapshot changes no later output.
- `redo` reaches the state that `commit` reached, without deciding or refusing anything.
"""

from typing import final

from msgspec.structs import replace

from allocator.bids import Bid
from allocator.engine import commands
from allocator.engine.admission import check_limits
from allocator.engine.applying import apply
from allocator.engine.deciding import ask_rules, decide, places_for, score
from allocator.engine.state import PoolState
from allocator.engine.steps import Duplicate, Outcome, Proposal
from allocator.errors import Rejected, as_rejection, quote
from allocator.messages.arrivals import Arrival, Decision, winners_of
from allocator.messages.control import Change, Control
from allocator.messages.digest import command_fingerprint, fingerprint
from allocator.valuations.base import Offers


@final
class Engine(PoolState):
    """A pool that takes arrivals and commands. It keeps nothing of a step that is under way."""

    def propose(self, arrival: Arrival) -> Proposal | Duplicate:
        """What would become of an arrival. Raises `Rejected` if it is not valid."""
        id: str = arrival.id
        epoch = self.epoch
        try:
            asked = arrival.winners
            if asked is not None and epoch.winners is None:
                # Such a pool ignores the field, so it is no part of the content either.
                asked, arrival = None, replace(arrival, winners=None)
            content = fingerprint(arrival)
            if (number := self.recent.find(id)) is not None:
                return self._repeat(id, number, content)
            if id in self.rulebook.slots.by_arrival:
                raise Rejected("conflict", f"id {quote(id)} still holds a slot; release it first")
            places = places_for(asked, epoch.winners)
            return decide(epoch, arrival, epoch.bidders.on_arrival(arrival), places, content)
        except Exception as error:
            raise as_rejection(error, id) from error.__cause__

    def admit(self, proposal: Proposal) -> None:
        """Raise `Rejected` if committing the proposal would take the pool past a limit."""
        proposal.check_is_current(self.epoch)
        try:
            check_limits(proposal)
        except Exception as error:
            raise as_rejection(error, proposal.arrival.id) from error.__cause__

    def commit(self, proposal: Proposal) -> Outcome:
        """Carry a proposal out. Custom code may still refuse its win, with nothing changed."""
        proposal.check_is_current(self.epoch)
        try:
            for bid in proposal.bids:
                if bid.has_won:
                    bid.bidder.account.check_take(bid.offer)
        except Exception as error:
            raise as_rejection(error, proposal.arrival.id) from error.__cause__
        return self._carry_out(proposal)

    def arrive(self, arrival: Arrival) -> Decision | Duplicate:
        """Take all three steps, for a caller that wants only the decision."""
        proposal = self.propose(arrival)
        if isinstance(proposal, Duplicate):
            return proposal
        self.admit(proposal)
        self.commit(proposal)
        return proposal.decision

    def redo(self, arrival: Arrival, decision: Decision, counted: Offers | None = None) -> Outcome:
        """Carry out a recorded decision. Storage format 1 also recorded the offers that counted."""
        epoch, bidders = self.epoch, self.epoch.bidders
        if decision.epoch != epoch.number or decision.seq != epoch.seq + 1:
            raise ValueError(f"decision {decision.seq} cannot follow decision {epoch.seq}")
        if self.recent.find(decision.id) is not None:
            raise ValueError(f"decision {decision.seq} is a second one for {quote(decision.id)}")
        places = places_for(arrival.winners, epoch.winners)
        bidding = bidders.on_arrival(arrival) if counted is None else bidders.on_offers(counted)
        self._mark_as_recorded(arrival, bidding.bids, decision)
        content = fingerprint(arrival)
        return self._carry_out(Proposal(epoch, arrival, content, places, bidding, decision))

    def control(self, command: Control) -> Outcome:
        """Check a command against the pool's limits, and apply it unless it is a repeat."""
        if command.source is not None or self.answers.find(command.id) is None:
            try:
                commands.check(command, self)
            except Rejected as error:
                raise as_rejection(error, command.id) from None
        return self.apply_command(command)

    def apply_command(self, command: Control) -> Outcome:
        """Apply a command with no check, unless it is a repeat. The daemon's own never are."""
        if command.source is not None:
            return self._obey(command)
        content, earlier = command_fingerprint(command), self.answers.find(command.id)
        if earlier is None:
            outcome = self._obey(command)
            self.answers.add(content, outcome.answer())
            return outcome
        if earlier[0] != content:
            message = f"id {quote(command.id)} was used for another control message"
            raise Rejected("conflict", message, command.id)
        return Outcome((), (), None, earlier[1])

    def _repeat(self, id: str, number: int, content: int) -> Duplicate:
        seq = self.recent.seq_of(id) or 0
        if self.recent.fingerprint(number) != content:
            raise Rejected(
                "conflict", f"id {quote(id)} was decided as seq {seq}, with other content"
            )
        return Duplicate(seq)

    def _mark_as_recorded(self, arrival: Arrival, bids: list[Bid], decision: Decision) -> None:
        """Leave the bids as they were when this decision was proposed."""
        epoch = self.epoch
        if epoch.needs_gains:
            for bid in bids:
                try:
                    score(epoch, bid)
                except Rejected:  # Custom code worked then, and fails now.
                    bid.gain, epoch.follows_policy = 0.0, False
        ask_rules(epoch, arrival, bids)
        gains = {winner.user: winner.gain for winner in winners_of(decision)}
        for bid in bids:
            if bid.bidder.user.name in gains:
                bid.has_won, bid.gain = True, gains.pop(bid.bidder.user.name)
        if gains:
            raise ValueError(f"decision {decision.seq} names a winner who had no offer")

    def _carry_out(self, proposal: Proposal) -> Outcome:
        epoch = self.epoch
        apply(proposal)
        winners: list[int] = []
        for bid in proposal.bids:
            bidder = bid.bidder
            if bidder.columns.is_custom:
                found = self.code_checks.see(bidder.user, bidder.valuation, bid.offer)
                epoch.counterexample = epoch.counterexample or found
            if bid.has_won:
                winners.append(bidder.user.order)
        self.recent.add(proposal.arrival.id, epoch.seq, proposal.fingerprint, winners)
        if epoch.arrivals >= epoch.length:
            return Outcome((proposal,), (self.end_epoch(by_count=True),))
        return Outcome((proposal,), ())

    def _obey(self, command: Control) -> Outcome:
        epoch = self.epoch
        try:
            effect = commands.apply(command, self)
        except Rejected as error:
            raise as_rejection(error, command.id) from None
        ended = () if self.epoch is epoch else (epoch,)
        epoch.version += 1
        if command.at is not None:
            self.clock_mark = command.at
        if effect.waits and command.source == "config" and not self.epoch.arrivals:
            # Nothing has been decided under the old terms, so nothing needs them.
            self.reopen_epoch()
            effect = commands.Effect("takes effect at once, as the epoch is empty")
        if effect.changes_terms:
            self.epoch.follow_roster()
        name, number = str(type(command).__struct_config__.tag), self.epoch.number
        if effect.waits:
            change = Change(command.id, self.pool, name, "next_epoch", number + 1, effect.message)
        else:
            change = Change(command.id, self.pool, name, "now", number, effect.message)
        return Outcome((), ended, command, change)
