"""What every policy shares: the best score wins, and ties go as in GREEDY-ON."""

from typing import Any, ClassVar, Final

from mypy_extensions import mypyc_attr

from allocator.bids import Bid, PolicyState, Progress
from allocator.certificate.running import RunningBounds
from allocator.messages.certificates import Bounds

EQUAL_CURVATURE: Final = 1e-12


@mypyc_attr(allow_interpreted_subclasses=True)
class Policy:
    """Chooses winners during one epoch. A policy needs only `score`.

    Only `learn` and `load` change a policy, so a rejected arrival leaves no trace. Recovery calls
    `score` and `learn` but never `choose`, since the winners are recorded.
    """

    # What it needs in order to decide, as `compare` says it.
    knows: ClassVar[str] = "the past"
    # Set this only if `learn` does nothing. Recovery then need not compute gains and scores.
    is_stateless: ClassVar[bool] = False
    # If it paces by the expected count of arrivals: what it does while that is unknown.
    without_count: ClassVar[str | None] = None

    def __init__(self, progress: Progress, guarantee: float) -> None:
        """`guarantee` is the share of the optimum to keep, which any rule lowers to 0."""
        self.progress, self.guarantee = progress, guarantee

    def score(self, bid: Bid) -> float:
        """What to rank the bid by. Its gain is already set."""
        raise NotImplementedError

    def choose(self, bids: list[Bid], places: int, declines_worthless: bool) -> list[Bid]:
        """The winners among the open bids, best first, each marked as having won."""
        return pick(bids, places, declines_worthless)

    def learn(self, bids: list[Bid], places: int) -> None:
        """Take note of a decided arrival, before its winners take their offers."""

    def bounds(self, running: RunningBounds) -> Bounds:
        """What the policy itself proves while no rule has interfered."""
        return Bounds(None, None, None, None)

    def new_state(self) -> PolicyState | None:
        """What it remembers about a bidder who has had no offer yet, if it remembers anything."""
        return None

    def dump(self) -> list[Any]:
        """Its own state as plain data, apart from what it keeps in each bidder."""
        return []

    def load(self, state: list[Any]) -> None:
        """Make a fresh policy into the one that `dump` described."""


def pick(bids: list[Bid], places: int, declines_worthless: bool) -> list[Bid]:
    """Fill the places with the best open bids, and mark those as having won."""
    winners: list[Bid] = []
    while len(winners) < places and not (declines_worthless and _all_worthless(bids)):
        best = best_open(bids)
        if best is None:
            break
        best.has_won = True
        winners.append(best)
    return winners


def best_open(bids: list[Bid]) -> Bid | None:
    """The best open bid: by the largest score, then the least curvature, then the first user."""
    best: Bid | None = None
    is_tied = False
    for bid in bids:
        if bid.is_open():
            if best is None or bid.score > best.score:
                best, is_tied = bid, False
            elif bid.score == best.score:
                is_tied = True
    return _break_tie(bids, best.score) if best is not None and is_tied else best


def _break_tie(bids: list[Bid], score: float) -> Bid | None:
    tied = [bid for bid in bids if bid.is_open() and bid.score == score]
    curvatures = [bid.bidder.account.curvature(bid.offer) for bid in tied]
    most = min(curvatures) + EQUAL_CURVATURE
    first: Bid | None = None
    for place, bid in enumerate(tied):
        is_earlier = first is None or bid.bidder.user.order < first.bidder.user.order
        if is_earlier and curvatures[place] <= most:
            first = bid
    return first


def _all_worthless(bids: list[Bid]) -> bool:
    return not any(bid.gain > 0.0 and bid.is_open() for bid in bids)
