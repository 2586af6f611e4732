"""Solving for an epoch's prices. The epoch must keep its offers."""

from allocator.certificate.solver import Solution, solve
from allocator.engine.epoch import Epoch
from allocator.messages.certificates import Certificate, Prices
from allocator.valuations.custom import CustomAccount


def solve_epoch(
    epoch: Epoch, earlier: Prices | None = None, sample_entries: int | None = None
) -> Solution:
    holdings = {
        name: bidder.account.held
        for name, bidder in epoch.bidders.by_name.items()
        if isinstance(bidder.account, CustomAccount)
    }
    return solve(epoch.history, holdings, epoch.running.welfare.value(), earlier, sample_entries)


def tighten(epoch: Epoch) -> Certificate:
    solution = solve_epoch(epoch, epoch.prices())
    epoch.adopt(solution.prices, solution.upper_bound)
    return epoch.certificate()
