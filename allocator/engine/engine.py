"""The one state machine, driven alike by the library, the daemon, replay and recovery.

Invariants:
- An output depends only on the `Start` and on the accepted inputs, in order.
- An input that raises `Rejected`, or is a duplicate, changes nothing.
- `seq` counts decisions from 1, across epochs. Only `skip_to` leaves a gap.
- Within an epoch, the policy and each user's valuation are fixed, apart from `adjust`.
- `restore` reaches the state that `arrive` reached, without deciding or refusing anything.
"""

from collections.abc import Callable
from typing import final

from allocator.bids import Bid
from allocator.certificate.table import TableStore
from allocator.engine import commands
from allocator.engine.code_checks import CodeChecks
from allocator.engine.epoch import Epoch
from allocator.engine.recent_commands import RecentCommands
from allocator.engine.recent_ids import RecentIds
from allocator.engine.rules import OpenSlots, places_for
from allocator.errors import Rejected, as_rejection, quote
from allocator.messages.arrivals import Arrival, Decision
from allocator.messages.certificates import Prices
from allocator.messages.control import (
    Adjust,
    Change,
    Control,
    NewEpoch,
    Release,
    ResumeUser,
    RetireUser,
    SetClock,
    SetOffers,
    SetOptions,
    SetUser,
    SkipTo,
    Start,
)
from allocator.messages.definition import Definition, Options
from allocator.messages.digest import command_fingerprint, fingerprint
from allocator.roster import UNLIMITED, Roster
from allocator.valuations.base import Offers


@final
class Duplicate:
    """The arrival was decided before, as decision number `seq`."""

    def __init__(self, seq: int) -> None:
        self.seq = seq


