import math
import random

import numpy as np
import pytest

import allocator
from allocator import Budget, Coverage, Custom, Linear, Log, Pool, Power, Reach, Rejected, TopK
from tests.support import definitions, instances


def test_the_public_names():
    assert set(allocator.__all__) >= {
        *("Pool", "Decision", "Certificate", "Witness", "Rejected", "Valuation", "check_valuation"),
        *(
            "Linear",
            "Budget",
            "Log",
            "Power",
            "TopK",
            "Waterfilling",
            "Coverage",
            "Reach",
            "Custom",
        ),
    }


def test_a_decision_names_winner_and_runner_up():
    pool = Pool({"acme": Budget(100), "initech": Coverage({"sports": 2})}, name="ads")
    offers = {"acme": 0.7, "initech": {"sports": 0.8, "news": 0.3}}
    decision = pool.allocate(offers, id="r1", meta={"any": "json"})
    assert decision == allocator.Decision(
        "r1", "ads", 1, 1, "initech", 1.6 + 0.3, "acme", 0.7, (1.6 + 0.3) / 0.7, {"any": "json"}
    )


def test_an_empty_epoch_has_ratio_one():
    for policy in "greedy", "balance":
        certificate = Pool({"a": Log()}, policy=policy).tighten()
        assert (certificate.ratio, certificate.welfare, certificate.upper_bound) == (1, 0, 0)


def test_a_tie_goes_to_the_least_curvature_counting_this_arrival_then_to_the_first():
    pool = Pool({"a": TopK(2), "b": Linear(), "c": Linear()})
    assert pool.allocate({"c": 1, "b": 1, "a": 1}).user == "a"
    assert pool.allocate({"a": 0.5, "c": 2}).user == "c"
    decision = pool.allocate({"c": 1, "a": 1, "b": 1})
    assert (decision.user, decision.runner_up) == ("b", "c")


def test_the_order_of_keys_never_matters():
    for seed in range(100):
        rng = random.Random(seed)
        users, arrivals = instances.instance(rng, "mixed", 25, 5)

        def shuffled(mapping, rng=rng):
            items = rng.sample(list(mapping.items()), len(mapping))
            return {k: shuffled(v) if isinstance(v, dict) else v for k, v in items}

        one, other = Pool(users), Pool(users)
        for offers in arrivals:
            assert one.allocate(offers) == other.allocate(shuffled(offers))
        assert one.witness().digest == other.witness().digest


def test_no_offer_means_no_user():
    decision = Pool({"a": Linear()}).allocate({"a": 0, "stranger": None})
    assert (decision.user, decision.gain, decision.seq, decision.discriminant) == (None, 0, 1, None)


@pytest.mark.parametrize(("decline", "user"), [(False, "a"), (True, None)])
def test_a_worthless_arrival(decline, user):
    pool = Pool({"a": Budget(1)}, decline_worthless=decline)
    pool.allocate({"a": 1})
    assert pool.allocate({"a": 1}).user == user


def test_the_same_id_gets_the_same_decision_or_a_conflict():
    pool = Pool({"a": Budget(1), "b": Linear()})
    first = pool.allocate({"a": 1, "b": 0.5}, id=7)
    pool.allocate({"b": 1})
    assert pool.allocate({"b": "0.5", "a": 1.0}, id="7") is first
    for offers, meta in ({"a": 1}, None), ({"a": 1, "b": 0.5}, 1):
        with pytest.raises(Rejected) as caught:
            pool.allocate(offers, id=7, meta=meta)
        assert (caught.value.reason, caught.value.id) == ("conflict", "7")
    assert pool.certificate().arrivals == 2


def test_a_made_up_id_avoids_the_callers():
    pool = Pool({"a": Linear()})
    pool.allocate({"a": 1}, id=2)
    assert pool.allocate({"a": 1}).seq == 2


@pytest.mark.parametrize(
    ("offers", "reason", "words"),
    [
        ({"acne": 1}, "unknown_user", "did you mean 'acme'"),
        ({"acme": -1}, "invalid_offer", "negative"),
        ({"acme": True}, "invalid_offer", "must be a number"),
        ({"acme": math.nan}, "invalid_offer", "finite"),
        ({"acme": 1e101}, "invalid_offer", "limits.offer"),
        ({"acme": 10**400}, "invalid_offer", "limits.offer"),
        ({"acme": {"news": 1}}, "invalid_offer", "one number"),
        ({"acme": 5, "tv": 0.5}, "invalid_offer", "topics"),
        ({"acme": 5, "tv": {"news": 1.5}}, "invalid_offer", "up to 1"),
        ([1], "malformed", "must map users"),
    ],
)
def test_a_rejected_arrival_changes_nothing(offers, reason, words):
    pool = Pool({"acme": Budget(3), "tv": Reach()})
    pool.allocate({"acme": 1, "tv": {"news": 0.5}})
    before = pool.witness()
    with pytest.raises(Rejected, match=words) as caught:
        pool.allocate(offers)
    assert caught.value.reason == reason
    assert pool.witness() == before


