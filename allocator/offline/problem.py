"""One epoch's arrivals, all known beforehand, and what an allocation of them amounts to."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from msgspec.structs import replace

from allocator.bids import Bid
from allocator.engine.epoch import Epoch
from allocator.messages.arrivals import Decision
from allocator.messages.control import Start
from allocator.messages.definition import Definition, Options, PolicyName
from allocator.roster import Roster
from allocator.valuations.base import Offers
from allocator.valuations.specs import AnyValuation

# An arrival's place in the problem, and one of its winners. None says that it has no more.
Pick: TypeAlias = tuple[int, str | None]


@dataclass
class Problem:
    """`users` is in the order that breaks ties. Rules that depend on time have no part here."""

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

    @property
    def has_rules(self) -> bool:
        has_capacity = any(each.capacity is not None for each in self.users.values())
        return has_capacity or self.options.winners is not None

    def places(self, index: int) -> int:
        return self.asked[index] if self.asked else self.options.winners or 1

    def open(self, policy: PolicyName = "greedy", **changes: Any) -> Epoch:
        options = replace(self.options, policy=policy, **changes)
        roster = Roster(self.pool, Start(Definition(self.users, {}, options), id="offline"))
        epoch = Epoch(roster, options, self.epoch, self.first_seq - 1, len(self.offers), [])
        epoch.counterexample = self.counterexample
        return epoch

    def label(self, index: int) -> tuple[str, Any]:
        return (self.ids[index], self.metas[index]) if self.ids else (str(index + 1), None)


@dataclass
class Allocation:
    epoch: Epoch
    # By arrival, in the order decided.
    winners: dict[int, list[str]] = field(default_factory=dict)
    decisions: list[Decision] = field(default_factory=list)

    @property
    def welfare(self) -> float:
        return self.epoch.running.welfare.value()

    def apply(self, index: int, bids: list[Bid], places: int, decision: Decision) -> None:
        self.epoch.apply(bids, places, decision, 0)
        self.winners[index] = [bid.bidder.user.name for bid in bids if bid.has_won]
        self.decisions.append(decision)


def run_online(
    problem: Problem,
    epoch: Epoch,
    order: Iterable[int] | None = None,
    after_each: Callable[[Allocation], None] = lambda _: None,
) -> Allocation:
    """Let an empty epoch's policy decide the arrivals, by default in the log's order."""
    allocation = Allocation(epoch)
    for index in range(len(problem.offers)) if order is None else order:
        (id, meta), places = problem.label(index), problem.places(index)
        bids = epoch.bidders.bids_for(problem.offers[index], False)
        allocation.apply(index, bids, places, epoch.decide(id, bids, places, meta))
        after_each(allocation)
    return allocation


def grouped(picks: Iterable[Pick]) -> dict[int, list[str]]:
    winners: dict[int, list[str]] = {}
    for index, user in picks:
        winners.setdefault(index, []).extend([] if user is None else [user])
    return winners


def carry_out(problem: Problem, winners: dict[int, list[str]], *, greedy: bool) -> Allocation:
    """Apply the winners of every arrival, in their order.

    `greedy` says that each arrival goes to whoever gains most. That is all that the paper's bounds
    need, whatever the order; without it they do not apply.
    """
    greedy = greedy and not problem.has_rules
    allocation = Allocation(epoch := problem.open())
    epoch.follows_policy = greedy
    for index, users in winners.items():
        (id, meta), places = problem.label(index), problem.places(index)
        epoch.assess(bids := epoch.bidders.bids_for(problem.offers[index], False))
        chosen = [bid for bid in bids if bid.bidder.user.name in users]
        if len(chosen) > places or not all(bid.is_allowed for bid in chosen):
            raise AssertionError(f"arrival {id} was given against a rule")
        if greedy and any(bid.gain > chosen[0].gain for bid in bids):
            raise AssertionError(f"arrival {id} was not given greedily, so no bound would hold")
        chosen = [bid for bid in chosen if bid.gain or not problem.options.decline_worthless]
        chosen.sort(key=lambda bid: (-bid.gain, bid.bidder.user.order))
        for bid in chosen:
            bid.has_won = True
        decision = epoch.describe(id, bids, chosen, places, meta)
        if not greedy:
            # With hindsight, a user who is free now may be needed later, and so counts as full.
            decision = replace(decision, discriminant=None, reason=decision.reason and "full")
        allocation.apply(index, bids, places, decision)
    return allocation


def empty_places(problem: Problem, allocation: Allocation) -> dict[str, int]:
    """By arrival id, the places that have no winner."""
    missing = {i: problem.places(i) - len(users) for i, users in sorted(allocation.winners.items())}
    return {problem.label(index)[0]: count for index, count in missing.items() if count}
