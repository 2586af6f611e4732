"""Arrivals decided together get the decisions, and leave the state, that they would one by one."""

import random
import sys
from unittest import mock

import pytest
from msgspec.json import encode
from msgspec.structs import asdict, replace

from allocator import Budget, Linear, Log, Rejected, TopK, snapshot
from allocator.batch import Batch
from allocator.engine.engine import Engine
from allocator.engine.epoch import Epoch
from allocator.messages.arrivals import PlainArrival
from allocator.messages.control import RetireUser, Start
from allocator.messages.decoding import Decoder
from allocator.messages.definition import Definition, EpochRule, Options
from allocator.messages.limits import Limits
from tests.support import instances

KINDS = ["linear", "budget", "top_k", "log", "power", "waterfilling"]


def engine_of(users, **options):
    return Engine("p", Start(Definition(users, options=Options(**options)), id="start"))


def assert_same_state(one, other):
    """Only the dual bound's sum is taken in another order."""
    for engine in one, other:
        engine.epoch.running.refresh(engine.epoch.seats.accounts)
    states = [asdict(snapshot.dump(engine)) for engine in (one, other)]
    assert states[0].pop("upper_bound") == pytest.approx(states[1].pop("upper_bound"), rel=1e-12)
    running = [state.pop("running") for state in states]
    assert running[0].winnings == running[1].winnings
    assert running[0].binding == running[1].binding
    assert states[0] == states[1]
    assert one.recent.dump() == other.recent.dump()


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
    users = {kind: instances.valuation(rng, kind) for kind in KINDS}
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
        for _ in range(rng.randint(1, 9)):
            made += 1
            offered = rng.sample(KINDS, rng.randint(1, 4))
            offered += [rng.choice([*rare, f"new{made}"])] * (rng.random() < 0.03)
            id = made - (rng.randint(1, 8) if rng.random() < 0.03 else 0)
            offers = {user: rng.randint(1, 4) / 4 for user in offered}
            records.append(encode({"id": str(id), "offers": offers, "meta": made % 3 or None}))
        arrivals = decoder.plain_arrivals(records)
        decisions = together.arrive_together(Batch.of(arrivals))
        taken += decisions is not None
        outcomes = decisions or list(one_by_one(together, arrivals))
        assert encode(outcomes) == encode(list(one_by_one(singly, arrivals)))
        assert_same_state(together, singly)
        if number == 180:
            for engine in singly, together:
                engine.control(RetireUser("log", id="retire"))
    assert 50 < taken < 190


@pytest.mark.parametrize("scale", [1e-90, 1.0, 1e90])
@pytest.mark.parametrize("kinds", [*zip(KINDS), KINDS], ids="+".join)
def test_a_forecast_that_goes_stale_changes_nothing(kinds, scale):
    for seed in range(4):
        rng = random.Random(seed)
        users = {f"u{n}": instances.valuation(rng, rng.choice(kinds)) for n in range(30)}
        singly, together = (engine_of(users, decline_worthless=seed == 3) for _ in range(2))
        for block in range(4):
            arrivals = []
            for number in range(80):
                offered = rng.sample(list(users), rng.randint(1, 8))
                offers = {u: instances.offer(rng, users[u], scale, seed < 2) for u in offered}
                arrivals.append(PlainArrival(f"{block}-{number}", offers))
            decisions = together.arrive_together(Batch.of(arrivals))
            assert encode(decisions) == encode(list(map(singly.arrive, arrivals)))
            assert_same_state(together, singly)


def test_a_discriminant_too_large_for_a_float_is_capped_here_too():
    engine = engine_of({"a": Linear(weight=1e50), "b": Log(1e100, weight=1e-50)})
    batch = Batch.of([PlainArrival(id, {"a": 1e100, "b": 1e-100}) for id in "rstuvw"])
    assert {each.discriminant for each in engine.arrive_together(batch)} == {sys.float_info.max}


@pytest.mark.parametrize("valuation", [Linear(), Budget(1e6), TopK(1000), Log(1000)])
def test_two_gains_settle_most_arrivals(valuation):
    rng, users = random.Random(0), list("abcdefgh")
    arrivals = [PlainArrival(str(n), {user: rng.random() for user in users}) for n in range(300)]
    with mock.patch.object(Epoch, "decide", autospec=True, side_effect=Epoch.decide) as decide:
        engine = engine_of(dict.fromkeys(users, valuation))
        assert len(engine.arrive_together(Batch.of(arrivals))) == 300
    assert decide.call_count < 75


def test_recovery_refuses_a_second_decision_for_an_id():
    engine, arrival = engine_of({"a": Linear()}), PlainArrival("r", {"a": 1.0})
    decision = engine.arrive(arrival)
    with pytest.raises(ValueError, match="decision 2 is a second one for 'r'"):
        engine.restore(arrival, arrival.offers, replace(decision, seq=2))
