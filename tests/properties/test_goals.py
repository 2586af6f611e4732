"""Kept pairs, minimums and filled places, against brute force over every allocation."""

import itertools
import math
import random
from collections import Counter

import pytest
from msgspec.structs import replace

from allocator import Budget, Linear, Quota, TopK
from allocator.engine.certifying import certificate_of
from allocator.messages.definition import Options
from allocator.offline.exact import Best, exact
from allocator.offline.flow import best_flow
from allocator.offline.problem import Problem, run_online
from allocator.offline.program import Program
from allocator.offline.shortages import shortfalls, unkept
from tests.support import definitions, instances, quota_books


def random_problem(rng, kinds, has_quotas=False):
    users = {f"u{n}": instances.valuation(rng, rng.choice(kinds)) for n in range(3)}
    users = {u: replace(x, capacity=rng.choice([None, 0, 1, 1, 2, 3])) for u, x in users.items()}
    coarse = rng.random() < 0.5
    offers = [
        {u: instances.offer(rng, users[u], coarse=coarse) for u in users if rng.random() < 0.7}
        for _ in range(4)
    ]
    quotas = quota_books.random_quotas(rng, users, ["epoch"]) if has_quotas else {}
    options = Options(winners=rng.choice([None, 2, 3]), decline_worthless=rng.random() < 0.3)
    problem = Problem(users, offers, options=options, fill=rng.random() < 0.5)
    problem.quotas = {name: Quota(**quota) for name, quota in quotas.items()}
    if options.winners:
        problem.asked = [rng.choice([options.winners] * 4 + [0, 1]) for _ in offers]
    if quotas:
        problem.costs = [quota_books.random_costs(rng, quotas, each) for each in offers]
    problem.minimums = {u: rng.randint(1, 3) for u in users if rng.random() < 0.4}
    for (index, own), user in itertools.product(enumerate(offers), users):
        needs_none = isinstance(users[user], Linear | Budget | TopK) and not quotas
        if rng.random() < 0.1 and (user in own or needs_none):
            own.setdefault(user, 0.0)
            problem.kept.setdefault(index, set()).add(user)
    return problem, quotas


def merit(problem, quotas, winners):
    """The goals in order and then the worth, or None if the winners break a rule."""
    held = {u: [at for at, users in enumerate(winners) if u in users] for u in problem.users}
    worth, used = 0.0, {}
    for user, valuation in problem.users.items():
        if valuation.capacity is not None and len(held[user]) > valuation.capacity:
            return None
        value = float(
            definitions.value(
                valuation, [problem.offers[at][user] for at in held[user]] if held[user] else []
            )
        )
        worth += value
        for at in held[user] if quotas else ():
            spend = value / valuation.weight if at == held[user][0] else 0
            used = quota_books.added(
                used, quota_books.charges(quotas, user, problem.costs[at], spend)
            )
    if not quota_books.fits({}, used, quota_books.amounts_of(quotas, problem.users)):
        return None
    kept = sum(user in winners[at] for at, users in problem.kept.items() for user in users)
    lacking = sum(max(0, minimum - len(held[user])) for user, minimum in problem.minimums.items())
    sizes = [len(users) for users in winners] if problem.fill else []
    return (kept, -lacking, sum(sizes), -sum(size**2 for size in sizes)), worth


def optimum(problem, quotas):
    choices = [
        [x for size in range(problem.places(at) + 1) for x in itertools.combinations(offers, size)]
        for at, offers in enumerate(problem.offers)
    ]
    return max(filter(None, (merit(problem, quotas, x) for x in itertools.product(*choices))))


def assert_is_optimum(problem, quotas, best, seed):
    goals, worth = optimum(problem, quotas)
    winners = [best.allocation.winners[at] for at in range(len(problem.offers))]
    assert merit(problem, quotas, winners) == (goals, pytest.approx(worth, rel=1e-9)), seed
    assert best.allocation.welfare == pytest.approx(worth, rel=1e-9), seed
    assert best.is_nearest, seed
    assert best.upper_bound() >= worth * (1 - 1e-9), seed
    # HiGHS allows for its tolerances, and so cannot prove that nothing at all is to be had.
    assert best.is_optimal or not worth, seed


