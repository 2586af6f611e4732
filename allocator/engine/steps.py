"""The values that pass between the engine and whoever drives it."""

from typing import Final, final

from mypy_extensions import mypyc_attr

from allocator.engine.bidders import Bidding
from allocator.engine.epoch import Epoch
from allocator.engine.tickets import Ticket
from allocator.errors import StaleProposal
from allocator.messages.arrivals import Arrival, Decision
from allocator.messages.control import Advance, Change, Control


@final
@mypyc_attr(acyclic=True)
class Proposal:
    """What would become of one arrival. It holds all that committing it takes."""

    def __init__(
        self,
        epoch: Epoch,
        arrival: Arrival,
        fingerprint: int,
        places: int,
        bidding: Bidding,
        decision: Decision,
    ) -> None:
        self.epoch: Final = epoch
        self.version: Final = epoch.version
        self.arrival: Final = arrival
        self.fingerprint: Final = fingerprint
        # How many winners the arrival may have.
        self.places: Final = places
        self.bidding: Final = bidding
        # Each has its gain, its score, the rules' verdict and the policy's next state.
        self.bids: Final = bidding.bids
        self.decision = decision
        # Whether the arrival would join the line, in which case it does not get that decision.
        self.waits = False
        # Set if the arrival is one that has waited.
        self.ticket: Ticket | None = None

    def check_wins(self) -> None:
        """Raise `Rejected` if custom code refuses to take what it would win."""
        for bid in self.bids:
            if bid.has_won:
                bid.bidder.account.check_take(bid.offer)

    def check_is_current(self, epoch: Epoch) -> None:
        """Raise `StaleProposal` unless it was made from just the state that `epoch` has now."""
        if self.epoch is not epoch or self.version != epoch.version:
            raise StaleProposal(
                f"the proposal for {self.arrival.id!r} was not made from the pool's present state"
            )


@final
class Duplicate:
    """The arrival came before. It was decided as number `seq`, or with none, it still waits."""

    def __init__(self, seq: int | None) -> None:
        self.seq: Final = seq


@final
@mypyc_attr(acyclic=True)
class Outcome:
    """What followed from one step, in this order: its decision, then the end of an epoch."""

    def __init__(
        self,
        decided: tuple[Proposal, ...],
        ended: tuple[Epoch, ...],
        command: Control | None = None,
        change: Change | None = None,
    ) -> None:
        self.decided: Final = decided
        self.ended: Final = ended
        # The command that was carried out. A repeated one is not, and has only its first answer.
        self.command: Final = command
        self.change: Final = change

    def answer(self) -> Change:
        """What to tell the sender of a command. An arrival's outcome has no such answer."""
        assert self.change is not None
        return self.change


def follows_a_break(command: Control) -> bool:
    """Whether the pool may have missed arrivals during any time that this command lets pass."""
    return not isinstance(command, Advance) or command.after_gap
