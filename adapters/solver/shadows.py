"""Other policies, run on the committed arrivals of one epoch. They decide nothing."""

from msgspec.structs import replace

from adapters.journal.entries import Commanded, Entry
from adapters.solver.jobs import ShadowResult
from allocator.engine.bidders import offers_in
from allocator.engine.engine import Engine
from allocator.engine.epoch import Epoch
from allocator.errors import Rejected
from allocator.messages.arrivals import Decision
from allocator.messages.control import Adjust
from allocator.messages.definition import PolicyName


class Shadows:
    def __init__(self, engine: Engine, number: int, policies: tuple[PolicyName, ...]) -> None:
        """It must be made before epoch `number` has an arrival."""
        self.policies = policies
        self._engine, self._number = engine, number
        self._followed: Epoch | None = None
        self._epochs: dict[str, Epoch] = {}
        self.after(None)

    def after(self, entry: Entry | None) -> None:
        """Keep up with what a command has changed."""
        epoch = self._engine.epoch
        if epoch.number != self._number:
            return
        command = entry.command if isinstance(entry, Commanded) else None
        adjusted = [command.user] if isinstance(command, Adjust) else []
        if epoch is not self._followed:
            self._followed, adjusted = epoch, list(epoch.adjustments)
            self._epochs = {policy: _like(epoch, policy) for policy in self.policies}
        elif command is None:
            return
        for shadow in self._epochs.values():
            shadow.follow_roster()
            for user in adjusted:
                shadow.adjust(epoch.roster.users[user], *epoch.adjustments[user])

    def decide(self, decision: Decision) -> None:
        engine = self._engine
        if engine.epoch is not self._followed or not self._epochs:
            return
        # A release answers the real winner, so it says nothing of when a shadow's would be free.
        if engine.epoch.ignores_concurrency:
            self._epochs.clear()
        offers = offers_in(engine.bids)
        for policy, shadow in list(self._epochs.items()):
            try:
                bids = shadow.bidders.bids_for(offers, False)
                shadow.apply(bids, engine.places, shadow.decide("", bids, engine.places, None), 0)
            except Rejected:
                del self._epochs[policy]  # Custom code failed on holdings that only it has.

    def result(self, epoch: Epoch) -> ShadowResult:
        welfare = {policy: each.running.welfare.value() for policy, each in self._epochs.items()}
        return ShadowResult(epoch.number, epoch.arrivals, epoch.running.welfare.value(), welfare)


def _like(epoch: Epoch, policy: PolicyName) -> Epoch:
    options = replace(epoch.options, policy=policy)
    return Epoch(epoch.roster, options, epoch.number, epoch.seq, epoch.last_count)
