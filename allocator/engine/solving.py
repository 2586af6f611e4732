"""Solving for an epoch's prices. The epoch must keep its offers."""

from allocator.certificate.solver import Solution, solve
from allocator.engine.certifying import certificate_of
from allocator.engine.epoch import Epoch
from allocator.messages.certificates import Certificate, Prices
from allocator.valuations.custom import CustomAccount


def solve_epoch(
    epoch: Epoch, earlier: Prices | None = None, sample_entries: int | None = None
) -> Solution:
    """Search for prices that bound the epoch's optimum tightly, starting from `earlier`."""
    holdings = {
        name: bidder.account.held
        for name, bidder in epoch.bidders.by_name.items()
        if isinstance(bidder.account, CustomAccount)
    }
    return solve(epoch.history, holdings, epoch.running.welfare.value(), earlier, sample_entries)


def tighten(epoch: Epoch) -> Certificate:
    """Solve for better prices, let the epoch adopt them, and return its certificate."""
    solution = solve_epoch(epoch, epoch.dual.prices())
    epoch.dual.adopt(solution.prices, solution.upper_bound)
    return certificate_of(epoch)
