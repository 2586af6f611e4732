"""What every rule provides. Valuations know no rule, and policies see only `Bid.blocked`."""

from typing import Any, ClassVar

from mypy_extensions import mypyc_attr

from allocator.bids import Bid, Progress
from allocator.messages.arrivals import Arrival, Reason
from allocator.roster import Roster


@mypyc_attr(allow_interpreted_subclasses=True)
class Rule:
    """One rule in one pool, across its epochs. It sees bids only while the pool sets its key.

    `blocks` and `admit` only read, so a rejected arrival leaves no trace. Every default here is
    the safe one: it can cost time or tightness, but cannot make a result wrong.

    The best allocation in hindsight obeys only quotas. The certificate names any other rule under
    `ignores`, and the offline methods leave it out.
    """

    # A value of the key under which some bids are blocked. The contract tests run with it.
    example: ClassVar[object]
    # Whether it reads a bid's gain, which recovery must then compute again.
    reads_gains: ClassVar[bool] = True
    # If it paces by the expected count of arrivals: what it does while that is unknown.
    without_count: ClassVar[str | None] = None
    # Whether it keeps each use from running ahead of the arrivals, which plans must allow for.
    holds_even: ClassVar[bool] = False

    def __init__(self, key: str, roster: Roster) -> None:
        self.key, self.roster = key, roster

    def blocks(self, bid: Bid, arrival: Arrival, progress: Progress) -> Reason | None:
        """Why the bid may not win, or None. It is asked before any of the winners is chosen."""
        raise NotImplementedError

    def explain(self, bid: Bid, progress: Progress) -> str:
        """Why it blocks this bid, as a clause with the figures."""
        return f"the rule {self.key} holds it back"

    def admit(self, bids: list[Bid]) -> None:
        """Raise `Rejected` if recording these bids' wins would pass one of the pool's limits."""

    def record(self, bid: Bid, arrival: Arrival, progress: Progress) -> None:
        """Take note of a win. This never fails."""

    def renew(self) -> None:
        """Forget whatever lasts for only one epoch, as the next one begins."""

    def dump(self) -> Any:
        """The state as JSON's own types, or None for that of a fresh rule."""
        return None

    def load(self, state: Any) -> None:
        """Make a fresh rule into the one that `dump` described."""
