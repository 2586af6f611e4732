"""Arrivals decided together get the decisions, and leave the state, that they would one by one."""

import random

import pytest
from msgspec.json import encode

from allocator import Linear, Rejected
from allocator.decoding import Decoder
from allocator.definition import Definition, EpochRule, Options
from allocator.engine import Engine
from allocator.limits import Limits
from allocator.messages import RetireUser, Start
from tests.support import instances


def one_by_one(engine, arrivals):
    for arrival in arrivals:
        try:
            yield engine.arrive(arrival)
        except Rejected as error:
            yield error.reason


@pytest.mark.parametrize("policy", ["greedy", "balance"])
@pytest.mark.parametrize("seed", range(10))
def test_the_same_bytes_either_way(seed, policy):
    rng, decoder = random.Random(seed), Decoder(Limits())
    kinds = ["linear", "budget", "top_k", "log", "power", "waterfilling"]
    users = {kind: instances.valuation(rng, kind) for kind in kinds}
    rare = {kind: instances.valuation(rng, kind) for kind in ("custom", "coverage")}
    options = Options(
        policy,
        default=Linear() if seed % 2 else None,
        epoch=EpochRule(arrivals=rng.randint(20, 200)),
        limits=Limits(remembered_ids=rng.choice([3, 50])),
    )
    start = Start(Definition(users | rare, options=options), id="start")
    singly, together = Engine("p", start), Engine("p", start)
    made = taken = 0
    for number in range(200):
        records = []
        for _ in range(rng.randint(1, 6)):
            made += 1
            offered = rng.sample(kinds, rng.randint(1, 4))
            offered += [rng.choice([*rare, f"new{made}"])] * (rng.random() < 0.05)
            id = made - (rng.randint(1, 8) if rng.random() < 0.05 else 0)
            offers = {user: rng.randint(1, 4) / 4 for user in offered}
            records.append(encode({"id": str(id), "offers": offers, "meta": made % 3 or None}))
        arrivals = decoder.plain_arrivals(records)
        decisions = together.arrive_together(arrivals)
        taken += decisions is not None
        outcomes = decisions or list(one_by_one(together, arrivals))
        assert encode(outcomes) == encode(list(one_by_one(singly, arrivals)))
        assert encode(together.epoch.witness()) == encode(singly.epoch.witness())
        assert together.recent.dump() == singly.recent.dump()
        if number == 180:
            for engine in singly, together:
                engine.control(RetireUser("log", id="retire"))
    assert 50 < taken < 190
