"""The one state machine, driven alike by the library, the daemon, replay and recovery.

An arrival takes three steps, and a command two:

    proposal = engine.propose(arrival)    # decides, and changes nothing
    engine.admit(proposal)                # checks the limits; a recorded arrival skips this
    outcome = engine.commit(proposal)     # changes the pool, and says what followed

    outcome = engine.control(command)     # checks, and then applies; a recorded one is only applied

Either may free a user or bring a timer due, so the driver then takes the line's decisions in turn:

    while (outcome := engine.serve()) is not None: ...

Time is an input like any other. `steps_to` gives the commands that let it pass.

Invariants:
- An output depends only on the `Start` and on the committed inputs, in order.
- An input that raises `Rejected`, or is a duplicate, changes nothing.
- A proposal can be committed only while nothing has changed since it was made, and so only once.
  Otherwise `StaleProposal` is raised.
- `seq` counts decisions from 1, across epochs. Only `skip_to` leaves a gap.
- Within an epoch, the policy and each user's valuation are fixed, apart from `adjust`.
- Each accepted id gets one decision, at once or from `serve`.
- Once `serve` gives None, no timer is due, and no arrival that waits could be placed.
- The pool's time never goes back.
- Reading a certificate or a snapshot changes no later output.
- `redo` reaches the state that `commit` reached, without deciding or refusing anything.
"""

from collections.abc import Callable, Iterator
from typing import final

from msgspec.structs import replace

from allocator.bids import Bid
from allocator.engine import commands
from allocator.engine.adjusting import follow_terms
from allocator.engine.admission import check_limits, check_room_to_wait
from allocator.engine.applying import apply
from allocator.engine.charging import check_names
from allocator.engine.deciding import ask_rules, block_beside_winners, charge, decide, places_for
from allocator.engine.serving import Serving, is_closed
from allocator.engine.state import PoolState
from allocator.engine.steps import Duplicate, Outcome, Proposal, follows_a_break
from allocator.engine.tickets import check_terms
from allocator.errors import Rejected, as_rejection, quote
from allocator.messages.arrivals import Arrival, Decision, Waiting, winners_of
from allocator.messages.control import Advance, Change, Control
from allocator.messages.costs import checked_costs
from allocator.messages.digest import command_fingerprint, fingerprint, timed_fingerprint
from allocator.times import moment_of
from allocator.valuations.base import Offers


