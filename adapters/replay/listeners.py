"""Those who are told what a replay does."""

from collections.abc import Iterable
from typing import ClassVar, final

from mypy_extensions import mypyc_attr

from adapters.files.decisions import DecisionWriter
from adapters.files.users import UserWriter
from allocator.engine.epoch import Epoch
from allocator.engine.steps import Proposal
from allocator.messages.arrivals import Decision


@mypyc_attr(allow_interpreted_subclasses=True)
class Listener:
    """Is told what happens in a replay. This one does nothing about it."""

    # Whether what still waits when the log ends is to be cancelled, so that it is told of that too.
    needs_every_arrival: ClassVar[bool] = False

    def changed(self, epoch: Epoch) -> None:
        """An epoch has begun, or a command has been carried out in it."""

    def proposed(self, proposal: Proposal) -> None:
        """A proposal is about to be committed, so the pool is still as it found it."""

    def decided(self, proposal: Proposal) -> None:
        """A proposal has been committed."""


@final
class WritingListener(Listener):
    """Writes each decision to the files that were asked for."""

    def __init__(self, decisions: DecisionWriter | None, users: UserWriter | None) -> None:
        self._decisions, self._users = decisions, users

    def decided(self, proposal: Proposal) -> None:
        self.write(proposal.decision, proposal.epoch.bidders.by_name)

    def write(self, decision: Decision, users: Iterable[str]) -> None:
        """`users` are those of its epoch who get a row, even if they win nothing."""
        if self._decisions is not None:
            self._decisions.add(decision)
        if self._users is not None:
            self._users.add(decision, users)
