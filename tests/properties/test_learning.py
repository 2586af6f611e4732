"""A learning pool on long random mixes, and at every magnitude that is allowed."""

import json
import random

import msgspec
import pytest

from adapters.daemon.journaled import JournaledEngine
from adapters.factories import encode_json, from_name
from adapters.journal.entries import decode_block
from adapters.plan_wording import cells
from allocator import Pool, Quota
from allocator.engine.engine import Engine
from allocator.engine.plans import forecast_of, plans_of
from allocator.messages.control import Start
from allocator.messages.learnt import check_learnt
from allocator.policies import POLICIES
from allocator.valuations.specs import AnyValuation
from tests.contracts.test_engine import assert_alike
from tests.properties.test_magnitudes import NOT_A_NUMBER, extreme, extreme_pool
from tests.support.engines import RULE_KEYS, answer, mixed


def read(engine):
    """All that people are shown, which must also be what can be stored."""
    start = msgspec.json.decode(encode_json(engine.restate("s")), type=Start, dec_hook=from_name)
    if start.learnt is not None:
        check_learnt(start.learnt)
    views = [plan.view() for plan in plans_of(engine.epoch, has_ended=False)]
    assert all(0 <= each.planned <= each.amount for each in views)
    return json.dumps([msgspec.to_builtins(forecast_of(engine.epoch)), [*map(cells, views)]])


@pytest.mark.system
def test_over_many_periods_reading_changes_nothing_and_recovery_reaches_the_same(seeds):
    learnt = 0
    for seed in seeds(12):
        rng = random.Random(seed)
        keys = (*(key for key in RULE_KEYS if rng.random() < 0.5), "learn")
        start, records = mixed(seed, rng.choice([*POLICIES, "paced"]), keys, 400)
        live, watched = JournaledEngine.begin("p", start.definition, 0.0), Engine("p", start)
        for record in records[:360]:
            assert answer(live, record) == answer(watched, record), seed
            if rng.random() < 0.2:
                read(watched)
                learnt += bool(watched.epoch.traffic and watched.epoch.traffic.precedents)
        live.declare(start.definition)
        first, *others = live.uncommitted(at_least_one=True)
        recovered = JournaledEngine.resume("p", first)
        for block in others:
            recovered.redo(block, decode_block(block))
        assert_alike(live.engine, recovered.engine, records[360:], seed)
    assert learnt > 100


def test_at_any_magnitude_it_decides_saves_and_reads(seeds):
    for seed in seeds(60):
        rng = random.Random(seed)
        definition, records = extreme_pool(rng)
        users = msgspec.convert(definition["users"], dict[str, AnyValuation])
        options = definition["options"] | {
            "policy": "paced",
            "learn": True,
            "epoch": {"every": "1m"},
        }
        quotas = {"c": Quota(extreme(rng)), "s": Quota(each=extreme(rng), charge="spend")}
        pool = Pool(users, quotas=quotas if seed % 3 else {}, **options)
        offers = [each["offers"] for each in records if "offers" in each]
        for number in range(70):
            costs = {"c": extreme(rng)} if seed % 3 else None
            pool.allocate(rng.choice(offers), at=60 + 4 * number, costs=costs)
            if number % 16 == 15:
                pool.adjust("budget", budget=rng.choice([0, extreme(rng)]))
                assert not NOT_A_NUMBER.search(read(pool._core.engine)), seed
                pool = Pool.load(pool.save())
