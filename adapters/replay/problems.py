"""A log as offline problems: for each epoch, the arrivals that a replay accepts, as resolved."""

from collections.abc import Callable
from itertools import chain
from typing import Any

from adapters.replay.listeners import Listener
from adapters.replay.routing import Router
from allocator.bids import Bid
from allocator.engine.bidders import offers_in
from allocator.engine.epoch import Epoch
from allocator.engine.steps import Proposal
from allocator.engine.views import minimum_of
from allocator.messages.definition import Options
from allocator.messages.quotas import CAPACITY, Costs, Quota
from allocator.offline.problem import Learning, Problem
from allocator.valuations.specs import with_changes


class Problems(Listener):
    """Gathers a replay's arrivals, and keeps only one epoch of each pool at a time."""

    needs_every_arrival = True

    def __init__(
        self, router: Router, on_earlier_epoch: Callable[[Problem], object] = lambda _: None
    ) -> None:
        self._router, self._on_earlier_epoch = router, on_earlier_epoch
        self._by_pool: dict[str, tuple[Epoch, Problem]] = {}
        # By pool, the latest epoch that has begun with a learner, and what that knew.
        self._begun: dict[str, tuple[Epoch, Learning]] = {}

    def changed(self, epoch: Epoch) -> None:
        learner, begun = epoch.rulebook.learner, self._begun.get(epoch.pool)
        if learner is not None and not epoch.arrivals:
            self._begun[epoch.pool] = epoch, Learning(epoch.roster.options.epoch, learner.dump())
        elif learner is not None and begun is not None and begun[0] is epoch:
            now, times = learner.traffic.now, begun[1].times.setdefault(epoch.arrivals, [])
            times.append((now, learner.traffic.watched_from == now))

    def decided(self, proposal: Proposal) -> None:
        problem, decision = self._problem(proposal.epoch), proposal.decision
        offers = offers_in(proposal.bids)
        if (zeros := self._router.zeros) is not None:
            named = chain(proposal.arrival.offers or (), zeros.pop((problem.pool, decision.id), ()))
            problem.refused[len(problem.offers)] = [user for user in named if user not in offers]
        problem.offers.append(offers)
        problem.asked.append(proposal.places)
        problem.ids.append(decision.id)
        problem.metas.append(decision.meta)
        if costs := _costs_in(proposal.bids):
            problem.costs += [None] * (len(problem.offers) - len(problem.costs))
            problem.costs[-1] = costs

    def last(self, epoch: Epoch) -> Problem:
        """The problem of the epoch that the replay ended with."""
        return _with_users(epoch, self._problem(epoch), self._router.reader.users_in(epoch.pool))

    def _problem(self, epoch: Epoch) -> Problem:
        """An epoch is handed over only when a later one is asked for, as it may be the last."""
        kept = self._by_pool.get(epoch.pool)
        if kept is None or kept[0] is not epoch:
            if kept:
                self._on_earlier_epoch(_with_users(*kept, self._router.reader.users_in(epoch.pool)))
            kept = self._by_pool[epoch.pool] = epoch, _empty(epoch)
            begun, learning = self._begun.get(epoch.pool, (None, None))
            kept[1].learning = learning if begun is epoch else None
        return kept[1]


def _costs_in(bids: list[Bid]) -> Costs:
    """The costs that count against the quotas which the optimum obeys."""
    costs: dict[str, Any] = {}
    for bid in bids if bids and bids[0].claims is not None else ():
        for charge in bid.charges:
            terms = charge.account.terms
            if terms.is_by_cost and not terms.is_released:
                costs.setdefault(terms.name, {})[bid.bidder.user.name] = charge.amount
    return costs


def _quotas_of(epoch: Epoch) -> dict[str, Quota]:
    """The quotas as the certificate's optimum obeys them, each for this one epoch."""
    columns, users = epoch.history.columns, dict[str, list[str]]()
    for user in columns.users:
        for linked in user.quotas:
            users.setdefault(linked.key[0], []).append(user.name)
    quotas: dict[str, Quota] = {}
    for name, accounts in epoch.charging.accounts.items():
        obeyed = [each for each in accounts.values() if not each.is_released]
        if name == CAPACITY or not obeyed or not (obeyed[0].terms.is_by_cost or name in users):
            continue
        amounts = {each.holder or "": each.column.amount for each in obeyed}
        shared, bound = amounts.pop("", None), tuple(users[name]) if name in users else None
        quotas[name] = Quota(shared, amounts or None, users=bound, charge=obeyed[0].terms.charge)
    return quotas


def _empty(epoch: Epoch) -> Problem:
    now, fixed = epoch.roster.options, epoch.options
    options = Options(
        decline_worthless=now.decline_worthless,
        winners=fixed.winners,
        expected_arrivals=now.expected_arrivals or now.epoch.arrivals,
        guarantee=fixed.guarantee,
        ties=now.ties,
    )
    return Problem({}, [], [], [], epoch.pool, epoch.number, epoch.first_seq, options)


def _with_users(epoch: Epoch, problem: Problem, in_table: list[str]) -> Problem:
    """Add the users and the quotas, each with their largest amounts, as in the certificate."""
    columns = epoch.history.columns
    for bidder in sorted(epoch.bidders.by_name.values(), key=lambda each: each.user.order):
        name, valuation = bidder.user.name, bidder.valuation
        terms: dict[str, Any] = {"capacity": bidder.largest_capacity()}
        if name in columns.largest_budgets:
            terms["budget"] = columns.largest_budgets[name]
        problem.users[name] = with_changes(valuation, terms)
    _add_the_rest(epoch, problem, in_table)
    timers = [key for key in ("wait", "hold") if getattr(epoch.roster.options, key) is not None]
    is_adjusted = epoch.adjustments or any(
        x.terms.renews != "never" for x in epoch.charging.adjusted()
    )
    rules = [key for key in epoch.ignores if key != "minimum"]
    problem.ignored = [*rules, *timers, *(["adjust"] if is_adjusted else [])]
    problem.quotas = _quotas_of(epoch)
    if problem.costs:
        problem.costs += [None] * (len(problem.offers) - len(problem.costs))
    problem.counterexample = epoch.counterexample
    return problem


def _add_the_rest(epoch: Epoch, problem: Problem, in_table: list[str]) -> None:
    """Add the minimums, and the users who had no offer.

    Someone whose cells are all blank or 0 never joins a pool, but counts here by its default.
    """
    roster, default = epoch.roster, epoch.roster.options.default
    minimums = {name: minimum_of(user, epoch) for name, user in roster.users.items()}
    present = {
        x: epoch.former.get(x, user.valuation)
        for x, user in roster.users.items()
        if user.is_present()
    }
    if default is not None and default.capacity != 0:
        strangers = [user for user in in_table if user not in roster.users]
        minimums |= dict.fromkeys(strangers, default.minimum)
        present |= dict.fromkeys(strangers, default)
    problem.idle = {name: each for name, each in present.items() if name not in problem.users}
    problem.minimums = {name: minimum for name, minimum in minimums.items() if minimum}
