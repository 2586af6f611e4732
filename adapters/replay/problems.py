"""A log as offline problems: for each epoch, the arrivals that a replay accepts, as resolved."""

from collections.abc import Callable
from typing import Any

from adapters.replay.listeners import Listener
from allocator.engine.bidders import offers_in
from allocator.engine.epoch import Epoch
from allocator.engine.steps import Proposal
from allocator.messages.definition import POOL_RULE_KEYS, Options
from allocator.offline.problem import Problem
from allocator.valuations.specs import with_changes


class Problems(Listener):
    """Gathers a replay's arrivals, and keeps only one epoch of each pool at a time."""

    needs_every_arrival = True

    def __init__(self, on_earlier_epoch: Callable[[Problem], object] = lambda _: None) -> None:
        self._on_earlier_epoch = on_earlier_epoch
        self._by_pool: dict[str, tuple[Epoch, Problem]] = {}

    def decided(self, proposal: Proposal) -> None:
        problem, decision = self._problem(proposal.epoch), proposal.decision
        problem.offers.append(offers_in(proposal.bids))
        problem.asked.append(proposal.places)
        problem.ids.append(decision.id)
        problem.metas.append(decision.meta)

    def last(self, epoch: Epoch) -> Problem:
        """The problem of the epoch that the replay ended with."""
        return _with_users(epoch, self._problem(epoch))

    def _problem(self, epoch: Epoch) -> Problem:
        """An epoch is handed over only when a later one is asked for, as it may be the last."""
        kept = self._by_pool.get(epoch.pool)
        if kept is None or kept[0] is not epoch:
            if kept:
                self._on_earlier_epoch(_with_users(*kept))
            kept = self._by_pool[epoch.pool] = epoch, _empty(epoch)
        return kept[1]


def _empty(epoch: Epoch) -> Problem:
    now, fixed = epoch.roster.options, epoch.options
    options = Options(
        decline_worthless=now.decline_worthless,
        winners=fixed.winners,
        expected_arrivals=now.expected_arrivals or now.epoch.arrivals,
        guarantee=fixed.guarantee,
        ties=now.ties,
        **{key: getattr(now, key) for key in POOL_RULE_KEYS},
    )
    return Problem({}, [], [], [], epoch.pool, epoch.number, epoch.first_seq, options)


def _with_users(epoch: Epoch, problem: Problem) -> Problem:
    """Add the users, each with their largest budget and capacity, as in the certificate."""
    columns = epoch.history.columns
    for bidder in sorted(epoch.bidders.by_name.values(), key=lambda each: each.user.order):
        name, valuation = bidder.user.name, bidder.valuation
        terms: dict[str, Any] = {"capacity": columns.capacity(bidder.columns)}
        if name in columns.largest_budgets:
            terms["budget"] = columns.largest_budgets[name]
        problem.users[name] = with_changes(valuation, terms)
    timers = [key for key in ("wait", "hold") if getattr(epoch.roster.options, key) is not None]
    problem.ignored = [*epoch.ignores, *timers, *(["adjust"] if epoch.adjustments else [])]
    problem.counterexample = epoch.counterexample
    return problem