def test_numpy_numbers_are_numbers():
    decision = Pool({"a": TopK(np.int64(2))}).allocate({"a": np.float32(0.5)}, id=np.int64(3))
    assert (decision.id, type(decision.gain)) == ("3", float)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Budget(-1),
        lambda: Budget(math.inf),
        lambda: Budget("5"),
        lambda: Log(0),
        lambda: Power(1.5),
        lambda: TopK(-1),
        lambda: TopK(1.5),
        lambda: Linear(weight=math.nan),
        lambda: Coverage({"a": -1}),
        lambda: Custom(max, curvature=2),
    ],
)
def test_bad_parameters_are_refused(make):
    with pytest.raises(ValueError, match="must be"):
        make()


def test_the_largest_and_smallest_numbers_stay_finite():
    users = {"a": Coverage({"t": 1e50}, weight=1e50), "b": Linear(weight=1e-50)}
    pool = Pool(users)
    decision = pool.allocate({"a": {"t": 1e100}, "b": 1e-100})
    assert math.isfinite(decision.discriminant)
    assert pool.tighten().upper_bound == pytest.approx(1e200)


def test_users_come_and_go_and_valuations_change_between_epochs():
    pool = Pool({"a": Budget(1)})
    pool.set_user("b", Linear(weight=0.5))
    pool.set_user("a", Budget(5))
    assert pool.allocate({"a": 3, "b": 1}).gain == 1
    pool.retire_user("b")
    assert pool.allocate({"b": 1}).user is None
    final = pool.new_epoch()
    assert (final.epoch, final.arrivals, final.welfare) == (1, 2, 1)
    decision = pool.allocate({"a": 3})
    assert (decision.epoch, decision.seq, decision.gain) == (2, 3, 3)


def test_users_admitted_together_are_ordered_by_name():
    assert Pool(default=Linear()).allocate({"z": 1, "m": 1}).user == "m"


def test_accents_name_one_user_in_either_form():
    assert Pool({"Rene\u0301": Linear()}).allocate({"Ren\u00e9": 1}).user == "Ren\u00e9"
    assert Pool({"Ren\u00e9": Linear()}).allocate({"Rene\u0301": 1}).user == "Ren\u00e9"


def test_without_history_there_is_a_certificate_but_no_solve():
    pool = Pool({"a": Linear()}, history=False)
    pool.allocate({"a": 1})
    with pytest.raises(ValueError, match="history"):
        pool.tighten()
    assert pool.new_epoch().ratio == 1


def scaled_root(held, factor=1.0):
    return factor * definitions.root_of_total(held)


def make_scaled_root(factor):
    return lambda held: scaled_root(held, factor)


@pytest.mark.parametrize("factory", [scaled_root, make_scaled_root])
def test_custom_code_gets_its_options(factory):
    assert Pool({"a": Custom(factory, {"factor": 3})}).allocate({"a": 4}).gain == 6


def test_custom_curvature_is_one_unless_declared():
    class Additive:
        curvature = 0.0

        def gain(self, offer):
            return offer

        def add(self, offer):
            pass

    for valuation, curvature in [
        (Custom(sum), 1),
        (Custom(sum, curvature=0), 0),
        (Custom(Additive), 0),
    ]:
        pool = Pool({"a": valuation})
        pool.allocate({"a": 1})
        assert pool.certificate().max_curvature == curvature


class Moody(definitions.RootOfTotal):
    """Misbehaves on certain offers, and damages itself as it does."""

    def gain(self, offer):
        if offer in (11, 12, 13):
            self.total = 1e9
            return {11: math.nan, 12: -1.0}[offer]
        return super().gain(offer)

    def add(self, offer):
        super().add(offer)
        if offer == 14:
            raise RuntimeError("no")


@pytest.mark.parametrize("offer", [11, 12, 13, 14])
def test_failing_custom_code_rejects_the_arrival_and_leaves_no_trace(offer):
    disturbed, calm = (Pool({"a": Custom(Moody), "b": Log()}, default=TopK(1)) for _ in range(2))
    for pool in disturbed, calm:
        pool.allocate({"a": 1, "b": 0.1})
    with pytest.raises(Rejected) as caught:
        disturbed.allocate({"b": 0.1, "new": 0.2, "a": offer})
    assert caught.value.reason == "valuation_failed"
    assert disturbed.witness() == calm.witness()
    for offers in {"a": 3}, {"other": 1}, {"new": 2, "other": 3}:
        assert disturbed.allocate(offers) == calm.allocate(offers)


@pytest.mark.parametrize(
    ("valuation", "words"),
    [
        (Custom(lambda held: sum(held) ** 2), "not submodular"),
        (Custom(min), "not monotone"),
        (Custom(lambda held: held[0]), "order matters"),
        (Custom(max, curvature=0.2), "curvature above the declared"),
        (Custom(lambda held: held["x"]), "failed.*TypeError"),
    ],
)
def test_the_public_check_finds_a_counterexample(valuation, words):
    with pytest.raises(ValueError, match=words):
        allocator.check_valuation(valuation)
