"""Reading changes nothing: a pool that is read, tightened, saved or restarted ends as any other."""

import copy
import pickle
import random

import msgspec
import pytest
from msgspec.structs import replace

from adapters.factories import encode_json, encode_msgpack, from_name
from allocator import Budget, Custom, Pool
from allocator.certificate.dual import with_dual
from allocator.engine import snapshot
from allocator.engine.certifying import certificate_of, witness_of
from allocator.engine.engine import Engine
from allocator.engine.solving import tighten
from allocator.engine.views import view_of
from allocator.messages.control import Start
from allocator.policies import POLICIES
from tests.support import definitions, instances
from tests.support.engines import answer, random_mix

CODE = definitions.root_of_total, definitions.RootOfTotal, definitions.doubles_late


def without_prices(certificate):
    return with_dual(certificate, float("inf"))


def from_a_snapshot(engine):
    kind = tuple[snapshot.EngineState, tuple[list[str], list]]
    stored = encode_msgpack((snapshot.dump(engine), engine.recent.dump()))
    state, recent = msgspec.msgpack.decode(stored, type=kind, dec_hook=from_name)
    loaded = snapshot.load("p", state, list)
    loaded.recent.load(*recent)
    for table in engine.epoch.history.tables():
        loaded.epoch.history.keep(table)
    return loaded


def from_a_checkpoint(engine):
    start = encode_json(engine.restate("start"))
    loaded = Engine("p", msgspec.json.decode(start, type=Start, dec_hook=from_name), new_store=list)
    loaded.recent.load(*engine.recent.dump())
    for content, change in engine.answers.dump():
        loaded.answers.add(content, change)
    return loaded


@pytest.mark.system
def test_an_engine_that_is_read_or_restarted_ends_each_epoch_as_one_that_is_not(seeds):
    counterexamples = 0
    for seed in seeds(80):
        start, records = random_mix(seed, POLICIES, 130)
        rng, solves = random.Random(seed), seed % 5 == 0
        alone, disturbed = Engine("p", start), Engine("p", start, new_store=list)
        for record in [*records, {"id": "end", "command": "new_epoch"}]:
            epochs = alone.epoch, disturbed.epoch
            assert answer(alone, record) == answer(disturbed, record), seed
            if alone.epoch.number > epochs[0].number:
                expected, found = map(certificate_of, epochs)
                assert without_prices(found) == without_prices(expected), seed
                assert solves or found == expected, seed
                counterexamples += found.counterexample is not None
                disturbed = from_a_checkpoint(disturbed) if rng.random() < 0.5 else disturbed
            chance, epoch = rng.random(), disturbed.epoch
            if chance < 0.4:
                prices = witness_of(epoch) and epoch.dual.prices()
                assert all(view_of(user, epoch, prices) for user in epoch.roster.users.values())
            elif chance < 0.5:
                disturbed = from_a_snapshot(disturbed)
            elif chance < 0.52 and solves:
                tighten(epoch)
    assert counterexamples > 5


def test_a_pool_that_is_read_copied_or_saved_ends_as_one_that_is_not(seeds):
    ways = [
        lambda pool: pool.witness() and pool.users() and pool,
        lambda pool: Pool.load(pool.save(), factories=CODE),
        lambda pool: pickle.loads(pickle.dumps(pool)),
        copy.deepcopy,
        copy.copy,
    ]
    for seed in seeds(20):
        rng = random.Random(seed)
        users, arrivals = instances.instance(rng, "mixed", 50, 5)
        users = {
            name: replace(x, capacity=rng.choice([None, None, 9])) for name, x in users.items()
        }
        users["u0"] = Budget(3)
        options = {
            "policy": rng.choice(list(POLICIES)),
            "winners": rng.choice([None, 2]),
            "default": Custom(definitions.doubles_late, {"after": 9}) if seed % 2 else Budget(1),
            "expected_arrivals": 30,
        }
        pools = [Pool(users, **options), Pool(users, **options)]
        for offers in arrivals:
            offers |= {"u0": rng.choice([0.5, 2]), rng.choice(["guest", "visitor"]): 1}
            assert pools[0].allocate(offers) == pools[1].allocate(offers), seed
            chance, budget = rng.random(), rng.choice([1, 50])
            for pool in pools if chance < 0.04 else ():
                pool.adjust("u0", budget=budget)
            if chance > 0.97:
                assert pools[0].new_epoch() == pools[1].new_epoch(), seed
            pools[1] = rng.choice(ways)(pools[1])
        assert pools[0].certificate() == pools[1].certificate(), seed
