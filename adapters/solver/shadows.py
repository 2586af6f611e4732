"""Other policies, run on the committed arrivals of one epoch. They decide nothing."""

from msgspec.structs import replace

from adapters.solver.jobs import ShadowResult
from allocator.engine.adjusting import adjust, adjust_quota, copy_adjustments, follow_terms
from allocator.engine.applying import apply
from allocator.engine.deciding import decide
from allocator.engine.engine import Engine
from allocator.engine.epoch import Epoch
from allocator.engine.rulebook import Rulebook
from allocator.engine.steps import Outcome, Proposal, follows_a_break
from allocator.errors import Rejected
from allocator.messages.control import Adjust, Control, first_start
from allocator.messages.definition import Definition, PolicyName


class Shadows:
    """An epoch for each shadow policy, with holdings and rules of its own and the real roster."""

    def __init__(self, engine: Engine, number: int, policies: tuple[PolicyName, ...]) -> None:
        """It must be made before epoch `number` has an arrival."""
        self.policies = policies
        self._engine, self._number = engine, number
        self._followed: Epoch | None = None
        self._epochs: dict[str, Epoch] = {}
        if engine.epoch.number == number:
            self._begin(engine.epoch)

    def follow(self, outcome: Outcome) -> None:
        """Do in each shadow what an input has just done in the real pool."""
        for proposal in outcome.decided:
            if proposal.epoch is self._followed and self._epochs:
                self._decide(proposal)
        epoch, command = self._engine.epoch, outcome.command
        if epoch.number != self._number:
            return
        if epoch is not self._followed:
            self._begin(epoch)
        elif command is not None:
            for shadow in self._epochs.values():
                _keep_up(shadow, epoch, command)

    def result(self, epoch: Epoch) -> ShadowResult:
        """What each shadow has earned, beside what the real epoch has."""
        welfare = {policy: each.running.welfare.value() for policy, each in self._epochs.items()}
        return ShadowResult(epoch.number, epoch.arrivals, epoch.running.welfare.value(), welfare)

    def _begin(self, epoch: Epoch) -> None:
        self._followed = epoch
        self._epochs = {policy: _like(epoch, policy) for policy in self.policies}
        for shadow in self._epochs.values():
            copy_adjustments(epoch, shadow)

    def _decide(self, real: Proposal) -> None:
        # A release answers the real winner, so it says nothing of when a shadow's would be free.
        if real.epoch.needs_releases:
            self._epochs.clear()
        for policy, shadow in list(self._epochs.items()):
            try:
                apply(decide(shadow, real.arrival, shadow.bidders.like(real.bids), real.places))
            except Rejected:
                del self._epochs[policy]  # Custom code failed on holdings that only it has.


def _keep_up(shadow: Epoch, real: Epoch, command: Control) -> None:
    """Do in a shadow what a command has just done in the real epoch."""
    shadow.follow_time(follows_a_break(command))
    follow_terms(shadow, command)
    if not isinstance(command, Adjust):
        return
    user = real.roster.users.get(command.user or "")
    if command.quota is not None:
        terms = real.charging.terms[command.quota]
        adjust_quota(shadow, terms, user, real.charging.find(terms, user).amount)
    elif user is not None and user.name in real.adjustments:  # A minimum is not among them.
        adjust(shadow, user, *real.adjustments[user.name])


def _like(epoch: Epoch, policy: PolicyName) -> Epoch:
    """An empty epoch under another policy, whose rules start from what the real ones know."""
    options = replace(epoch.options, policy=policy)
    rulebook = Rulebook(epoch.roster, epoch.rulebook.restate(first_start(Definition())))
    return Epoch(epoch.roster, rulebook, options, epoch.number, epoch.seq, epoch.last_count)
