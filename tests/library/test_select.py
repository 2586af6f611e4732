"""GREEDY under each kind of matroid, against its definition and brute force."""

import itertools
import math
import random

import msgspec
import numpy as np
import pytest

from allocator import Graphic, Partition, Uniform, select
from tests.support import datasets
from tests.support.tight import matroid_family

COUNT = 7


def is_forest(edges):
    incidence = np.zeros((len(edges), 5))
    for row, (one, other) in zip(incidence, edges, strict=True):
        row[one] += 1
        row[other] -= 1
    return not edges or np.linalg.matrix_rank(incidence) == len(edges)


def matroid_and_definition(rng, kind):
    if kind == "uniform":
        k = rng.randint(0, COUNT + 1)
        return Uniform(k), lambda items: len(items) <= k
    if kind == "partition":
        groups, k = rng.choices("abc", k=COUNT), rng.choice([None, 2, 3])
        room = {group: rng.randint(0, 2) for group in "abc"}
        return (
            Partition(groups, room, k),
            lambda items: (
                len(items) <= (k or COUNT)
                and all(
                    [groups[item] for item in items].count(group) <= room[group] for group in room
                )
            ),
        )
    if kind == "graphic":
        edges = [(rng.randrange(5), rng.randrange(5)) for _ in range(COUNT)]
        return Graphic(edges), lambda items: is_forest([edges[item] for item in items])
    vectors = np.array([[rng.randint(0, 1) for _ in range(4)] for _ in range(COUNT)])

    def is_independent(items):
        return not items or np.linalg.matrix_rank(vectors[list(items)]) == len(items)

    return is_independent, is_independent


def objective_and_definition(rng):
    """Eighths make ties exact; columns of an item's own keep the curvature below 1."""
    shared = [[rng.choice([0, 0, rng.randint(1, 8) / 8]) for _ in range(4)] for _ in range(COUNT)]
    own = np.diag([rng.randint(1, 24) / 8 for _ in range(COUNT)]) * rng.choice([0, 1, 1])
    matrix = np.hstack([shared, own])
    if rng.random() < 0.5:
        return matrix, lambda items: matrix[list(items)].max(axis=0, initial=0).sum()
    matrix += np.array([[rng.random() for _ in row] for row in matrix]) * (matrix > 0)

    def function(items):
        return np.sqrt(matrix[sorted(items)].sum(axis=0)).sum()

    return function, function


@pytest.mark.parametrize("kind", ["uniform", "partition", "graphic", "supplied"])
def test_against_the_definitions_and_brute_force(kind):
    for seed in range(150):
        rng = random.Random(seed)
        matroid, allowed = matroid_and_definition(rng, kind)
        objective, worth = objective_and_definition(rng)
        chosen = select(objective, matroid, count=COUNT)
        plain = select(objective, matroid, count=COUNT, lazy=False)
        assert (plain.selected, plain.discriminants) == (chosen.selected, chosen.discriminants)
        forced_from, rank = None, len(chosen.selected)
        for step in range(rank + 1):
            held = chosen.selected[:step]
            gains = {
                i: worth([*held, i]) - worth(held)
                for i in range(COUNT)
                if i not in held and allowed([*held, i])
            }
            forced_from = forced_from or (step + 1 if len(gains) == rank - step else None)
            if gains:
                assert chosen.selected[step] == max(gains, key=gains.get)
                best, second, *_ = *sorted(gains.values(), reverse=True), 0
                assert chosen.discriminants[step] == (
                    pytest.approx(best / second) if second else None
                )
        assert chosen.forced_from == forced_from
        everything = set(range(COUNT))
        kept = [
            (worth(everything) - worth(everything - {i})) / worth([i])
            for i in everything
            if worth([i])
        ]
        assert chosen.curvature == pytest.approx(1 - min(kept, default=1), abs=1e-9)
        optimum = max(
            worth(each) for each in itertools.combinations(range(COUNT), rank) if allowed(each)
        )
        assert chosen.value == pytest.approx(worth(chosen.selected))
        for run in chosen, plain:
            assert run.ratio == max(msgspec.structs.astuple(run.bounds))
            assert run.ratio * optimum <= run.value * (1 + 1e-9)


def test_lazy_evaluation_saves_calls():
    matrix = np.random.default_rng(0).random((80, 200)) ** 40
    calls = {True: 0, False: 0}
    for lazy in calls:

        def worth(items, lazy=lazy):
            calls[lazy] += 1
            return matrix[items].max(axis=0, initial=0).sum()

        assert (
            select(worth, Uniform(20), count=80, lazy=lazy).selected
            == select(matrix, Uniform(20)).selected
        )
    assert calls[True] < calls[False] / 2


@pytest.mark.parametrize(("c", "d"), [(0.5, 1.5), (0.8, 2), (0.3, 1.2)])
def test_the_tight_family_tends_to_its_limit(c, d):
    ratios = []
    for k in 4, 16, 100:
        matrix, matroid = matroid_family(c, d, k)
        chosen = select(matrix, matroid)
        rival = matrix[k:].max(axis=0).sum()
        assert chosen.selected == list(range(k))
        assert chosen.curvature == pytest.approx(c)
        assert chosen.bounds.discriminant == pytest.approx(1 / (1 + c))
        assert chosen.upper_bound >= rival * (1 - 1e-9)
        ratios.append(chosen.value / rival)
    assert ratios == sorted(ratios, reverse=True)
    assert ratios[-1] == pytest.approx(1 / (c + 1 / d), rel=1e-4)


@pytest.mark.system
@pytest.mark.parametrize(
    ("number", "optimal", "listed"),
    [(1, 5819, 5891), (2, 4093, 4118), (3, 4250, 4399), (4, 3034, 3088), (5, 1355, 1378)],
)
def test_p_median(number, optimal, listed):
    distances, medians = datasets.pmed(number)
    chosen = select(distances.max() - distances, Uniform(medians))
    whole = distances.max() * len(distances)
    assert whole - chosen.value == pytest.approx(listed, rel=0.01)
    assert chosen.value <= whole - optimal <= chosen.upper_bound


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: select([[1, -1]], Uniform(1)), "from 0"),
        (lambda: select([[1, math.nan]], Uniform(1)), "from 0"),
        (lambda: select([1, 2], Uniform(1)), "a row for each item"),
        (lambda: select([[1]], Partition("ab")), "describes 2 items, not 1"),
        (lambda: select(len, Uniform(1)), "needs `count`"),
        (lambda: select(lambda items: -len(items), Uniform(1), count=2), "not monotone"),
        (lambda: select(lambda items: len(items) ** 2, Uniform(2), count=3), "not submodular"),
        (lambda: select(lambda items: 1, Uniform(1), count=2), "empty set"),
        (lambda: Uniform(-1), "whole number"),
        (lambda: Partition("ab", {"a": 1}), "group 'b'"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
