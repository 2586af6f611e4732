"""The dual bound is tight, against linear programs and published values."""

import random

import numpy as np
import pytest

from allocator import Budget, Coverage, Custom, Linear, Pool, TopK
from allocator.certificate.custom_sets import SetSearch
from allocator.certificate.solver import _merge_equal
from allocator.engine.solving import solve_epoch
from tests.support import datasets, definitions, instances, relaxation
from tests.support.epochs import greedy_epoch


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("kind", [*(k for k in instances.KINDS if k != "custom"), "mixed"])
def test_within_half_a_percent_of_a_linear_program(kind, scale):
    for seed, (count, size) in enumerate([(200, 8), (30, 8), (100, 30)]):
        rng = random.Random(seed)
        users, arrivals = instances.instance(rng, kind, count, size, scale)
        for user, valuation in users.items():
            # Capacities near a fair share make the hardest problems: about half run out.
            share = count / size * rng.uniform(0.3, 2)
            if isinstance(valuation, Budget) and seed != 1:
                users[user] = Budget(share * scale, weight=valuation.weight)
            elif isinstance(valuation, TopK):
                users[user] = TopK(int(share) + 1, weight=valuation.weight)
            elif isinstance(valuation, Custom):
                users[user] = Linear()
        upper_bound = solve_epoch(greedy_epoch(users, arrivals)).upper_bound
        assert upper_bound <= 1.005 * relaxation.fractional_welfare(users, arrivals)


@pytest.mark.system
@pytest.mark.parametrize(
    ("name", "welfare", "feasible", "reference"),
    [
        ("adwords", 16_730.1, 17_843.82, 17_843.83),
        ("display", 98_081_336.806, 98_711_415.6, 98_711_415.6),
        ("wifi", 190.0216, 206.1134, 216.768),
    ],
)
def test_public_data(name, welfare, feasible, reference):
    users, arrivals = getattr(datasets, name)()
    pool = Pool(users)
    for offers in arrivals:
        pool.allocate(offers)
    certificate = pool.tighten()
    assert certificate.welfare == pytest.approx(welfare, rel=1e-6)
    assert feasible <= certificate.upper_bound <= 1.005 * reference


@pytest.mark.system
@pytest.mark.parametrize("count", [21_000, 22_000, 23_000])
def test_prices_that_are_wrong_only_together_are_found(count):
    """Near the end of AdWords all prices can sink as one, to a bound 5% too high."""
    users, arrivals = datasets.adwords()
    optimum = relaxation.budget_optimum(users, arrivals[:count])
    assert solve_epoch(greedy_epoch(users, arrivals[:count])).upper_bound <= 1.005 * optimum


@pytest.mark.system
def test_adwords_picks_are_those_of_exact_arithmetic():
    """Plain floats break some ties by their rounding errors, and end at 16,732.6 instead."""
    users, arrivals = datasets.adwords()
    budget = {user: round(10 * valuation.budget) for user, valuation in users.items()}
    left, total, smallest = dict(budget), dict.fromkeys(users, 0), dict(budget)
    order, pool = {user: place for place, user in enumerate(users)}, Pool(users)

    def linearity(user):
        return min(1, max(0, 1 + (budget[user] - total[user]) / smallest[user]))

    for offers in arrivals:
        tenths = {user: round(10 * offer) for user, offer in offers.items()}
        for user, offer in tenths.items():
            total[user], smallest[user] = total[user] + offer, min(smallest[user], offer)
        ranks = [(-min(x, left[u]), -linearity(u), order[u], u) for u, x in tenths.items()]
        loss, _, _, winner = min(ranks)
        left[winner] += loss
        assert pool.allocate(offers).user == winner


def test_a_sample_finds_the_few_arrivals_that_carry_the_value():
    rng = random.Random(0)
    users = {"a": TopK(3), "b": TopK(5), "c": Coverage()}
    arrivals = [
        {"a": rng.paretovariate(1.5), "b": rng.paretovariate(1.5), "c": {"t": rng.paretovariate(2)}}
        for _ in range(20_000)
    ]
    epoch = greedy_epoch(users, arrivals)
    assert (
        solve_epoch(epoch, sample_entries=3000).upper_bound <= 1.02 * solve_epoch(epoch).upper_bound
    )


def test_a_set_of_offers_prices_a_custom_valuation():
    pool = Pool({"a": Custom(definitions.RootOfTotal)})
    for _ in range(100):
        pool.allocate({"a": 1})
    assert pool.certificate().bounds.dual == pytest.approx(0.1)
    assert pool.tighten().bounds.dual > 2 / 3
    assert set(pool.witness().prices["a"]) == {1.0}


def test_the_search_ends_when_the_bound_meets_the_welfare(monkeypatch):
    searches = []
    search = SetSearch.run
    monkeypatch.setattr(SetSearch, "run", lambda *args: searches.append(args) or search(*args))
    users = {"a": Custom(definitions.RootOfTotal), "b": TopK(1)}
    arrivals = [{"a": 4.0}, {"b": 3.0}, {"b": 1.0}]
    assert solve_epoch(greedy_epoch(users, arrivals)).upper_bound == pytest.approx(5.0, rel=1e-9)
    assert not searches
    assert solve_epoch(greedy_epoch(users, [*arrivals, {"a": 5.0}])).upper_bound >= 6.0
    assert searches


def test_arrivals_merge_just_when_they_have_the_same_offers_in_any_order():
    users = {"a": Budget(1), "b": Budget(1), "c": Coverage()}
    arrivals = [
        {"a": 0.1, "b": 0.2, "c": {"s": 0.3, "t": 0.4}},
        {"a": 0.2, "b": 0.1, "c": {"s": 0.3, "t": 0.4}},
        {"c": {"t": 0.4, "s": 0.3}, "b": 0.2, "a": 0.1},
        {"a": 0.1, "b": 0.2, "c": {"s": 0.4, "t": 0.3}},
        {"a": 0.1},
        {"a": 0.1},
    ]
    (table,) = greedy_epoch(users, arrivals).history.tables()
    assert _merge_equal([(table, np.ones(6))])[1].tolist() == [2, 1, 1, 2]
