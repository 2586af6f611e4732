"""What every policy shares: the best score wins, and ties go as in GREEDY-ON."""

from typing import Any, Final, final

from allocator.bids import Bid, PolicyState
from allocator.certificate.running import RunningBounds
from allocator.messages.certificates import Bounds

EQUAL_CURVATURE: Final = 1e-12


@final
class Progress:
    """How far an epoch has come. The epoch keeps it; policies and rules read it."""

    def __init__(self) -> None:
        self.arrivals = 0
        # The arrivals expected in all, or 0 while that is not known.
        self.expected = 0

    def elapsed(self) -> float:
        """The fraction of the epoch that has passed with the arrival now being decided."""
        return min(1.0, (self.arrivals + 1) / self.expected) if self.expected else 1.0


class Policy:
    """Only `learn` changes a policy's state, so a rejected arrival leaves none behind."""

    def __init__(self, progress: Progress, guarantee: float) -> None:
        self.progress, self.guarantee = progress, guarantee

    def score(self, bid: Bid) -> float:
        """The bid's gain is already set."""
        raise NotImplementedError

    def choose(self, bids: list[Bid], places: int, declines_worthless: bool) -> list[Bid]:
        """The winners, best first, each marked as having won."""
        return pick(bids, places, declines_worthless)

    def learns(self) -> bool:
        """Whether `learn` needs the bids' gains and scores, which recovery must then compute."""
        return False

    def learn(self, bids: list[Bid], places: int) -> None:
        """Take note of a decided arrival."""

    def bounds(self, running: RunningBounds) -> Bounds:
        """What the policy itself proves while no rule has interfered."""
        return Bounds(None, None, None, None)

    def new_state(self) -> PolicyState | None:
        return None

    def dump(self) -> list[Any]:
        return []

    def load(self, state: list[Any]) -> None:
        pass


def pick(bids: list[Bid], places: int, declines_worthless: bool) -> list[Bid]:
    winners: list[Bid] = []
    while len(winners) < places and not (declines_worthless and _all_worthless(bids)):
        best = best_open(bids)
        if best is None:
            break
        best.has_won = True
        winners.append(best)
    return winners


def best_open(bids: list[Bid]) -> Bid | None:
    """Of the bids that may still win: the largest score, the least curvature, the first user."""
    best: Bid | None = None
    is_tied = False
    for bid in bids:
        if bid.is_allowed and not bid.has_won:
            if best is None or bid.score > best.score:
                best, is_tied = bid, False
            elif bid.score == best.score:
                is_tied = True
    return _break_tie(bids, best.score) if best is not None and is_tied else best


def _break_tie(bids: list[Bid], score: float) -> Bid | None:
    tied = [bid for bid in bids if bid.is_allowed and not bid.has_won and bid.score == score]
    curvatures = [bid.bidder.account.curvature(bid.offer) for bid in tied]
    most = min(curvatures) + EQUAL_CURVATURE
    first: Bid | None = None
    for place, bid in enumerate(tied):
        is_earlier = first is None or bid.bidder.user.order < first.bidder.user.order
        if is_earlier and curvatures[place] <= most:
            first = bid
    return first


def _all_worthless(bids: list[Bid]) -> bool:
    return not any(bid.gain > 0.0 and bid.is_allowed and not bid.has_won for bid in bids)