@final
class Engine:
    def __init__(
        self,
        pool: str,
        start: Start,
        *,
        keeps_dual: bool = True,
        remembers_ids: bool = True,
        new_store: Callable[[], TableStore] | None = None,
    ) -> None:
        """Without `keeps_dual` there is no dual bound until an epoch adopts prices.

        With `new_store`, each epoch keeps its offers, so that prices can be solved for. A reader of
        the journal meets no repeats, and so can do without `remembers_ids`.
        """
        self.pool = pool
        self.roster = roster = Roster(pool, start)
        self._remembers_ids = remembers_ids
        self.recent, self.answers = RecentIds(1), RecentCommands(1)
        self._remember(roster.options)
        self.code_checks = CodeChecks()
        self.slots = OpenSlots()
        for id, names in start.open_slots.items():
            for name in names:
                self.slots.open(id, roster.known(name))
        # False for inputs that a daemon once accepted, whatever its limits have been since.
        self.enforces_limits = True
        # Epochs that have ended, for the driver to take away.
        self.ended: list[Epoch] = []
        # Whether the last epoch ended by its count of arrivals, and not by a command.
        self.ended_by_count = False
        # The time from which the next clock boundary is awaited.
        self.clock_mark = start.at
        # Of the last arrival that was decided.
        self.bids: list[Bid] = []
        self.places = 1
        self._fingerprint = 0
        # Called after each decision, while its epoch is still the engine's.
        self.on_decision: Callable[[Decision], None] | None = None
        self._keeps_dual, self._new_store = keeps_dual, new_store
        self.epoch = self.empty_epoch(roster.options, start.epoch, start.seq, start.last_count)

    def arrive(self, arrival: Arrival) -> Decision | Duplicate:
        outcome = self.decide(arrival)
        if not isinstance(outcome, Duplicate):
            self.accept(arrival, outcome)
        return outcome

    def decide(self, arrival: Arrival) -> Decision | Duplicate:
        """What would become of an arrival. Nothing changes unless `accept` is called next."""
        id: str = arrival.id
        epoch = self.epoch
        try:
            asked = arrival.winners
            if asked is not None and epoch.winners is None:
                asked = arrival.winners = None
            self._fingerprint = fingerprint(arrival)
            if (number := self.recent.find(id)) is not None:
                return self._repeat(id, number)
            if id in self.slots.by_arrival:
                raise Rejected("conflict", f"id {quote(id)} still holds a slot; release it first")
            self.places = places_for(asked, epoch.winners)
            self.bids = epoch.bidders.bids(arrival, self.enforces_limits)
            return epoch.decide(id, self.bids, self.places, arrival.meta)
        except Exception as error:
            raise as_rejection(error, id) from error.__cause__

    def accept(self, arrival: Arrival, decision: Decision) -> None:
        """Carry out the decision made last. It may still be rejected, with nothing changed."""
        try:
            self._check_winners()
        except Exception as error:
            raise as_rejection(error, arrival.id) from error.__cause__
        self._apply(arrival, decision)

    def restore(self, arrival: Arrival, decision: Decision, counted: Offers | None = None) -> None:
        """Apply a recorded decision. Storage format 1 also recorded the offers that counted."""
        epoch, bidders = self.epoch, self.epoch.bidders
        if decision.epoch != epoch.number or decision.seq != epoch.seq + 1:
            raise ValueError(f"decision {decision.seq} cannot follow decision {epoch.seq}")
        if self.recent.find(decision.id) is not None:
            raise ValueError(f"decision {decision.seq} is a second one for {quote(decision.id)}")
        self._fingerprint = fingerprint(arrival)
        self.places = places_for(arrival.winners, epoch.winners)
        self.bids = (
            bidders.bids(arrival, False) if counted is None else bidders.bids_for(counted, False)
        )
        epoch.recall(self.bids, decision)
        self._apply(arrival, decision)

    def control(self, command: Control) -> tuple[Change, bool]:
        """The answer, and whether the command is new. The daemon's own are never repeated."""
        if command.source is not None:
            return self._command(command), True
        content, earlier = command_fingerprint(command), self.answers.find(command.id)
        if earlier is None:
            self.answers.add(content, change := self._command(command))
            return change, True
        if earlier[0] != content:
            message = f"id {quote(command.id)} was used for another control message"
            raise Rejected("conflict", message, command.id)
        return earlier[1], False

    def restate(self, id: str) -> Start:
        """The roster as it stands, with the counters as this epoch began."""
        epoch = self.epoch
        start = Start(
            Definition(),
            epoch.number,
            epoch.first_seq - 1,
            open_slots=self.slots.dump(),
            last_count=epoch.last_count,
            id=id,
            source="config",
            at=self.clock_mark,
        )
        return self.roster.restate(start)

    def empty_epoch(self, options: Options, number: int, seq: int, last_count: int) -> Epoch:
        store = None if self._new_store is None else self._new_store()
        epoch = Epoch(self.roster, options, number, seq, last_count, store)
        if self._keeps_dual:
            epoch.adopt(Prices(), 0.0)
        return epoch

    @property
    def between_epochs(self) -> bool:
        """After an epoch's last arrival by count, and before the first of the next."""
        return self.ended_by_count and not self.epoch.arrivals

    def _remember(self, options: Options) -> None:
        if self._remembers_ids:
            self.recent.resize(options.limits.remembered_ids)
            self.answers.resize(options.limits.remembered_ids)

    def _repeat(self, id: str, number: int) -> Duplicate:
        seq = self.recent.seq_of(id) or 0
        if self.recent.fingerprint(number) != self._fingerprint:
            raise Rejected(
                "conflict", f"id {quote(id)} was decided as seq {seq}, with other content"
            )
        return Duplicate(seq)

    def _check_winners(self) -> None:
        slots = 0
        for bid in self.bids:
            if bid.has_won and bid.bidder.user.concurrency < UNLIMITED:
                slots += 1
        if slots and self.enforces_limits:
            most = self.roster.options.limits.open_slots
            if self.slots.count + slots > most:
                message = f"too many wins are not yet released: limits.open_slots is {most:,}"
                raise Rejected("too_many_slots", message)
        for bid in self.bids:
            if bid.has_won:
                bid.bidder.account.check_take(bid.offer)

    def _apply(self, arrival: Arrival, decision: Decision) -> None:
        id: str = arrival.id
        epoch, bids = self.epoch, self.bids
        epoch.bidders.accept(arrival, bids)
        epoch.apply(bids, self.places, decision, self._fingerprint)
        winners: list[int] = []
        for bid in bids:
            bidder = bid.bidder
            if bidder.columns.is_custom:
                found = self.code_checks.see(bidder.user.name, bidder.valuation, bid.offer)
                epoch.counterexample = epoch.counterexample or found
            if bid.has_won:
                user = bidder.user
                winners.append(user.order)
                if user.concurrency < UNLIMITED:
                    self.slots.open(id, user)
        self.recent.add(id, epoch.seq, self._fingerprint, winners)
        if self.on_decision is not None:
            self.on_decision(decision)
        if epoch.arrivals >= epoch.length:
            self._end_epoch(by_count=True)

    def _command(self, command: Control) -> Change:
        try:
            waits, message = self._carry_out(command)
        except Rejected as error:
            raise as_rejection(error, command.id) from None
        if command.at is not None:
            self.clock_mark = command.at
        if waits and command.source == "config" and not self.epoch.arrivals:
            # Nothing has been decided under the old terms, so nothing needs them.
            self._reopen_epoch()
            waits, message = False, "takes effect at once, as the epoch is empty"
        if not isinstance(command, Release):
            self.epoch.follow_roster()
        name = str(type(command).__struct_config__.tag)
        if waits:
            return Change(command.id, self.pool, name, "next_epoch", self.epoch.number + 1, message)
        return Change(command.id, self.pool, name, "now", self.epoch.number, message)

    def _carry_out(self, command: Control) -> tuple[bool, str]:
        roster, epoch, enforces_limits = self.roster, self.epoch, self.enforces_limits
        match command:
            case Release():
                return commands.release(roster, self.slots, self.recent, command, enforces_limits)
            case Adjust():
                return commands.adjust(epoch, command)
            case SetUser():
                return commands.set_user(roster, command, epoch.number, enforces_limits)
            case RetireUser():
                return commands.retire_user(roster, command)
            case ResumeUser():
                return commands.resume_user(roster, command, enforces_limits)
            case SetOffers():
                return commands.set_offers(roster, command, enforces_limits)
            case SetOptions():
                self._remember(command.options)
                return commands.set_options(epoch, command.options)
            case NewEpoch():
                self._end_epoch(by_count=False)
                return False, f"epoch {self.epoch.number} begins"
            case SetClock():
                return False, "epochs follow the clock again"
            case SkipTo():
                epoch.seq = max(epoch.seq, command.seq)
                return False, f"the journal was restored, and `seq` goes on after {epoch.seq}"
        raise Rejected("malformed", "`start` can only be a pool's first record")

    def _end_epoch(self, by_count: bool) -> None:
        ended = self.epoch
        self.ended.append(ended)
        self.ended_by_count = by_count
        self.roster.apply_upcoming()
        count = ended.arrivals or ended.last_count
        self.epoch = self.empty_epoch(self.roster.options, ended.number + 1, ended.seq, count)

    def _reopen_epoch(self) -> None:
        old = self.epoch
        self.roster.apply_upcoming()
        self.epoch = self.empty_epoch(self.roster.options, old.number, old.seq, old.last_count)
        for name, (budget, capacity) in old.adjustments.items():
            self.epoch.adjust(self.roster.users[name], budget, capacity)
