"""The choice of a winner: GREEDY-ON, Algorithm 3 of Rajaraman and Vaze (arXiv 1810.12861).

The largest score wins; then the least curvature, this arrival included; then the earliest user.
The score is the gain, or under the balance policy the discounted gain. Nothing here changes state.
"""

import math

from allocator.seats import Seats
from allocator.valuations.base import Offers

EQUAL_CURVATURE = 1e-12
_BELOW_ALL = -math.inf


def top_two(seats: Seats, offers: Offers) -> tuple[str | None, float, str | None, float]:
    """The winner and who would win without them, each with their score."""
    winner = runner_up = None
    best = second = _BELOW_ALL
    tie, bidders = None, seats.bidders
    for user, offer in offers.items():
        try:
            bidder = bidders[user]
        except KeyError:
            seats.account(user)
            bidder = bidders[user]
        score = bidder.gain(offer)
        if score >= second:
            if score > best:
                runner_up, second = winner, best
                winner, best = user, score
            else:
                if score in (best, second):
                    tie = score
                runner_up, second = user, score
    if tie == second:
        tied = [user for user, offer in offers.items() if bidders[user].gain(offer) == second]
        tied.sort(key=seats.roster.order.__getitem__)
        curvatures = {user: seats.accounts[user].curvature(offers[user]) for user in tied}
        if best == second:
            winner = least_curved(curvatures)
            del curvatures[winner]
        runner_up = least_curved(curvatures)
    return winner, best if winner else 0.0, runner_up, second if runner_up else 0.0


def least_curved(curvatures: dict[str, float]) -> str:
    """The first user whose curvature equals the least."""
    most = min(curvatures.values()) + EQUAL_CURVATURE
    return next(user for user, curvature in curvatures.items() if curvature <= most)
