"""The waiting line, against a plain simulator, brute force and its own invariants."""

import contextlib
import itertools
import json
import pickle
import random
from collections import Counter
from datetime import datetime

import msgspec
import pytest

from allocator import Linear, Pool, Rejected
from allocator.engine import tickets
from allocator.engine.deciding import decide
from allocator.engine.engine import Engine
from allocator.engine.serving import Serving
from allocator.messages.arrivals import Decision, Waiting
from allocator.policies import POLICIES
from tests.support import mixes
from tests.support.engines import answer, random_mix
from tests.support.help_desk import HelpDesk, day


def simulated(users, options, records):
    desk = HelpDesk(users, options)
    for record in records:
        desk.take(record)
    return desk


def as_simulated(decision):
    at = datetime.fromisoformat(decision["at"]).timestamp()
    others = (decision.get(key) for key in ("waited", "replaces"))
    return decision["id"], decision["user"], decision.get("reason"), at, *others


def pool_of(users, options):
    limits = {x: {k: v for k, v in spec.items() if k != "valuation"} for x, spec in users.items()}
    return Pool({name: Linear(**each) for name, each in limits.items()}, **options)


def give(pool, record):
    fields = dict(record)
    command = fields.pop("command", None)
    if command is None:
        pool.allocate(**fields)
        return
    pool.advance(fields.pop("at"))
    if command != "decline":
        del fields["id"]
    with contextlib.suppress(Rejected):
        if command != "advance":
            getattr(pool, command)(**fields)


def test_the_library_agrees_with_the_simulator_across_saves(seeds):
    seen = Counter()
    for seed in seeds(80):
        rng = random.Random(seed)
        users, options, records = day(rng, 120)
        pool, desk = pool_of(users, options), HelpDesk(users, options)
        for record in records:
            give(pool, record)
            desk.take(record)
            assert [x.id for x in pool.waiting()] == [x.id for x in desk.line], seed
            if rng.random() < 0.02:
                pool = rng.choice([Pool.load(pool.save()), pickle.loads(pickle.dumps(pool))])
        assert [as_simulated(x) for x in msgspec.to_builtins(pool.decisions())] == desk.decisions
        assert {(x.id, x.user) for x in pool.open_slots()} == {(x.id, x.agent) for x in desk.open}
        seen.update((x[2], bool(x[4]), bool(x[5])) for x in desk.decisions)
    for reason, is_declined in itertools.product([None, "expired", "cancelled"], [False, True]):
        assert seen[reason, True, is_declined] >= 5, seen


@pytest.mark.system
def test_a_replay_agrees_with_the_simulator(site, seeds):
    for seed in seeds(8):
        users, options, records = day(random.Random(seed), 2000)
        site.configure(mixes.as_toml({"users": users, "options": options}))
        log, desk = site.write("log.jsonl", records), simulated(users, options, records)
        result = site.run("replay", site.config, log, "--decisions", "-", status=1)
        assert [as_simulated(json.loads(x)) for x in result.out.splitlines()] == desk.decisions


def test_a_long_line_agrees_with_the_simulator_while_its_heaps_are_rebuilt():
    rng = random.Random(0)
    users, options, records = day(rng, 3000)
    options |= {"wait": 60, "hold": 9}
    pool, desk = pool_of(users, options), simulated(users, options, records)
    for record in records:
        give(pool, record)
    assert [as_simulated(x) for x in msgspec.to_builtins(pool.decisions())] == desk.decisions
    assert sum(bool(x[4]) for x in desk.decisions) > 3 * tickets.SPARE_ENTRIES


def test_the_certificate_counts_each_arrival_once_and_is_true(seeds):
    for seed in seeds(60):
        users, options, records = day(random.Random(seed), 16)
        pool, desk = pool_of(users, options), simulated(users, options, records)
        for record in records:
            give(pool, record)
        best = {(0,) * len(users): 0.0}  # By how many each user has won.
        for offers in desk.counted:
            for wins, worth in list(best.items()):
                for place, (user, spec) in enumerate(users.items()):
                    if user in offers and wins[place] < spec.get("capacity", 99):
                        more = (*wins[:place], wins[place] + 1, *wins[place + 1 :])
                        best[more] = max(best.get(more, 0), worth + offers[user])
        for certificate in pool.certificate(), pool.tighten():
            assert certificate.arrivals == len(desk.counted)
            assert certificate.ratio * max(best.values()) <= certificate.welfare + 1e-9, seed


def test_in_any_mix_nobody_who_waits_could_be_placed_and_each_id_gets_one_decision(seeds):
    asked = 0
    for seed in seeds(40):
        start, records = random_mix(seed, POLICIES, 150, has_line=True)
        engine, owed = Engine("p", start), set()
        for record in records:
            said = answer(engine, record)
            said, served = said if isinstance(said, tuple) else (said, [])
            if isinstance(said, Waiting) or getattr(said, "command", "") == "decline":
                assert said.id not in owed
                owed.add(said.id)
            assert not (isinstance(said, Decision) and said.id in owed)
            for decision in served:
                owed.remove(decision.id)
            assert owed == engine.dispatch.waiting.by_id.keys()
            assert engine.dispatch.next_due() > engine.dispatch.now
            serving = Serving(engine.epoch, engine.dispatch)
            for ticket in engine.dispatch.waiting.by_id.values():
                proposal = decide(engine.epoch, ticket.arrival, serving.bidding(ticket), 1)
                assert proposal.decision.user is None, seed
                asked += 1
    assert asked > 2000


def test_a_freed_user_is_asked_about_one_ticket_however_long_the_line():
    pool = Pool(dict.fromkeys("ab", Linear(concurrency=1)), wait="forever")
    for number in range(1, 500):
        pool.allocate({"a": number})
    pool.allocate({"b": 1}), pool.allocate({"b": 1}, id="for b")
    index, asked = pool._core.engine.dispatch.line, []
    index.wake(["b"])
    assert index.first_taken(lambda ticket, *_: asked.append(ticket.id) or "busy", None) is None
    assert asked == ["for b"]
