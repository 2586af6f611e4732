"""Inputs that could tempt the certificate into a false claim."""

import copy
import math
import os
import random
from decimal import Decimal

import numpy as np
import pytest
from msgspec.structs import astuple

from adapters import wording
from allocator import Budget, Coverage, Custom, Linear, Log, Pool, Power, TopK, Uniform, select
from allocator.certificate.solver import evaluate
from allocator.engine.solving import solve_epoch
from allocator.messages.certificates import Prices
from allocator.offline.exact import Best
from allocator.offline.improvement import improved
from allocator.offline.problem import Problem
from allocator.offline.program import Program
from tests.library.test_rules import best_with_hindsight
from tests.support import definitions, instances, relaxation, streams
from tests.support.epochs import greedy_epoch

WIDE_INSTANCES = int(os.environ.get("ALLOCATOR_SEEDS", "300"))


def capped(held, terms):
    return min(terms["cap"], sum(held))


def only_the_first(held):
    return held[0]


def test_what_a_caller_changes_afterwards_changes_nothing():
    options = {"terms": {"cap": 1.0}}
    valuation, topics = Custom(capped, options), Coverage({"t": 1})
    pool = Pool({"a": valuation, "b": Linear(), "c": topics})
    pool.allocate({"a": 1, "b": 0.9}), pool.allocate({"a": 1}), pool.allocate({"c": {"u": 1}})
    options["terms"]["cap"] = valuation.options["terms"]["cap"] = 1e-9
    topics.topics["u"] = 1e-9
    assert pool.tighten().ratio <= 2 / 2.9 * (1 + 1e-9)


@pytest.mark.parametrize("number", [np.float32, np.float16, Decimal, int])
def test_numbers_of_any_type_become_floats(number):
    for valuation in Budget(number(3), weight=number(1)), Log(number(2)), Power(number(1)):
        assert {type(valuation.weight), type(valuation.parameter())} == {float}
    pool = Pool(dict.fromkeys("ab", Coverage(weight=number(1), topics={"t": 1e-46})))
    pool.allocate({"a": {"t": 1}, "b": {"t": 1}}), pool.allocate({"a": {"t": 1}})
    assert pool.tighten().ratio <= 0.5 * (1 + 1e-9)


def test_after_a_counterexample_decisions_go_on_and_nothing_is_claimed():
    pool = Pool({"a": Custom(only_the_first)})
    assert [pool.allocate({"a": offer}).user for offer in (0.01, 100)] == ["a", "a"]
    for certificate in pool.tighten(), copy.deepcopy(pool).certificate():
        assert (certificate.ratio, certificate.upper_bound) == (0, None)
        assert set(astuple(certificate.bounds)) == {None}
        assert "order matters" in certificate.counterexample
        assert "`capacity`" in wording.meaning(certificate)
    pool.new_epoch()
    pool = copy.deepcopy(pool)
    pool.allocate({"a": 5})
    assert pool.certificate().ratio == 0


def test_a_fault_that_only_real_offers_show_is_found():
    pool = Pool({"a": Custom(lambda held: sum(held) + 1e6 * (sum(held) > 1e5))})
    for _ in range(4):
        pool.allocate({"a": 6e4})
    assert "not submodular" in pool.certificate().counterexample


@pytest.mark.parametrize(
    ("function", "offer"),
    [
        (lambda held: 1 - math.prod(1 - x for x in held), 0.3),
        (lambda held: max(x["news"] for x in held), {"news": 0.5}),
        (lambda held: math.log1p(sum(held)), 1e12),
    ],
)
def test_code_that_is_sound_on_its_own_offers_keeps_its_certificate(function, offer):
    pool = Pool({"a": Custom(function)})
    for _ in range(70):
        pool.allocate({"a": offer})
    assert pool.tighten().ratio >= 0.5


def test_exact_on_budgets_far_apart():
    users = {"a": Budget(9e6), "b": Linear(), "c": Budget(13.9)}
    arrivals = [
        *({"b": 0.002, "a": 0.005, "c": 5.02}, {"c": 2.36, "b": 3e6}, {"c": 9.11}),
        *({"b": 1.54, "a": 9.12, "c": 0.006}, {"a": 6e6}, {"a": 8.27, "c": 3e6, "b": 0.008}),
        *({"b": 8e6, "c": 6.45, "a": 4e6}, {"c": 0.008}, {"c": 9.8}),
    ]
    _, best, optimal = best_with_hindsight(Problem(users, arrivals))
    assert (best.welfare, optimal) == (pytest.approx(17_000_031.295, abs=1e-4), True)


