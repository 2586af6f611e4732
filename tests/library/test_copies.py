"""A pool that is pickled or copied goes on exactly as the first."""

import copy
import pickle
import random

import msgspec
import pytest
from msgspec.structs import replace

from allocator import Coverage, Pool
from allocator.engine import snapshot
from allocator.engine.engine import Engine
from allocator.messages.arrivals import Arrival
from allocator.messages.control import first_start
from allocator.messages.definition import Definition, Options
from allocator.policies import POLICIES
from tests.support import instances


@pytest.mark.system
@pytest.mark.parametrize("policy", POLICIES)
def test_a_copy_decides_and_proves_the_same(policy):
    for seed in range(8):
        rng = random.Random(seed)
        users, arrivals = instances.instance(rng, "mixed", 40, 6)
        users["u0"] = replace(users["u0"], capacity=4, concurrency=2) if seed % 2 else users["u0"]
        first = Pool(users, policy=policy, expected_arrivals=40, winners=rng.choice([None, 2]))
        for offers in arrivals[:20]:
            first.allocate(offers)
        first.tighten()
        copies = copy.deepcopy(first), pickle.loads(pickle.dumps(first))
        decisions = [first.allocate(offers) for offers in arrivals[20:]]
        repeat, upper_bound = first.allocate(arrivals[3], id=4), first.tighten().upper_bound
        for second in copies:
            assert [second.allocate(offers) for offers in arrivals[20:]] == decisions
            assert second.allocate(arrivals[3], id=4) == repeat
            assert second.tighten().upper_bound == pytest.approx(upper_bound)
            assert second.witness().digest == first.witness().digest


def test_users_who_share_a_default_store_it_once():
    default = Coverage({f"topic-{number}": 2 for number in range(5000)})
    engine = Engine("p", first_start(Definition(options=Options(default=default))))
    for number in range(300):
        engine.arrive(Arrival(str(number), {f"u{number}": {"t": 1.0}}))
    stored = msgspec.msgpack.encode(snapshot.dump(engine))
    assert len(stored) < 5 * len(msgspec.msgpack.encode(default))
    loaded = snapshot.load("p", msgspec.msgpack.decode(stored, type=snapshot.EngineState))
    assert list(loaded.roster.users) == list(engine.roster.users)
    assert (
        len({id(each.account.topic_weights) for each in loaded.epoch.bidders.by_name.values()}) == 1
    )
