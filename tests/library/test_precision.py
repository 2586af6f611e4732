"""Ties that must be exact, long streams, and the structures that keep a step logarithmic."""

import math
import random

import pytest

from allocator import Budget, Coverage, Linear, Log, Pool, Power, Reach, TopK, Waterfilling
from allocator.valuations.summation import Sum
from tests.support import definitions
from tests.support.epochs import discounted


@pytest.mark.parametrize(
    ("budget", "offer", "count"), [(1, 0.1, 10), (0.9, 0.3, 3), (2.1, 0.7, 3), (1e3, 0.01, 100_000)]
)
def test_decimal_offers_use_up_a_budget_exactly(budget, offer, count):
    account = Budget(budget).open()
    for _ in range(count):
        assert account.gain(offer) == offer
        account.take(offer)
    assert account.gain(offer) == 0


def test_equal_offers_tie_whatever_the_users_hold():
    pool = Pool({"a": Budget(1e9), "b": Budget(1e9), "c": Linear()})
    pool.allocate({"a": 123456.789})
    assert pool.allocate({"a": 0.1, "b": 0.1, "c": 0.1}).discriminant == 1


@pytest.mark.parametrize("valuation", [Log(), Power(0.5), Waterfilling(50), TopK(30)])
def test_the_order_of_holdings_does_not_round_a_gain(valuation):
    rng = random.Random(1)
    held = [rng.uniform(0.1, 5) for _ in range(200)]
    gains = set()
    for _ in range(5):
        account = valuation.open()
        for offer in rng.sample(held, len(held)):
            account.take(offer)
        gains.add((account.gain(6.0), discounted(account, 6.0)))
    assert len(gains) == 1


@pytest.mark.parametrize("valuation", [Log(), Power(0.5), Budget(1e16)])
def test_a_small_gain_on_large_holdings_keeps_its_digits(valuation):
    account = valuation.open()
    account.take(1e15)
    assert math.isclose(
        account.gain(1e-3), definitions.gain(valuation, [1e15], 1e-3), rel_tol=1e-13
    )


def test_a_sum_keeps_terms_that_one_float_would_drop():
    total = Sum(1e16)
    for _ in range(10_000):
        total.add(0.1)
    assert total.value() == 1e16 + 1000


def test_reach_counts_chances_too_small_to_subtract_from_one():
    account = Reach().open()
    for _ in range(20_000):
        account.take({"t": 1e-17})
    assert 1 - account.gain({"t": 1.0}) == pytest.approx(2e-13, rel=1e-3)


def test_waterfilling_prices_a_channel_that_dries_thousands_in_a_shallow_tree():
    rng, valuation = random.Random(2), Waterfilling(1.0)
    held = [1e-3 * (1 + 1e-8 * rng.random()) for _ in range(1500)]
    account = valuation.open()
    for offer in held:
        account.take(offer)

    def depth(node):
        return 1 + max(depth(node.below), depth(node.above)) if node else 0

    assert account.active.whole.count == len(held)
    assert depth(account.active) < 40
    for offer in (1.001e-3, 1.0000001e-3, 5.0):
        assert math.isclose(
            account.gain(offer), definitions.gain(valuation, held, offer), rel_tol=1e-6
        )


def test_balance_discounts_follow_their_papers():
    budget = Budget(10, weight=2).open()
    budget.take(4.0)
    assert discounted(budget, 1.0) == pytest.approx(2 * (1 - math.exp(0.4 - 1)))
    rng, k = random.Random(3), 5
    account, held = TopK(k).open(), []
    for _ in range(60):
        weights = [(1 + 1 / k) ** place for place in range(k)]
        best = sorted(held, reverse=True)
        mean = sum(w * x for w, x in zip(weights, best, strict=False)) / sum(weights)
        assert discounted(account, 7.0) == pytest.approx(7 - mean)
        held.append(float(rng.randint(1, 12)))
        account.take(held[-1])


@pytest.mark.parametrize("policy", ["greedy", "paced"])
def test_a_ratio_too_small_for_a_float_is_zero(policy):
    users = {"a": Linear(weight=1e-50), "b": Coverage({"t": 1e50}, weight=1e50, capacity=1)}
    pool = Pool(users, policy=policy, spread=True, expected_arrivals=1000)
    pool.allocate({"a": 1.3e-100, "b": {"t": 3e73}})
    for certificate in pool.certificate(), pool.tighten():
        assert (certificate.welfare, certificate.ratio) == (pytest.approx(1.3e-150, abs=0), 0)
        assert certificate.upper_bound >= 3e173 * (1 - 1e-9)
