"""One epoch's arrivals, all known beforehand, and what an allocation of them amounts to."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from msgspec.structs import replace

from allocator.bids import Bid
from allocator.engine.applying import apply
from allocator.engine.deciding import assess, block_beside_winners, decide, describe
from allocator.engine.epoch import Epoch
from allocator.engine.rulebook import Rulebook
from allocator.engine.steps import Proposal
from allocator.messages.arrivals import Arrival, Decision
from allocator.messages.control import first_start
from allocator.messages.definition import POOL_RULE_KEYS, Definition, EpochRule, Options, PolicyName
from allocator.messages.learnt import Learnt
from allocator.messages.quotas import Costs, Quota
from allocator.policies.base import as_winners
from allocator.roster import Roster
from allocator.valuations.base import Offers
from allocator.valuations.specs import AnyValuation, with_changes

# An arrival's place in the problem, and one of its winners. None says that it has no more.
Pick: TypeAlias = tuple[int, str | None]
# By an arrival's place in the problem, the users who win it.
Winners: TypeAlias = dict[int, list[str]]

_NO_RULES = {key: getattr(Options(), key) for key in POOL_RULE_KEYS}


@dataclass
class Learning:
    """What a learning pool knew before an epoch's first arrival, and how its time then passed."""

    rule: EpochRule
    learnt: Learnt
    # By arrival, the times that came just before it, each with whether it followed a break.
    times: dict[int, list[tuple[int, bool]]] = field(default_factory=dict)


@dataclass
class Problem:
    """What is to be allocated. `users` is in the order that breaks ties.

    Of the rules, only capacities and `quotas` have a part here, whatever else is set. `kept`,
    `minimums` and `fill` are its goals, which come before worth and which only `exact` pursues.
    """

    users: dict[str, AnyValuation]
    offers: list[Offers]
    ids: list[str] = field(default_factory=list)
    metas: list[Any] = field(default_factory=list)
    pool: str = "default"
    epoch: int = 1
    first_seq: int = 1
    options: Options = field(default_factory=Options)
    # For each arrival, how many winners it may have. Empty where all take the pool's number.
    asked: list[int] = field(default_factory=list)
    # What the log's pool had, and this problem leaves out.
    ignored: list[str] = field(default_factory=list)
    counterexample: str | None = None
    # Each renews by epoch. `costs` has each arrival's, or is empty where none has any.
    quotas: dict[str, Quota] = field(default_factory=dict)
    costs: list[Costs | None] = field(default_factory=list)
    learning: Learning | None = None
    # By arrival, the users who must win it. One who had no offer in it is given an offer of 0.
    kept: dict[int, set[str]] = field(default_factory=dict)
    minimums: dict[str, int] = field(default_factory=dict)
    fill: bool = False
    # Those who could have had an offer and had none. They are not among `users`.
    idle: dict[str, AnyValuation] = field(default_factory=dict)
    # By arrival, the users whose offers did not count, such as those of 0. Only `--keep` asks.
    refused: dict[int, list[str]] = field(default_factory=dict)

    @property
    def has_goals(self) -> bool:
        return bool(self.kept or self.minimums or self.fill)

    @property
    def has_rules(self) -> bool:
        """Whether a quota is set, or arrivals may have several winners."""
        has_capacity = any(each.capacity is not None for each in self.users.values())
        return has_capacity or bool(self.quotas) or self.options.winners is not None

    def places(self, index: int) -> int:
        """How many winners the arrival at this place may have."""
        return self.asked[index] if self.asked else self.options.winners or 1

    def open(self, policy: PolicyName = "greedy", **changes: Any) -> Epoch:
        """An empty epoch for these users, which expects just this problem's arrivals.

        With `learn=True` it follows `learning` instead, and must take the arrivals in order.
        """
        options = replace(self.options, policy=policy, **_NO_RULES, **changes)
        users = {name: _timeless(each) for name, each in self.users.items()}
        start = first_start(Definition(users, {}, options, self.quotas))
        if options.learn and (learning := self.learning) is not None:
            options = replace(options, epoch=learning.rule)
            definition, learnt = replace(start.definition, options=options), learning.learnt
            start = replace(start, definition=definition, time=learnt.time, learnt=learnt)
        roster, count = Roster(self.pool, start), len(self.offers)
        rulebook = Rulebook(roster, start)
        epoch = Epoch(roster, rulebook, options, self.epoch, self.first_seq - 1, count, [])
        epoch.counterexample = self.counterexample
        return epoch

    def arrival(self, index: int) -> Arrival:
        """One of the arrivals. Where the problem has no ids, they are numbered from 1."""
        id, meta = (self.ids[index], self.metas[index]) if self.ids else (str(index + 1), None)
        costs = self.costs[index] if self.costs else None
        return Arrival(id, self.offers[index], meta=meta, costs=costs)


