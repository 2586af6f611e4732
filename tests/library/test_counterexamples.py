"""A counterexample outlasts restarts and edits, and rounding is never taken for one."""

import copy
import pickle
from dataclasses import dataclass

import numpy as np
import pytest

from allocator import Custom, Linear, Pool, check_valuation
from tests.support.definitions import doubles_late, root_of_total

RESTARTS = {
    "none": lambda pool: pool,
    "save": lambda pool: Pool.load(pool.save(), factories=[doubles_late]),
    "pickle": lambda pool: pickle.loads(pickle.dumps(pool)),
    "copy": copy.deepcopy,
}


def refuted(pool, user="a"):
    for _ in range(32):
        pool.allocate({user: 1})
    assert pool.certificate().counterexample
    return pool


def next_epoch(pool, user="b"):
    pool.new_epoch()
    for _ in range(12):
        pool.allocate({user: 1, "x": 1.1})
    return pool.tighten()


@pytest.mark.parametrize("restart", RESTARTS.values(), ids=RESTARTS)
@pytest.mark.parametrize("holders", ["default", "shared", "equal", "edited"])
def test_it_counts_against_everyone_who_has_the_code(restart, holders):
    flawed = Custom(doubles_late)
    others = {
        "default": {},
        "shared": {"a": flawed, "b": flawed},
        "equal": {"a": flawed, "b": Custom(doubles_late, weight=1.01, capacity=50)},
        "edited": {"a": flawed},
    }[holders]
    pool = restart(refuted(Pool({"x": Linear(), **others}, default=None if others else flawed)))
    if holders == "edited":
        pool.set_user("b", Custom(doubles_late, concurrency=99))
        pool.set_user("a", Linear())
    certificate = next_epoch(restart(pool))
    assert (certificate.ratio, certificate.upper_bound) == (0, None)


def test_options_that_are_not_json_identify_code_too():
    pool = Pool({"x": Linear()}, default=Custom(doubles_late, {"after": np.array(11)}))
    assert next_epoch(pickle.loads(pickle.dumps(refuted(pool)))).ratio == 0


@pytest.mark.parametrize("mended", [Custom(root_of_total), Custom(doubles_late, {"after": 999})])
def test_other_code_starts_with_a_clean_record(mended):
    pool = refuted(Pool({"a": Custom(doubles_late), "x": Linear()}))
    pool.set_user("a", mended)
    assert next_epoch(pool, "a").ratio > 0.5


def test_a_declared_user_is_tested_on_their_own_offers():
    def flawed_for_large_offers(held):
        return sum(held) + max(0, sum(x > 1000 for x in held) - 1) * 5000

    pool = Pool({user: Custom(flawed_for_large_offers) for user in "ab"})
    for offers in *[{"a": 1}] * 70, {"b": 2000}, {"b": 2000}:
        pool.allocate(offers)
    assert "'b'" in pool.certificate().counterexample


@dataclass
class SingleTotal:
    total: np.float32 = np.float32(0)  # noqa: RUF009

    def gain(self, offer):
        return np.sqrt(self.total + offer) - np.sqrt(self.total)

    def add(self, offer):
        self.total += offer


SINGLE_PRECISION = [
    lambda held: np.sum(held, dtype=np.float32),
    lambda held: float(np.sum(np.array(held, np.float32))),
    lambda held: float(np.sum(held, dtype=np.float32)) ** 0.5,
    lambda held: min(np.float32(40), np.sum(held, dtype=np.float32)),
    lambda held: np.log1p(np.float32(sum(held))),
    SingleTotal,
]


@pytest.mark.parametrize("code", SINGLE_PRECISION)
def test_rounding_in_single_precision_is_no_counterexample(code):
    check_valuation(Custom(code))
    pool = Pool({"a": Custom(code, weight=3), "b": Linear()})
    pool.allocate_many(np.random.default_rng(0).random((70, 2)))
    assert pool.tighten().ratio > 0.5


@pytest.mark.parametrize(
    "code",
    [
        lambda held: sum(held) ** (1 + 1e-7),
        lambda held: np.sum(held, dtype=np.float32) ** np.float32(1.001),
    ],
)
def test_a_small_fault_is_still_found(code):
    with pytest.raises(ValueError, match="not submodular"):
        check_valuation(Custom(code))
