"""Epochs for the tests of the bounds, driven without a pool."""

from allocator import Linear, Pool
from allocator.bids import Bid, Bidder
from allocator.certificate.solver import evaluate
from allocator.messages.definition import Options
from allocator.offline.exact import exact
from allocator.offline.problem import Problem, run_online
from allocator.policies.balance import discounted_gain
from allocator.roster import User
from allocator.valuations.budget import BudgetAccount


def greedy_epoch(users, arrivals, **options):
    problem = Problem(users, arrivals, options=Options(**options))
    return run_online(problem, problem.open()).epoch


def bound_under(users, arrivals, prices, **options):
    return evaluate(greedy_epoch(users, arrivals, **options).history, prices).upper_bound


def discounted(account, offer):
    """The score that `balance` gives an offer to whoever has this account."""
    bidder = Bidder(User("u", 0, Linear()), Linear(), None)
    bidder.account = account
    bidder.budget = account if isinstance(account, BudgetAccount) else None
    bid = Bid(bidder, offer)
    bid.gain = account.gain(offer)
    return discounted_gain(bid)


def welfare_with_spread(users, arrivals):
    """Under `paced`. It takes a live pool, since a problem for hindsight leaves `spread` out."""
    pool = Pool(users, policy="paced", spread=True, expected_arrivals=len(arrivals), history=False)
    for offers in arrivals:
        pool.allocate(offers)
    return pool.certificate().welfare


def solved(problem, start, seconds):
    """The best allocation, and whether it is proved optimal."""
    best = exact(problem, lambda: start, lambda: seconds)
    return best.allocation, best.is_optimal
