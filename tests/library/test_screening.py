"""A wide arrival gets the same decision with NumPy's help and without."""

import random

import msgspec
import pytest

from allocator import Linear, Pool, screening
from tests.support import instances


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("kind", [*instances.KINDS, "mixed"])
def test_the_same_bytes_on_either_path(monkeypatch, kind, scale):
    for seed in range(4):
        rng = random.Random(seed)
        users = {f"u{number}": instances.valuation(rng, kind) for number in range(25)}
        if seed % 2 and kind == "mixed":
            users = {user: each for user, each in users.items() if float in each.offer_types}
        arrivals = []
        for _ in range(150):
            offered = rng.choice([list(users), rng.sample(list(users), rng.randint(1, len(users)))])
            arrivals.append({u: instances.offer(rng, users[u], scale, seed < 2) for u in offered})
        runs = []
        for wide_from in 5, 1000:
            monkeypatch.setattr("allocator.engine.epoch.WIDE_FROM_OFFERS", wide_from)
            pool = Pool(users)
            runs.append(msgspec.json.encode([*map(pool.allocate, arrivals), pool.certificate()]))
        assert runs[0] == runs[1]


@pytest.mark.parametrize("kind", ["linear", "budget", "top_k", "log"])
def test_most_offers_are_ruled_out(monkeypatch, kind):
    kept, contenders = [], screening.Screen.contenders
    monkeypatch.setattr(
        screening.Screen, "contenders", lambda *args: kept.append(contenders(*args)) or kept[-1]
    )
    rng = random.Random(0)
    users = {f"u{number}": instances.valuation(rng, kind) for number in range(300)}
    pool = Pool(users)
    for _ in range(50):
        pool.allocate({user: rng.random() / 10 for user in users})
    assert 2 * 50 <= sum(map(len, kept)) < 20 * 50


def test_names_that_read_alike_when_joined_are_told_apart(monkeypatch):
    monkeypatch.setattr("allocator.engine.epoch.WIDE_FROM_OFFERS", 2)
    pool = Pool(default=Linear())
    for users in ["a", "b", "c"], ["a\0b", "c"], ["a", "b\0c"], ["a", "b", "c"]:
        assert pool.allocate(dict.fromkeys(users, 1) | {users[0]: 2}).user == users[0]
