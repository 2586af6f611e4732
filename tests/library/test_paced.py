"""The paced policy keeps its guarantee on any order, and nears the optimum on steady ones."""

import random
from collections import Counter

import pytest

from allocator import Budget, Linear, Pool, TopK
from allocator.engine.solving import solve_epoch
from allocator.offline.comparison import compare_with
from allocator.offline.greedy_m import greedy_m
from allocator.offline.improvement import best_of
from allocator.offline.problem import Problem, carry_out, grouped, run_online
from tests.support import datasets, definitions, instances, streams
from tests.support.epochs import greedy_epoch, welfare_with_spread

SLACK = 1 + 1e-9


def welfare(users, arrivals, policy="paced", **options):
    problem = Problem(users, arrivals)
    return run_online(problem, problem.open(policy, **options)).welfare


def bound(users, arrivals):
    return solve_epoch(greedy_epoch(users, arrivals)).upper_bound


def size(offers):
    return max(max(x.values()) if isinstance(x, dict) else x for x in offers.values())


@pytest.mark.parametrize("kind", [*instances.KINDS, "mixed"])
def test_never_under_its_guarantee_nor_a_false_bound_on_hostile_orders(kind):
    for seed in range(30):
        rng = random.Random(f"{kind}{seed}")
        users, arrivals = instances.instance(rng, kind, 5, 3)
        arrivals.sort(key=rng.choice([size, lambda x: -size(x), len, lambda x: -len(x), sorted]))
        guarantee, winners = rng.choice([0.5, 0.5, 0.33, 0.1]), rng.choice([None, None, 2])
        expected = rng.choice([None, 2, 5, 6, 50, 10**6])
        pool = Pool(
            users, policy="paced", expected_arrivals=expected, guarantee=guarantee, winners=winners
        )
        for count, offers in enumerate(arrivals, 1):
            pool.allocate(offers)
            certificate = pool.certificate()
            optimum = definitions.ruled_optimum(users, arrivals[:count], [winners or 1] * count)
            assert guarantee <= certificate.bounds.stepwise * SLACK
            assert certificate.ratio * optimum <= certificate.welfare * SLACK


def test_the_guard_is_what_keeps_the_guarantee():
    users, arrivals = {"a": Budget(100), "b": Linear()}, [{"a": 1.0, "b": 0.01}] * 100
    assert welfare(users, arrivals, expected_arrivals=10**5) >= 50
    assert welfare(users, arrivals, expected_arrivals=10**5, guarantee=0.0) < 25


def test_with_no_count_it_decides_as_balance_and_then_uses_the_last_epochs():
    users, arrivals = streams.contended_budgets(2000)
    paced, balance = Pool(users, policy="paced", guarantee=0), Pool(users, policy="balance")
    assert [paced.allocate(x).user for x in arrivals] == [
        balance.allocate(x).user for x in arrivals
    ]
    paced.new_epoch(), paced.new_epoch()
    for offers in arrivals:
        paced.allocate(offers)
    assert paced.certificate().welfare == pytest.approx(welfare(users, arrivals, guarantee=0.0))


@pytest.mark.parametrize("policy", ["greedy", "balance", "paced"])
def test_spread_keeps_everyone_within_two_points_of_an_even_use(policy):
    users = {"a": Budget(100), "b": Linear(capacity=100)}
    pool, used = Pool(users, policy=policy, spread=True, expected_arrivals=1000), Counter()
    for count in range(1, 1001):
        decision = pool.allocate({"a": 1, "b": 1})
        used[decision.user] += decision.gain
        assert used["a"] + used["b"] == pytest.approx(pool.certificate().welfare)
        assert max(used["a"], used["b"]) / 100 <= count / 1000 + 0.02 + 1e-9
        assert decision.user or decision.reason in ("ahead", "saved", "full")
    assert (pool.certificate().welfare, pool.certificate().ignores) == (200, ("spread",))


@pytest.mark.system
@pytest.mark.parametrize(
    ("name", "optimum", "least"),
    [("adwords", 17_843.83, 0.992), ("display", 98_711_415.645, 0.999)],
)
def test_public_data(name, optimum, least):
    users, arrivals = getattr(datasets, name)()
    assert welfare(users, arrivals) >= least * optimum
    greedy = welfare(users, arrivals, "greedy")
    for error in 0.8, 1.25:
        assert welfare(users, arrivals, expected_arrivals=round(error * len(arrivals))) >= greedy


@pytest.mark.system
def test_adwords_with_spread_and_display_with_capacities():
    assert welfare_with_spread(*datasets.adwords()) >= 0.992 * 17_843.83
    assert welfare(*datasets.display_with_capacities()) >= 0.995 * 98_711_415.645


@pytest.mark.parametrize("kind", streams.STEADY_KINDS)
def test_steady_streams(kind):
    users, arrivals = streams.steady(kind)
    assert welfare(users, arrivals) >= 0.995 * bound(users, arrivals)


def test_contended_budgets():
    users, arrivals = streams.contended_budgets()
    assert welfare(users, arrivals) > welfare(users, arrivals, "balance")
    assert welfare(users, arrivals, guarantee=0.33) >= 0.99 * bound(users, arrivals)


@pytest.mark.system
def test_the_best_found_quickly_does_not_depend_on_the_order():
    users, arrivals = datasets.adwords()
    for order in arrivals, sorted(arrivals, key=lambda offers: sorted(offers.items())):
        assert best_of(Problem(users, order), []).welfare >= 0.994 * 17_843.83


@pytest.mark.parametrize("kind", [*instances.KINDS, "mixed"])
def test_the_best_found_quickly_is_never_worse_than_another_method(kind):
    for seed in range(5):
        problem = Problem(*instances.instance(random.Random(seed), kind, 40, 5))
        hindsight = carry_out(problem, grouped(greedy_m(problem)), greedy=True)
        outcomes = compare_with(problem, hindsight, with_history=False).allocations
        assert outcomes["best"].welfare * SLACK >= max(each.welfare for each in outcomes.values())


def test_a_first_offer_far_above_the_rest_leaves_no_capacity_unused():
    rng = random.Random(0)
    arrivals = [{"a": 1000.0}, *({"a": rng.uniform(0.9, 1.1)} for _ in range(9999))]
    assert welfare({"a": Linear(capacity=1000)}, arrivals) >= 1000 + 999 * 1.07


@pytest.mark.parametrize(("capacity", "least"), [(None, 100), (10**9, 100), (1000, 100), (500, 50)])
def test_a_capacity_holds_back_only_as_much_as_is_scarce(capacity, least):
    users = {"a": TopK(100, capacity=capacity)}
    assert welfare(users, [{"a": 1.0}] * 100, expected_arrivals=1000) >= least
