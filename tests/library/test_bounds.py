"""No bound is ever above the true ratio, and the paper's bounds are what the paper says."""

import json
import math
import random

import msgspec
import pytest

from allocator import Budget, Linear, Log, Pool, Power, Waterfilling
from allocator.engine.solving import solve_epoch
from allocator.messages.certificates import Prices
from allocator.offline.problem import Problem, run_online
from allocator.valuations.specs import AnyValuation
from tests.support import datasets, definitions, instances
from tests.support.epochs import bound_under

every_mix = pytest.mark.parametrize("kind", [*instances.KINDS, "mixed"])
SLACK = 1 + 1e-9


def small_instances(kind, seeds):
    for seed in range(seeds):
        rng = random.Random(f"{kind}{seed}")
        scale = rng.choice([1.0, 1.0, 1.0, 1e-6, 1e6])
        users, arrivals = instances.instance(rng, kind, 6, rng.randint(2, 3), scale)
        yield rng, scale, users, arrivals, definitions.optima(users, arrivals)


@every_mix
@pytest.mark.parametrize("policy", ["greedy", "balance"])
def test_no_bound_exceeds_the_true_ratio_at_any_prefix(kind, policy):
    """Solves happen at random, so most prefixes have stale prices or users and topics with none."""
    for rng, _, users, arrivals, optima in small_instances(kind, 40 if policy == "greedy" else 12):
        pool = Pool(users, policy=policy, decline_worthless=rng.random() < 0.3)
        held = {user: [] for user in users}
        for offers, optimum in zip(arrivals, optima, strict=True):
            if user := pool.allocate(offers).user:
                held[user].append(offers[user])
            certificate = pool.tighten() if rng.random() < 0.15 else pool.certificate()
            welfare = float(sum(definitions.value(users[user], held[user]) for user in users))
            bounds = [b for b in msgspec.structs.astuple(certificate.bounds) if b is not None]
            assert math.isclose(certificate.welfare, welfare, rel_tol=1e-12)
            assert certificate.ratio == max(bounds)
            assert certificate.ratio * optimum <= welfare * SLACK
            assert certificate.upper_bound * SLACK >= optimum
            assert len(bounds) == (4 if policy == "greedy" else 1)
            if policy == "greedy":
                assert 0.5 <= bounds[0] <= bounds[1] * SLACK <= bounds[2] * SLACK**2


def test_no_bound_is_false_when_magnitudes_are_far_apart():
    for seed in range(100):
        rng = random.Random(seed)
        reach = rng.choice([3, 8, 17, 45])

        def number(rng=rng, reach=reach):
            return 10 ** rng.uniform(-reach, reach) if rng.random() < 0.7 else 1.0

        kinds = Budget, Log, Waterfilling, lambda _, weight: Power(0.5, weight=weight)
        users = {user: rng.choice(kinds)(number(), weight=number()) for user in "ab"}
        arrivals = [{u: number() for u in rng.choice(["a", "b", "ab", "ab"])} for _ in range(4)]
        pool, held = Pool(users), {"a": [], "b": []}
        for offers in arrivals:
            user = pool.allocate(offers).user
            held[user].append(offers[user])
        welfare = float(sum(definitions.value(users[user], held[user]) for user in users))
        certificate = pool.tighten()
        assert math.isclose(certificate.welfare, welfare, rel_tol=1e-12), seed
        assert certificate.ratio * definitions.optima(users, arrivals)[-1] <= welfare * SLACK, seed


@every_mix
def test_arbitrary_prices_bound_the_optimum(kind):
    for rng, scale, users, arrivals, optima in small_instances(kind, 30):
        for _ in range(4):
            priced = [user for user in users if rng.random() < 0.8]
            prices = {user: instances.price(rng, users[user], scale) for user in priced}
            for count, optimum in enumerate(optima, 1):
                assert bound_under(users, arrivals[:count], Prices(prices)) * SLACK >= optimum


@every_mix
def test_a_solve_on_a_sample_bounds_the_whole_and_its_prices_give_its_bound(kind):
    for rng, _, users, arrivals, optima in small_instances(kind, 12):
        problem = Problem(users, arrivals)
        flush = lambda so_far, rng=rng: rng.random() < 0.5 and so_far.epoch.history.flush()  # noqa: E731
        epoch = run_online(problem, problem.open(), after_each=flush).epoch
        solution = solve_epoch(epoch, sample_entries=rng.choice([1, 4, 8]))
        assert solution.upper_bound * SLACK >= optima[-1]
        again = bound_under(users, arrivals, solution.prices)
        assert math.isclose(again, solution.upper_bound, rel_tol=1e-12)


@pytest.mark.parametrize("kind", ["budget", "log", "power", "top_k", "waterfilling", "coverage"])
def test_picks_and_running_bounds_match_their_formulas(kind):
    for _, _, users, arrivals, _ in small_instances(kind, 15):
        pool, decisions = Pool(users), []
        for count, offers in enumerate(arrivals, 1):
            decisions.append(decision := pool.allocate(offers))
            seen = {u: [a[u] for a in arrivals[:count] if u in a] for u in users}
            curvature = {u: definitions.curvature(users[u], seen[u]) for u in users}
            if decision.runner_up and decision.gain == decision.runner_up_gain:
                assert curvature[decision.user] <= curvature[decision.runner_up] + 1e-9
            won = [d for d in decisions if d.gain]
            factors = [curvature[d.user] + d.runner_up_gain / d.gain for d in won]
            certificate = pool.certificate()
            assert certificate.bounds.curvature == pytest.approx(1 / (1 + max(curvature.values())))
            assert certificate.bounds.discriminant == pytest.approx(1 / max([1, *factors]))
            if won:
                binding = [d.id for d in won].index(certificate.binding.id)
                assert factors[binding] == pytest.approx(max(factors))


def test_a_later_offer_raises_the_curvature_charged_to_an_earlier_decision():
    pool = Pool({"a": Budget(1), "b": Linear()})
    pool.allocate({"a": 1, "b": 0.9})
    assert pool.certificate().ratio == 1
    pool.allocate({"a": 1})
    certificate = pool.certificate()
    assert certificate.bounds.discriminant == pytest.approx(1 / 1.9)
    assert (certificate.binding.user, certificate.binding.id) == ("a", "1")
    assert certificate.min_discriminant == pytest.approx(1 / 0.9)


@pytest.mark.system
@pytest.mark.parametrize("name", ["small", "tight"])
def test_reference_cases(name):
    lines = (datasets.folder("../cases") / f"{name}.jsonl").read_text().splitlines()
    assert lines
    for case in map(json.loads, lines):
        pool = Pool(msgspec.convert(case["users"], dict[str, AnyValuation]))
        assert [pool.allocate(offers).user for offers in case["arrivals"]] == case["picks"]
        certificate = pool.tighten()
        assert certificate.welfare == pytest.approx(case["welfare"], rel=1e-9)
        assert certificate.upper_bound * SLACK >= case["optimum"]
        inexact = any(user["valuation"] == "reach" for user in case["users"].values())
        for bound, expected in case["bounds"].items():
            found = getattr(certificate.bounds, bound)
            assert found == pytest.approx(expected, rel=1e-9) or (inexact and found < expected)
