"""What every policy shares: the best score wins, and ties go as in GREEDY-ON."""

import heapq
from typing import Any, ClassVar, Final

from mypy_extensions import mypyc_attr

from allocator.bids import Bid, PolicyState, Progress
from allocator.certificate.running import RunningBounds
from allocator.messages.certificates import Bounds
from allocator.revisions import FIRST_REVISION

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

    def plan(self, bids: list[Bid]) -> object:
        """In a pool with named quotas, what to remember of these bids' charges before any score.

        The result is kept in the bids' `claims`, for `score` and `learn`.
        """
        return None

    def score(self, bid: Bid) -> float:
        """What to rank the bid by. Its gain is already set."""
        raise NotImplementedError

    def choose(self, bids: list[Bid], places: int, declines_worthless: bool) -> list[Bid]:
        """The winners among the open bids, best first, each marked as having won."""
        return self.pick(bids, places, declines_worthless)

    def pick(self, bids: list[Bid], places: int, declines_worthless: bool) -> list[Bid]:
        """Fill the places with the open bids that score best, and mark those as having won."""
        if declines_worthless:
            if self.progress.revision == FIRST_REVISION:
                # A worthless bid could win there, as long as any other was worth something.
                bids = _best_several(bids, len(bids))
                while bids and not bids[-1].gain > 0.0:
                    bids.pop()
                return as_winners(bids, places)
            bids = [bid for bid in bids if bid.gain > 0.0]
        claims = bids[0].claims if bids else None
        if places != 1 or (claims is not None and claims.has_winners()):
            return as_winners(_best_several(bids, places if claims is None else len(bids)), places)
        best = best_open(bids)
        if best is None:
            return []
        best.has_won = True
        if claims is not None:
            claims.add(best.charges)
        return [best]

    def explain(self, bid: Bid) -> str:
        """Why a chosen or passed-over bid scores as it does, as a clause that begins with "as".

        It is "" where there is nothing to add to the gain.
        """
        return ""

    def saves(self, bid: Bid) -> bool:
        """Whether it keeps this open bid from winning even a place that would stay empty."""
        return False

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


def as_winners(ranked: list[Bid], places: int) -> list[Bid]:
    """The first bids that fit their quotas together, marked as having won."""
    winners: list[Bid] = []
    for bid in ranked:
        if len(winners) == places:
            break
        if (claims := bid.claims) is not None:
            if claims.refusal(bid.charges) is not None:
                continue
            claims.add(bid.charges)
        bid.has_won = True
        winners.append(bid)
    return winners


def best_open(bids: list[Bid]) -> Bid | None:
    """The best open bid: by the largest score, then the least curvature, then `ties`."""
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
        is_earlier = first is None or bid.tie_order() < first.tie_order()
        if is_earlier and curvatures[place] <= most:
            first = bid
    return first


def _best_several(bids: list[Bid], count: int) -> list[Bid]:
    """The bids that `best_open` would give in turn, without a search for each."""
    ranked = sorted([bid for bid in bids if bid.is_open()], key=_score_of, reverse=True)
    best: list[Bid] = []
    start = 0
    while start < len(ranked) and len(best) < count:
        end = start + 1
        while end < len(ranked) and ranked[end].score == ranked[start].score:
            end += 1
        tied = ranked[start:end]
        best += _first_of_tied(tied, count - len(best)) if len(tied) > 1 else tied
        start = end
    return best


def _first_of_tied(tied: list[Bid], count: int) -> list[Bid]:
    curvatures = [bid.bidder.account.curvature(bid.offer) for bid in tied]
    orders = [bid.tie_order() for bid in tied]
    return [tied[place] for place in rank_tied(curvatures, orders, count)]


def rank_tied(curvatures: list[float], orders: list[int], count: int) -> list[int]:
    """The places in these lists of the first `count` among users whose scores tie.

    Each in turn is the first by order, among those left whose curvature is as good as the least.
    """
    size = len(orders)
    rising = sorted(range(size), key=curvatures.__getitem__)
    is_taken = [False] * size
    # By order, those of `rising` before `end` who are not yet taken.
    equal: list[tuple[int, int]] = []
    first: list[int] = []
    least = end = 0
    while len(first) < min(count, size):
        while is_taken[rising[least]]:
            least += 1
        most = curvatures[rising[least]] + EQUAL_CURVATURE
        while end < size and curvatures[rising[end]] <= most:
            heapq.heappush(equal, (orders[rising[end]], rising[end]))
            end += 1
        first.append(heapq.heappop(equal)[1])
        is_taken[first[-1]] = True
    return first


def _score_of(bid: Bid) -> float:
    return bid.score