@final
class Engine(PoolState):
    """A pool that takes arrivals and commands. It keeps nothing of a step that is under way."""

    def propose(self, arrival: Arrival) -> Proposal | Duplicate:
        """What would become of an arrival. Raises `Rejected` if it is not valid."""
        id: str = arrival.id
        epoch, dispatch = self.epoch, self.dispatch
        try:
            asked = arrival.winners
            if asked is not None and epoch.winners is None:
                # Such a pool ignores the field, so it is no part of the content either.
                asked, arrival = None, replace(arrival, winners=None)
            if (costs := arrival.costs) is not None:
                costs = checked_costs(costs) if self.roster.quotas.by_name else None
                arrival = arrival if costs is arrival.costs else replace(arrival, costs=costs)
            if dispatch.is_timed:
                check_terms(arrival)
            content = self._fingerprint(arrival)
            if (number := self.recent.find(id)) is not None:
                return self._repeat(id, number, content)
            if dispatch.has_work_of(id):
                return self._repeat_of_open(id, content)
            if costs is not None:
                check_names(self.roster, costs, arrival.offers)
            places = places_for(asked, epoch.winners)
            proposal = decide(epoch, arrival, epoch.bidders.on_arrival(arrival), places, content)
            return Serving(epoch, dispatch).timed(proposal) if dispatch.is_timed else proposal
        except Exception as error:
            raise as_rejection(error, id) from error.__cause__

    def admit(self, proposal: Proposal) -> None:
        """Raise `Rejected` if committing the proposal would take the pool past a limit."""
        proposal.check_is_current(self.epoch)
        try:
            check_limits(proposal)
            if proposal.waits:
                check_room_to_wait(self.dispatch, self.roster)
        except Exception as error:
            raise as_rejection(error, proposal.arrival.id) from error.__cause__

    def commit(self, proposal: Proposal) -> Outcome:
        """Carry a proposal out. Custom code may still refuse its win, with nothing changed."""
        proposal.check_is_current(self.epoch)
        if proposal.waits:
            return self.enqueue(proposal.arrival)
        try:
            proposal.check_wins()
        except Exception as error:
            raise as_rejection(error, proposal.arrival.id) from error.__cause__
        return self._carry_out(proposal)

    def arrive(self, arrival: Arrival) -> Decision | Waiting | Duplicate:
        """Take all three steps, for a caller that wants only the answer."""
        proposal = self.propose(arrival)
        if isinstance(proposal, Duplicate):
            return proposal
        self.admit(proposal)
        self.commit(proposal)
        return Waiting(arrival.id, self.pool) if proposal.waits else proposal.decision

    def enqueue(self, arrival: Arrival) -> Outcome:
        """Put an arrival into the line, because its proposal or the journal says that it waits."""
        self.dispatch.join(self.dispatch.new_ticket(arrival))
        self.epoch.version += 1
        return Outcome((), ())

    def serve(self, preview: Callable[[Proposal], None] | None = None) -> Outcome | None:
        """Make the next decision that the waiting line is owed, if there is one.

        `preview` is shown its proposal first, and must change nothing.
        """
        if not self.dispatch.waiting.by_id:
            return None
        proposal = Serving(self.epoch, self.dispatch).next_proposal()
        if proposal is None:
            return None
        if preview is not None:
            preview(proposal)
        return self._carry_out(proposal)

    def steps_to(self, moment: int) -> Iterator[Advance]:
        """The commands that let time pass until then, so that each timer fires when it is due.

        Apply each, and `serve`, before taking the next.
        """
        while self.dispatch.now < moment:
            stop = min(self.dispatch.next_due(), moment)
            yield Advance(id="clock", source="clock", at=stop / 1000)

    def redo(
        self, arrival: Arrival | None, decision: Decision, counted: Offers | None = None
    ) -> Outcome:
        """Carry out a recorded decision. Without `arrival`, it is for one that waits in the line.

        Storage format 1 also recorded the offers that counted.
        """
        epoch, bidders = self.epoch, self.epoch.bidders
        if decision.epoch != epoch.number or decision.seq != epoch.seq + 1:
            raise ValueError(f"decision {decision.seq} cannot follow decision {epoch.seq}")
        if self.recent.find(decision.id) is not None:
            raise ValueError(f"decision {decision.seq} is a second one for {quote(decision.id)}")
        if arrival is None:
            return self._redo_served(decision)
        places = places_for(arrival.winners, epoch.winners)
        bidding = bidders.on_arrival(arrival) if counted is None else bidders.on_offers(counted)
        self._mark_as_recorded(arrival, bidding.bids, decision, places)
        content = self._fingerprint(arrival)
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

    def _fingerprint(self, arrival: Arrival) -> int:
        return timed_fingerprint(arrival) if self.dispatch.is_timed else fingerprint(arrival)

    def _repeat(self, id: str, number: int, content: int) -> Duplicate:
        seq = self.recent.seq_of(id) or 0
        if self.recent.fingerprint(number) != content:
            raise Rejected(
                "conflict", f"id {quote(id)} was decided as seq {seq}, with other content"
            )
        return Duplicate(seq)

    def _repeat_of_open(self, id: str, content: int) -> Duplicate:
        ticket = self.dispatch.waiting.by_id.get(id)
        if ticket is None:
            raise Rejected("conflict", f"id {quote(id)} still holds a slot; release it first")
        if timed_fingerprint(ticket.arrival) != content:
            raise Rejected("conflict", f"id {quote(id)} is waiting, with other content")
        return Duplicate(None)

    def _redo_served(self, decision: Decision) -> Outcome:
        ticket = self.dispatch.waiting.by_id.get(decision.id)
        if ticket is None:
            raise ValueError(f"decision {decision.seq} is for an arrival that does not wait")
        serving = Serving(self.epoch, self.dispatch)
        proposal = serving.proposal(ticket, serving.bidding(ticket), decision)
        if not is_closed(decision):
            self._mark_as_recorded(ticket.arrival, proposal.bids, decision, proposal.places)
        return self._carry_out(proposal)

    def _mark_as_recorded(
        self, arrival: Arrival, bids: list[Bid], decision: Decision, places: int
    ) -> None:
        """Leave the bids as they were when this decision was proposed."""
        epoch, assessed = self.epoch, list[Bid]()
        for bid in bids if epoch.needs_gains else ():
            try:
                bid.gain = bid.bidder.account.gain(bid.offer)
                assessed.append(bid)
            except Rejected:  # Custom code worked then, and fails now.
                epoch.follows_policy = False
        gains = {winner.user: winner.gain for winner in winners_of(decision)}
        for bid in bids:
            if bid.bidder.user.name in gains:
                bid.has_won, bid.gain = True, gains.pop(bid.bidder.user.name)
        if gains:
            raise ValueError(f"decision {decision.seq} names a winner who had no offer")
        if epoch.has_quotas:
            charge(epoch, arrival, bids)
        for bid in assessed:
            try:
                bid.score = epoch.policy.score(bid)
            except Rejected:
                epoch.follows_policy = False
        ask_rules(epoch, arrival, bids)
        if places > 1:
            block_beside_winners(bids)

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
        if self.dispatch.is_timed or proposal.ticket is not None:
            self.dispatch.follow_decision(proposal.arrival, proposal.ticket)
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
        if effect.changes_terms:
            self.dispatch.follow_timing()
        self._follow_time(command)
        if effect.waits and command.source == "config" and not self.epoch.arrivals:
            # Nothing has been decided under the old terms, so nothing needs them.
            self.reopen_epoch()
            effect = commands.Effect("takes effect at once, as the epoch is empty")
        if effect.changes_terms:
            follow_terms(self.epoch, command)
        name, number = str(type(command).__struct_config__.tag), self.epoch.number
        if effect.waits:
            change = Change(command.id, self.pool, name, "next_epoch", number + 1, effect.message)
        else:
            change = Change(command.id, self.pool, name, "now", number, effect.message)
        return Outcome((), ended, command, change)

    def _follow_time(self, command: Control) -> None:
        at, dispatch, is_advance = command.at, self.dispatch, isinstance(command, Advance)
        if at is not None and not is_advance:
            self.clock_mark = at
        # A pool is given the time just before an edit makes it keep time.
        if at is not None and (dispatch.is_timed or is_advance):
            dispatch.now = max(dispatch.now, moment_of(at))
        if dispatch.now != self.roster.now:
            self._follow_dates(follows_a_break(command))
        dispatch.end_holds()

    def _follow_dates(self, after_a_break: bool) -> None:
        """Bring users' dates, flights and the forecast to the new time, and tell the line."""
        roster, line, before = self.roster, self.dispatch.line, self.roster.now
        if roster.default_start() <= self.dispatch.now:
            line.follow_all_users()
        if turned := roster.pass_time(self.dispatch.now):
            self.epoch.bidders.forget_kinds()
            line.wake([user.name for user in turned])
        self.epoch.follow_time(after_a_break)
        schedule = roster.schedule() if roster.quotas.by_name and self.dispatch.has_line else None
        if schedule is not None and schedule.latest_boundary(roster.now / 1000) * 1000 > before:
            line.follow_all_users()  # With fewer epochs left, each flight may use more.