def _timeless(valuation: AnyValuation) -> AnyValuation:
    if valuation.concurrency is None and valuation.minimum is None and not valuation.has_dates:
        return valuation
    return with_changes(valuation, dict.fromkeys(("concurrency", "minimum", "from_", "until")))


@dataclass
class Allocation:
    """Who got each arrival of a problem, with the epoch in which that was carried out."""

    epoch: Epoch
    # By arrival, in the order decided.
    winners: Winners = field(default_factory=dict)
    decisions: list[Decision] = field(default_factory=list)

    @property
    def welfare(self) -> float:
        return self.epoch.running.welfare.value()

    def add(self, index: int, proposal: Proposal) -> None:
        """Carry out the proposal for the arrival at this place in the problem."""
        apply(proposal)
        self.winners[index] = [bid.bidder.user.name for bid in proposal.bids if bid.has_won]
        self.decisions.append(proposal.decision)


def run_online(
    problem: Problem,
    epoch: Epoch,
    order: Iterable[int] | None = None,
    after_each: Callable[[Allocation], None] = lambda _: None,
) -> Allocation:
    """Let an empty epoch's policy decide the arrivals, by default in the log's order."""
    allocation = Allocation(epoch)
    times = problem.learning.times if problem.learning and epoch.options.learn else {}
    for index in range(len(problem.offers)) if order is None else order:
        for moment, after_a_break in times.get(index, ()):
            epoch.roster.pass_time(moment)
            epoch.follow_time(after_a_break)
        bidding = epoch.bidders.on_offers(problem.offers[index])
        allocation.add(index, decide(epoch, problem.arrival(index), bidding, problem.places(index)))
        after_each(allocation)
    return allocation


def grouped(picks: Iterable[Pick]) -> Winners:
    """By arrival, in the order of their first picks, the users who were picked."""
    winners: Winners = {}
    for index, user in picks:
        winners.setdefault(index, []).extend([] if user is None else [user])
    return winners


def carry_out(problem: Problem, winners: Winners, *, greedy: bool) -> Allocation:
    """Apply the winners of every arrival, in their order.

    `greedy` says that each arrival goes to whoever gains most. That is all that the paper's bounds
    need, whatever the order; without it they do not apply. The engine has the last word on quotas,
    so a win that a solver's rounding let past one is left out.
    """
    greedy = greedy and not problem.has_rules
    allocation = Allocation(epoch := problem.open())
    epoch.follows_policy = greedy
    declines = problem.options.decline_worthless and not problem.has_goals
    for index, users in winners.items():
        arrival, places = problem.arrival(index), problem.places(index)
        bidding = epoch.bidders.on_offers(problem.offers[index])
        bidding.bids.extend(
            Bid(epoch.bidders.find(epoch.roster.users[user]), 0.0)
            for user in users
            if not problem.offers[index][user]
        )
        assess(epoch, arrival, bids := bidding.bids)
        named = set(users)
        chosen = [bid for bid in bids if bid.bidder.user.name in named]
        if len(chosen) > places:
            raise AssertionError(f"arrival {arrival.id} was given too many winners")
        if greedy and any(bid.gain > chosen[0].gain for bid in bids):
            raise AssertionError(
                f"arrival {arrival.id} was not given greedily, so no bound would hold"
            )
        chosen = [bid for bid in chosen if bid.gain or not declines]
        chosen.sort(key=lambda bid: (-bid.gain, bid.bidder.user.order))
        chosen = as_winners([bid for bid in chosen if bid.blocked is None], places)
        if places > 1:
            block_beside_winners(bids)
        decision = describe(epoch, arrival, bids, chosen, places)
        if not greedy:
            # With hindsight, a user who is free now may be needed later, and so counts as full.
            decision = replace(decision, discriminant=None, reason=decision.reason and "full")
        allocation.add(index, Proposal(epoch, arrival, 0, places, bidding, decision))
    return allocation


def empty_places(problem: Problem, allocation: Allocation) -> dict[str, int]:
    """By arrival id, the places that have no winner."""
    missing = {i: problem.places(i) - len(users) for i, users in sorted(allocation.winners.items())}
    return {problem.arrival(index).id: count for index, count in missing.items() if count}