def solve(problem, seconds=100):
    return exact(problem, lambda: run_online(problem, problem.open()), lambda: seconds)


@pytest.fixture(autouse=True)
def _remembered_values(monkeypatch):
    known, value = {}, definitions.value

    def remembered(valuation, held):
        if (key := repr((valuation, held))) not in known:
            known[key] = value(valuation, [offer for offer in held if offer])
        return known[key]

    monkeypatch.setattr(definitions, "value", remembered)


@pytest.mark.parametrize("has_quotas", [False, True])
@pytest.mark.parametrize(
    "kinds", [["linear", "top_k"], ["top_k", "budget", "coverage"], ["mixed"]], ids=str
)
def test_exact_finds_the_nearest_allocation_and_the_best_of_those(kinds, has_quotas, seeds):
    for seed in seeds(30):
        problem, quotas = random_problem(random.Random(f"{kinds}{seed}"), kinds, has_quotas)
        best = solve(problem)
        assert_is_optimum(problem, quotas, best, seed)
        assert certificate_of(best.allocation.epoch).ignores == ()
        winners = best.allocation.winners
        wins = Counter(itertools.chain(*winners.values()))
        short = shortfalls(problem, winners)
        assert short.keys() == {user for user, x in problem.minimums.items() if wins[user] < x}
        causes = [each.why for each in (*short.values(), *unkept(problem, winners))]
        assert has_quotas or not any("quota" in why for why in causes), seed


@pytest.mark.parametrize(
    "method",
    [lambda x: best_flow(x, lambda: False), lambda x: Program(x).solve(lambda: 100)],
    ids=["flow", "program"],
)
def test_each_solver_by_itself(method, seeds):
    for seed in seeds(60):
        problem, quotas = random_problem(random.Random(seed), ["linear", "top_k"])
        best = Best(problem)
        best.learn(method(problem))
        assert_is_optimum(problem, quotas, best, seed)


def test_a_flow_is_exact_where_offers_span_many_magnitudes(seeds):
    # In the last, a user with no capacity has an offer that dwarfs the optimum.
    for seed in [*seeds(60), 105]:
        rng = random.Random(seed)
        problem, quotas = random_problem(rng, ["linear", "top_k"])
        span = rng.choice([3, 12, 90])
        for offers in problem.offers:
            offers.update({u: x * 10 ** rng.uniform(-span, span) for u, x in offers.items()})
        best, (goals, worth) = Best(problem), optimum(problem, quotas)
        best.learn(found := best_flow(problem, lambda: False))
        assert found.upper_bound >= worth * (1 - 1e-12), seed
        # The bound allows for rounding, which shows if goals leave next to nothing of the offers.
        largest = max((x for offers in problem.offers for x in offers.values()), default=0)
        assert best.is_optimal or (problem.has_goals and worth < 1e-12 * largest), seed
        assert not best.is_optimal or best.allocation.welfare >= worth * (1 - 1e-9), seed
        assert merit(problem, quotas, list(best.allocation.winners.values()))[0] == goals, seed


def test_whenever_time_runs_out_no_rule_is_broken_and_no_claim_is_false(seeds):
    for seed in seeds(60):
        rng = random.Random(seed)
        kinds = rng.choice([["linear", "top_k"], ["budget"], ["mixed"]])
        problem, quotas = random_problem(rng, kinds, rng.random() < 0.3)
        clock = itertools.chain([100] * rng.randint(0, 12), itertools.repeat(0))
        best = exact(problem, lambda x=problem: run_online(x, x.open()), clock.__next__)
        goals, worth = optimum(problem, quotas)
        own = merit(problem, quotas, list(best.allocation.winners.values()))
        assert not best.is_nearest or own[0] == goals, seed
        assert not best.is_optimal or math.isclose(own[1], worth, rel_tol=1e-9), seed
        certificate = certificate_of(best.allocation.epoch)
        assert certificate.ratio * worth <= certificate.welfare * (1 + 1e-9), seed
