"""One pool's part in a replay: it takes records, lets their time pass, and serves the line."""

from typing import Final, final

from adapters.files.log import LogReader
from adapters.replay.findings import Findings
from adapters.replay.listeners import Listener
from adapters.replay.log_clock import LogClock
from adapters.waits import Waits
from allocator.engine.engine import Engine
from allocator.engine.epoch import Epoch
from allocator.engine.steps import Duplicate, Outcome
from allocator.errors import Rejected
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Advance, Control, NewEpoch
from allocator.times import moment_of


@final
class PoolReplay:
    """Drives one engine, and keeps the epoch that is to be reported."""

    def __init__(
        self,
        engine: Engine,
        reader: LogReader,
        listener: Listener,
        findings: Findings,
        only_epoch: int | None,
    ) -> None:
        self.engine: Final = engine
        self.clock: Final = LogClock(engine, reader)
        # Of all its epochs, or of the one that was asked for.
        self.waits: Final = Waits(engine.dispatch)
        self.arrivals = self.decisions = self.with_offers = self.duplicates = 0
        # Whether the log is a daemon's export. What that once accepted must replay, whatever its
        # limits were.
        self.is_recorded = False
        # Set for the export of one epoch, which ends before the line is served in the next.
        self.last_exported: int | None = None
        self.has_unused_times = False
        # The numbers of the ended epochs that had more arrivals than their pacing was for.
        self._overruns: list[int] = []
        self._listener, self._findings, self._only_epoch = listener, findings, only_epoch
        self._preview: Final = listener.proposed
        # The epoch that was asked for, or else one that is shown until a later one has an arrival.
        self._ended: Epoch | None = None

    def arrive(self, arrival: Arrival) -> None:
        """Give the pool an arrival. Raises `Rejected` if the pool refuses it."""
        engine = self.engine
        self.arrivals += 1
        try:
            proposal = engine.propose(arrival)
            if isinstance(proposal, Duplicate):
                self.duplicates += 1
                self._findings.repeated(arrival.id)
                return
            if not self.is_recorded:
                engine.admit(proposal)
            self._listener.proposed(proposal)
            outcome = engine.commit(proposal)
        except Rejected as error:
            self._findings.rejected(arrival, error.reason, engine.roster.catalog)
            raise
        self._note(outcome)
        if outcome.ended:
            self.serve()

    def control(self, command: Control, has_time: bool) -> None:
        """Give the pool a command, whose record had an `at` or not. Raises `Rejected`."""
        self.clock.has_times = self.clock.has_times or isinstance(command, Advance)
        if not isinstance(command, Advance) or command.after_gap:
            self._apply(command)
            if isinstance(command, NewEpoch) and self._only_epoch is None:
                self._ended = None
        elif command.at is not None:
            for step in self.engine.steps_to(moment_of(command.at)):
                self._apply(step)
        elif not self.engine.dispatch.is_timed:
            raise Rejected("not_timed", "the pool keeps no time; set timed = true", command.id)
        elif not has_time:
            raise Rejected("malformed", "`advance` needs `at`", command.id)

    def pass_time(self, at: object, record: Arrival | Control) -> None:
        """Bring a timed pool to a record's time. Raises `Rejected` if that cannot be read."""
        if not self.engine.dispatch.is_timed:
            self.has_unused_times = True
            return
        for step in self.clock.steps_for(at, record.id):
            self._apply(step)

    def serve(self) -> None:
        """Make the decisions that the waiting line is owed."""
        engine, last = self.engine, self.last_exported
        while last is None or engine.epoch.number <= last:
            if (outcome := engine.serve(self._preview)) is None:
                return
            self._note(outcome)
        self.last_exported = None  # A log that goes on is no such export after all.

    def cancel_all(self) -> None:
        """Give a decision to each arrival that still waits."""
        if self.is_recorded and self.engine.between_epochs:
            return  # The export's last epoch is whole, and they belong to none that it holds.
        for ticket in list(self.engine.dispatch.waiting.by_id.values()):
            self.engine.dispatch.cancel(ticket)
        self.serve()

    def overruns(self) -> list[int]:
        """The numbers of the epochs that had more arrivals than their pacing was for."""
        epoch = self.engine.epoch
        return [*self._overruns, epoch.number] if epoch.has_overrun else self._overruns

    def result(self) -> Epoch | None:
        """The epoch asked for, or else the last that a command began or an arrival met."""
        epoch = self.engine.epoch
        if self._only_epoch is None:
            return epoch if epoch.arrivals else self._ended or epoch
        return epoch if epoch.number == self._only_epoch else self._ended

    def _apply(self, command: Control) -> None:
        engine = self.engine
        outcome = engine.apply_command(command) if self.is_recorded else engine.control(command)
        if outcome.command is None:
            self.duplicates += 1
        self._note(outcome)
        if not outcome.ended:
            self._listener.changed(engine.epoch)
        self.serve()

    def _note(self, outcome: Outcome) -> None:
        engine, findings = self.engine, self._findings
        roster, epoch = engine.roster, outcome.ended[0] if outcome.ended else engine.epoch
        is_wanted = self._only_epoch is None or epoch.number == self._only_epoch
        if is_wanted and engine.dispatch.is_timed:
            self.waits.observe(outcome)
        for proposal in outcome.decided:
            self.decisions += 1
            if (news := proposal.bidding.news) is not None and news.users:
                findings.joined(roster.users, len(news.users))
            if proposal.bids:
                self.with_offers += 1
            elif roster.lacks_kind(proposal.arrival.kind):
                findings.lacked_kind(proposal.arrival.kind or "", roster.catalog)
            if is_wanted:
                self._listener.decided(proposal)
        if outcome.ended:
            findings.had_offers(epoch.bidders.by_name)
            if epoch.has_overrun:
                self._overruns.append(epoch.number)
            if is_wanted and (epoch.arrivals or self._only_epoch is not None):
                self._ended = epoch
            self._listener.changed(engine.epoch)