def wide_instance(rng):
    reach = rng.choice([2, 4, 7, 12, 30])

    def number():
        return float(f"{10 ** rng.choice([0, rng.uniform(-reach, reach)]) * rng.uniform(1, 9):.3g}")

    def valuation():
        rules = {"weight": rng.choice([1, 1, number()]), "capacity": rng.choice([None] * 4 + [2])}
        kinds = Budget(number(), **rules), Linear(**rules), TopK(2, **rules), Coverage(**rules)
        return rng.choices(kinds, [4, 1, 1, 1])[0]

    users = {user: valuation() for user in "abc"}
    return users, [
        {
            user: {rng.choice("xy"): number()} if isinstance(users[user], Coverage) else number()
            for user in rng.sample("abc", rng.randint(1, 3))
        }
        for _ in range(6)
    ]


@pytest.mark.timeout(max(180, WIDE_INSTANCES))
@pytest.mark.system
def test_exact_against_brute_force_where_numbers_span_many_magnitudes():
    """The search starts from nothing, so that every instance rests on HiGHS."""
    proved = 0
    for seed in range(WIDE_INSTANCES):
        users, arrivals = wide_instance(random.Random(seed))
        optimum, problem = (
            definitions.ruled_optimum(users, arrivals, [1] * 6),
            Problem(users, arrivals),
        )
        best = Best(problem)
        best.learn(Program(problem).solve(lambda: 60))
        best.consider(improved(problem, best.allocation.winners, range(6)))
        assert best.upper_bound() >= optimum * (1 - 1e-9), seed
        assert not best.is_optimal or best.allocation.welfare >= optimum * (1 - 1e-9), seed
        proved += best.is_optimal
    assert proved > 0.97 * WIDE_INSTANCES


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (91984916.7, "91,984,916.7"),
        (0.1 + 0.2, "0.3"),
        (1234.5601, "1,234.57"),
        (1.0000011e-7, "1.00001e-7"),
    ],
)
def test_a_printed_bound_is_rounded_up(value, shown):
    assert wording.amount(value, up=True) == shown


def test_a_printed_ratio_is_rounded_down():
    assert (wording.ratio(1 - 1e-10), wording.percent(1 - 1e-10)) == ("0.9999", "99.9%")
    assert (wording.ratio(0.57), wording.percent(0.57)) == ("0.5700", "57%")


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_select_does_not_take_rounding_for_a_fault(kind):
    for seed in range(30):
        worth = (10 ** np.random.default_rng(seed).uniform(-3, 9, 12)).astype(kind)
        small = np.argsort(worth)[:6].tolist()
        chosen = select(
            lambda items, worth=worth: worth[items].sum(),
            lambda items, small=small: len(items) < 5 and set(items) <= set(small),
            count=12,
        )
        assert len(chosen.selected) == 4
    with pytest.raises(ValueError, match="not submodular"):
        select(lambda items: kind(len(items) ** 1.01), Uniform(3), count=5)


@pytest.mark.system
@pytest.mark.parametrize("kind", ["budget", "top_k", "capacity"])
def test_the_sample_grows_with_the_number_of_prices(kind):
    users, arrivals = streams.steady(kind, 60_000, 10_000)
    epoch = greedy_epoch(users, arrivals)
    whole = solve_epoch(epoch)
    assert whole.upper_bound < 0.97 * solve_epoch(epoch, sample_entries=50_000).upper_bound
    assert solve_epoch(epoch, whole.prices).upper_bound <= whole.upper_bound * (1 + 1e-9)


def test_better_sets_than_the_holdings_are_found_for_custom_users():
    excess, by_holdings = [], []
    for seed in range(12):
        users, arrivals = streams.steady(["budget", "top_k", "power"][seed % 3], 20, 4, 3, seed)
        optimum = relaxation.fractional_welfare(users, arrivals)
        epoch = greedy_epoch({user: instances.as_custom(x) for user, x in users.items()}, arrivals)
        held = {user: each.account.held for user, each in epoch.bidders.by_name.items()}
        simple = min(evaluate(epoch.history, Prices(x)).upper_bound for x in ({}, held))
        by_holdings.append(simple / optimum - 1)
        excess.append(solve_epoch(epoch).upper_bound / optimum - 1)
    assert sum(excess) < 0.7 * sum(by_holdings)
