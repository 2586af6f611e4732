"""An explanation agrees with its decision, changes nothing, and is the same from the journal."""

import asyncio
import random
import re
from collections import Counter
from typing import get_args

import pytest

from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.recovery import Capture
from adapters.explainer.past import BlocksRead, explain_past
from adapters.journal.sqlite import SqliteStore
from allocator import Rejected, Waiting
from allocator.engine.engine import Engine
from allocator.engine.explaining import explain, explain_arrival, explain_waiting
from allocator.engine.steps import Duplicate
from allocator.messages.arrivals import Arrival, winners_of
from allocator.messages.control import Advance
from allocator.messages.explanations import OfferOutcome
from allocator.policies import POLICIES
from allocator.times import moment_of
from tests.contracts.test_engine import stored
from tests.support.engines import answer, decoded, random_mix


def explained_run(start, records):
    """An engine that explained each decision just before making it, and those explanations."""
    engine, made = Engine("p", start), []

    def take(given):
        if not isinstance(given, Arrival):
            engine.control(given)
        else:
            said, decision = explain_arrival(engine, given), engine.arrive(given)
            if not isinstance(decision, Duplicate):
                assert said.decision == decision
                made.append(said)
        while engine.serve(lambda proposal: made.append(explain(proposal))):
            pass
        made.extend(explain_waiting(engine, id) for id in list(engine.dispatch.waiting.by_id)[:2])

    for record in records:
        try:
            given = decoded(record)
            is_gradual = isinstance(given, Advance) and not given.after_gap
            for step in engine.steps_to(moment_of(given.at)) if is_gradual else [given]:
                take(step)
        except Rejected:
            continue
    return engine, made


def check(explanation):
    decision, offers = explanation.decision, explanation.offers
    by = {name: [x for x in offers if x.outcome == name] for name in get_args(OfferOutcome)}
    assert len({x.user for x in offers}) == len(offers)
    for each in offers:
        assert each.why.startswith(f"{each.user} "), each
        assert re.fullmatch(r"[^\n]*\d[^\n]*\.", each.why), each
        assert not re.search(r"\. |None|nan|inf|  |\{", each.why), each
    assert all(x.gain == 0 for x in by["worthless"])
    if isinstance(decision, Waiting):
        assert len(by["full"] + by["worthless"] + by["inactive"]) == len(offers) > 0
        assert all(x.gain == 0 for x in by["inactive"])
        return
    won = offers[: len(by["won"])]
    assert [(x.user, x.gain) for x in won] == [(x.user, x.gain) for x in winners_of(decision)]
    assert all(x.score < won[-1].score for x in by["outbid"])
    assert all(x.score == won[-1].score for x in by["tied"])
    if decision.reason in ("full", "ahead", "saved"):
        assert by[decision.reason]
        assert not by["outbid"] + by["tied"]
    if decision.runner_up is not None:
        [second] = [x for x in offers if x.user == decision.runner_up]
        assert second.gain == decision.runner_up_gain
        assert second.outcome in ("outbid", "tied", "saved", "worthless")


def test_it_agrees_with_the_decision_and_changes_nothing(seeds):
    seen = Counter()
    for seed in seeds(90):
        start, records = random_mix(seed, POLICIES, 90, has_line=seed % 3 == 0)
        engine, made = explained_run(start, records)
        plain = Engine("p", start)
        for record in records:
            answer(plain, record)
        assert stored(engine) == stored(plain), seed
        for explanation in made:
            check(explanation)
            seen.update(each.outcome for each in explanation.offers)
    assert min(seen[outcome] for outcome in get_args(OfferOutcome)) > 10, seen


@pytest.mark.parametrize("has_line", [False, True])
def test_the_journal_gives_what_was_said_at_the_time(seeds, tmp_path, has_line):
    """With checkpoints, blocks of any size, and a snapshot that some decisions come after."""

    async def run(store, seed):
        rng, (start, records) = random.Random(seed), random_mix(seed, POLICIES, 70, has_line)
        journal = await store.journal(f"p{seed}")
        live = JournaledEngine.begin("p", start.definition, 0.0)
        live.is_pruned = True
        for number, record in enumerate(records, 1):
            answer(live, record)
            if rng.random() < 0.3 or number == len(records):
                live.declare(start.definition)  # Idle time is journaled only with an entry.
                await journal.append(live.uncommitted(at_least_one=True))
                live.committed()
                if rng.random() < 0.1:
                    await journal.put("snapshot", await Capture(live).encode())
        engine, made = explained_run(start, records)
        latest = {each.decision.id: each for each in made}
        latest |= {id: explain_waiting(engine, id) for id in engine.dispatch.waiting.by_id}
        for id, expected in [*latest.items(), ("unheard of", None)]:
            assert await explain_past(journal, "p", id, BlocksRead()) == expected, (seed, id)

    async def run_all():
        store = SqliteStore(tmp_path, writable=True)
        for seed in seeds(10):
            await run(store, seed)
        await store.close()

    asyncio.run(run_all())
