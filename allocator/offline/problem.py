"""One epoch's arrivals, all known beforehand, and what an allocation of them amounts to."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from allocator.certificate.solver import Solution, solve
from allocator.certificate.tape import Tape
from allocator.engine.epoch import Epoch
from allocator.engine.roster import Roster
from allocator.messages.arrivals import Decision
from allocator.messages.control import Start
from allocator.messages.definition import Definition, Options, Policy
from allocator.policy import top_two
from allocator.valuations import AnyValuation
from allocator.valuations.base import Offers

# An arrival's place in the problem, and who gets it.
Pick = tuple[int, str | None]


@dataclass
class Problem:
    """`users` is in the order that breaks ties."""

    users: dict[str, AnyValuation]
    offers: list[Offers]
    ids: list[str] = field(default_factory=list)
    metas: list[Any] = field(default_factory=list)
    pool: str = "default"
    epoch: int = 1
    first_seq: int = 1
    decline_worthless: bool = False

    def open(self, policy: Policy = "greedy") -> Epoch:
        options = Options(policy, decline_worthless=self.decline_worthless)
        roster = Roster(self.pool, Start(Definition(self.users, {}, options), id="offline"))
        return Epoch(roster, self.epoch, self.first_seq - 1, policy, keeps_dual=False)

    def label(self, index: int) -> tuple[str, Any]:
        return (self.ids[index], self.metas[index]) if self.ids else (str(index + 1), None)

    def dual(self, picks: Iterable[Pick]) -> Solution:
        """The picks matter only to custom valuations, which are priced by their holdings."""
        tape = Tape(self.users)
        for index, user in picks:
            tape.add(self.offers[index], user)
        return solve(tape)


@dataclass
class Outcome:
    epoch: Epoch
    picks: list[Pick]
    decisions: list[Decision]

    @property
    def welfare(self) -> float:
        return self.epoch.certificate().welfare


def run_online(
    problem: Problem, policy: Policy, after_each: Callable[[Outcome], None] = lambda _: None
) -> Outcome:
    outcome = Outcome(epoch := problem.open(policy), [], [])
    for index, offers in enumerate(problem.offers):
        id, meta = problem.label(index)
        decision = epoch.decide(id, offers, meta)
        epoch.apply(offers, decision, 0)
        outcome.picks.append((index, decision.user))
        outcome.decisions.append(decision)
        after_each(outcome)
    return outcome


def carry_out(problem: Problem, picks: list[Pick], *, greedy: bool) -> Outcome:
    """Apply picks in their order. `greedy` says that each gives its arrival to who gains most.

    That is all that the paper's bounds need, whatever the order; without it they do not apply.
    """
    outcome = Outcome(epoch := problem.open(), picks, [])
    seats = epoch.seats
    for index, user in picks:
        offers, (id, meta) = problem.offers[index], problem.label(index)
        gain = seats.account(user).gain(offers[user]) if user else 0.0
        runner_up, second, _, _ = top_two(seats, {u: x for u, x in offers.items() if u != user})
        if greedy and second > gain:
            raise AssertionError(f"arrival {id} was not given greedily, so no bound would hold")
        if not gain and not second and problem.decline_worthless:
            user = runner_up = None
        discriminant = min(gain / second, 1e308) if greedy and second else None
        decision = Decision(
            id,
            problem.pool,
            problem.epoch,
            epoch.seq + 1,
            user,
            gain,
            runner_up,
            second,
            discriminant,
            meta,
        )
        epoch.apply(offers, decision, 0)
        outcome.decisions.append(decision)
    if not greedy:
        epoch.policy = "balance"  # Under which the certificate leaves the paper's bounds out.
    return outcome
