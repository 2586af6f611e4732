"""The one state machine, driven alike by the library, the daemon, replay and recovery.

Invariants:
- An output depends only on the `Start` and on the accepted inputs, in order.
- An input that raises `Rejected`, or is a duplicate, changes nothing.
- `seq` counts decisions from 1 with no gaps, across epochs.
- Within an epoch, the policy and each user's valuation are fixed.
- `restore` reaches the state that `arrive` reached, without deciding anything.
"""

import zlib
from collections import OrderedDict

import msgspec
from msgspec import Struct

from allocator.batch import Batch
from allocator.engine import commands
from allocator.engine.epoch import Epoch
from allocator.engine.recent import RecentIds
from allocator.engine.roster import Roster
from allocator.errors import Rejected, quote
from allocator.messages.arrivals import Arrival, Decision
from allocator.messages.control import (
    Change,
    Control,
    NewEpoch,
    RetireUser,
    SetOffers,
    SetOptions,
    SetUser,
    Start,
)
from allocator.messages.digest import fingerprint
from allocator.valuations.base import Offers


class Duplicate(Struct, frozen=True):
    """The arrival was decided before, as decision number `seq`."""

    seq: int


class Engine:
    def __init__(self, pool: str, start: Start, *, keeps_dual: bool = True) -> None:
        """Without `keeps_dual` there is no dual bound until an epoch adopts prices."""
        self.pool = pool
        self.roster = Roster(pool, start)
        self._keeps_dual = keeps_dual
        self.epoch = self._empty_epoch(start.epoch, start.seq)
        self.recent = RecentIds(self.roster.options.limits.remembered_ids, start.seq)
        self.answers: OrderedDict[str, tuple[int, Change]] = OrderedDict()
        # Epochs that have ended, for the driver to take away.
        self.ended: list[Epoch] = []
        # Whether the last epoch ended by its count of arrivals, and not by a command.
        self.ended_by_count = False
        # The time from which the next clock boundary is awaited.
        self.clock_mark = start.at
        # The offers that counted in the last decision.
        self.offers: Offers = {}

    def arrive(self, arrival: Arrival) -> Decision | Duplicate:
        id, content, epoch = arrival.id, fingerprint(arrival), self.epoch
        if earlier := self.recent.find(id):
            if self.recent.fingerprint(earlier) != content:
                message = f"id {quote(id)} was decided as seq {earlier}, with other content"
                raise Rejected("conflict", message, id)
            return Duplicate(earlier)
        newcomers = topics = None
        try:
            offers, admitting = self.roster.resolve(arrival)
            if admitting is not None:
                topics = epoch.new_topics(offers)
                self.roster.admit(newcomers := admitting)
            decision = epoch.decide(id, offers, arrival.meta)
            epoch.apply(offers, decision, content)
        except Rejected as error:
            epoch.vacate(newcomers or [])
            self.roster.undo_admit(newcomers or [])
            raise Rejected(error.reason, error.message, id) from error.__cause__
        if topics:
            epoch.topics |= topics
        self._finish(offers, decision, content)
        return decision

    def arrive_together(self, batch: Batch) -> list[Decision] | None:
        """As `arrive` on each, if one check of them all shows that none needs more than deciding.

        Otherwise None, and nothing has changed.
        """
        length = self.roster.options.epoch.arrivals
        if (
            (length is None or self.epoch.arrivals + len(batch.ids) < length)
            and self.roster.take_any_number(batch.users)
            and self.recent.add(batch.ids, batch.fingerprints)
        ):
            return self.epoch.decide_and_apply(batch)
        return None

    def restore(self, arrival: Arrival, offers: Offers, decision: Decision) -> None:
        """Apply a recorded decision, with the offers that counted in it."""
        epoch, content = self.epoch, fingerprint(arrival)
        if (decision.epoch, decision.seq) != (epoch.number, epoch.seq + 1):
            raise ValueError(f"decision {decision.seq} cannot follow decision {epoch.seq}")
        if not offers.keys() <= epoch.seats.accounts.keys():
            self.roster.admit(self.roster.newcomers(offers))
            for user in offers:
                epoch.seats.account(user)
        if dict in map(type, offers.values()):
            epoch.topics |= epoch.new_topics(offers)
        epoch.apply(offers, decision, content)
        self._finish(offers, decision, content)

    def control(self, command: Control) -> tuple[Change, bool]:
        """The answer, and whether the command is new. The daemon's own are never repeated."""
        if command.source is not None:
            return self._command(command), True
        content = zlib.crc32(msgspec.json.encode(command, order="deterministic", enc_hook=repr))
        if earlier := self.answers.get(command.id):
            if earlier[0] != content:
                message = f"id {quote(command.id)} was used for another control message"
                raise Rejected("conflict", message, command.id)
            return earlier[1], False
        change = self._command(command)
        self.remember([(content, change)])
        return change, True

    def remember(self, answers: list[tuple[int, Change]]) -> None:
        """Keep answers to control messages, each with the fingerprint of its command."""
        self.answers.update((change.id, (content, change)) for content, change in answers)
        while len(self.answers) > self.recent.capacity:
            self.answers.popitem(last=False)

    def restate(self, id: str) -> Start:
        """The roster as it stands, with the counters as this epoch began."""
        return Start(
            self.roster.definition(),
            self.epoch.number,
            self.epoch.first_seq - 1,
            sorted(self.roster.admitted),
            sorted(self.roster.retired),
            id=id,
            source="config",
            at=self.clock_mark,
        )

    @property
    def between_epochs(self) -> bool:
        """After an epoch's last arrival by count, and before the first of the next."""
        return self.ended_by_count and not self.epoch.arrivals

    def _finish(self, offers: Offers, decision: Decision, content: int) -> None:
        self.offers = offers
        if not self.recent.add([decision.id], [content]):
            raise ValueError(f"decision {decision.seq} is a second one for {quote(decision.id)}")
        length = self.roster.options.epoch.arrivals
        if length is not None and self.epoch.arrivals >= length:
            self._end_epoch(by_count=True)

    def _command(self, command: Control) -> Change:
        try:
            waits, message = self._carry_out(command)
        except Rejected as error:
            raise Rejected(error.reason, error.message, command.id) from None
        if command.at is not None:
            self.clock_mark = command.at
        if waits and command.source == "config" and not self.epoch.arrivals:
            # Nothing has been decided under the old terms, so nothing needs them.
            self._open_epoch(self.epoch.number)
            waits, message = False, "takes effect at once, as the epoch is empty"
        name = str(type(command).__struct_config__.tag)
        if waits:
            return Change(command.id, self.pool, name, "next_epoch", self.epoch.number + 1, message)
        return Change(command.id, self.pool, name, "now", self.epoch.number, message)

    def _carry_out(self, command: Control) -> tuple[bool, str]:
        match command:
            case SetUser():
                return commands.set_user(self.roster, command, self.epoch.number)
            case RetireUser():
                return commands.retire_user(self.roster, command)
            case SetOffers():
                return commands.set_offers(self.roster, command)
            case SetOptions():
                self.recent.capacity = command.options.limits.remembered_ids
                return commands.set_options(self.roster, command, self.epoch.policy)
            case NewEpoch():
                self._end_epoch(by_count=False)
                return False, f"epoch {self.epoch.number} begins"
            case Start():
                raise Rejected("malformed", "`start` can only be a pool's first record")

    def _end_epoch(self, by_count: bool) -> None:
        self.ended.append(self.epoch)
        self.ended_by_count = by_count
        self._open_epoch(self.epoch.number + 1)

    def _open_epoch(self, number: int) -> None:
        self.roster.apply_upcoming()
        self.epoch = self._empty_epoch(number, self.epoch.seq)

    def _empty_epoch(self, number: int, seq: int) -> Epoch:
        return Epoch(self.roster, number, seq, self.roster.options.policy, self._keeps_dual)
