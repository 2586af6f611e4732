"""The contract that every valuation keeps, against its definition."""

import itertools
import math
import random

import msgspec
import pytest

from allocator import Custom, Reach, check_valuation
from allocator.messages.certificates import Prices
from allocator.valuations.specs import VALUATIONS
from tests.support import definitions, instances
from tests.support.epochs import bound_under, discounted

every_kind = pytest.mark.parametrize("kind", instances.KINDS)
every_scale = pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])


def draws(kind, scale=1.0, count=7, seeds=40):
    for seed in range(seeds):
        rng = random.Random(seed)
        valuation = instances.valuation(rng, kind)
        coarse = seed % 2 == 0
        yield rng, valuation, [instances.offer(rng, valuation, scale, coarse) for _ in range(count)]


def test_the_suite_covers_every_registered_valuation():
    assert set(instances.KINDS) == set(VALUATIONS)


@every_kind
@every_scale
def test_gains_match_the_definition(kind, scale):
    for rng, valuation, offers in draws(kind, scale, count=12):
        account, held = valuation.open(), []
        for offer in offers:
            expected = definitions.gain(valuation, held, offer)
            whole = float(definitions.value(valuation, [*held, offer]))
            assert account.gain(offer) == pytest.approx(expected, rel=1e-6, abs=0) or math.isclose(
                account.gain(offer), expected, abs_tol=1e-13 * whole
            )
            if rng.random() < 0.7:
                account.take(offer)
                held.append(offer)


@every_kind
@pytest.mark.parametrize("scale", [1e-100, 1e-9, 1.0, 1e9, 1e99])
def test_gains_add_up_to_the_value(kind, scale):
    for _, valuation, offers in draws(kind, scale, count=30, seeds=10):
        account, total = valuation.open(), 0.0
        for offer in offers:
            total += account.gain(offer)
            account.take(offer)
        assert math.isclose(total, definitions.value(valuation, offers), rel_tol=1e-12)


@every_kind
@every_scale
def test_curvature_matches_the_definition(kind, scale):
    for _, valuation, offers in draws(kind, scale, count=6, seeds=20):
        account, open_to_change = valuation.open(), True
        for count, offer in enumerate(offers, 1):
            foreseen = account.curvature(offer)
            open_to_change = open_to_change and account.see(offer)
            exact = definitions.curvature(valuation, offers[:count])
            assert account.curvature() == pytest.approx(foreseen, abs=1e-12)
            if isinstance(valuation, Reach | Custom):
                assert exact - 1e-9 <= account.curvature() <= 1
            else:
                assert account.curvature() == pytest.approx(exact, abs=1e-9)


@every_kind
def test_asking_changes_nothing(kind):
    for _, valuation, offers in draws(kind):
        account = valuation.open()
        for offer in offers:
            before = account.dump()
            account.gain(offer), account.curvature(offer), account.curvature()
            assert account.dump() == before
            account.take(offer), account.see(offer)


@every_kind
def test_a_loaded_account_goes_on_exactly_as_the_dumped_one(kind):
    for _, valuation, offers in draws(kind, count=12):
        kept, reloaded = valuation.open(), valuation.open()
        for offer in offers:
            stored = msgspec.msgpack.encode(reloaded.dump())
            (reloaded := valuation.open()).load(msgspec.msgpack.decode(stored))
            assert reloaded.gain(offer) == kept.gain(offer)
            assert discounted(reloaded, offer) == discounted(kept, offer)
            assert reloaded.projected_gain(offer, 0.4) == kept.projected_gain(offer, 0.4)
            for account in kept, reloaded:
                account.take(offer), account.see(offer)
            assert reloaded.curvature() == kept.curvature()


@every_kind
@every_scale
def test_any_price_majorises_every_set(kind, scale):
    for rng, valuation, offers in draws(kind, scale, count=4, seeds=20):
        prices = {"u": instances.price(rng, valuation, scale)}
        for size in range(len(offers) + 1):
            for subset in itertools.combinations(offers, size):
                bound = bound_under({"u": valuation}, [{"u": x} for x in subset], Prices(prices))
                assert bound >= float(definitions.value(valuation, subset)) * (1 - 1e-9)


@every_kind
def test_the_public_check_passes(kind):
    for _, valuation, _ in draws(kind, seeds=3):
        assert check_valuation(valuation, trials=50) is None
