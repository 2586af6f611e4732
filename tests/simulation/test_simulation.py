"""The real daemon over a faulty world. `ALLOCATOR_SEEDS=10000` runs more than the usual seeds."""

import asyncio
import contextlib
import json
import logging
import os
import random
import time

import msgspec
import pytest

from adapters.bus.absent import absent_bus
from adapters.bus.protocol import Publication
from adapters.config.load import load_config
from adapters.daemon import journaled, maintenance, queues
from adapters.daemon.feed import Feed, Query
from adapters.daemon.pools import AllHere
from adapters.daemon.service import Service
from adapters.daemon.worker import Environment
from adapters.explainer.past import BlocksRead, explain_past
from adapters.factories import encode_json
from adapters.journal.entries import (
    Checkpoint,
    Commanded,
    Decided,
    Queued,
    Settled,
    Step,
    decode_block,
)
from adapters.journal.protocol import JournalError
from adapters.journal.reading import Dropped
from adapters.tasks import first_of
from allocator.certificate import descent
from allocator.checker import WitnessChecker
from allocator.engine import code_checks
from allocator.engine.certifying import witness_of
from allocator.engine.engine import Engine
from allocator.messages.arrivals import Waiting, winners_of
from tests.simulation.world import Clock, Disk, Life, SimulatedBroker, Solver, Store
from tests.support.site import ADS, arrivals

SEEDS = int(os.environ.get("ALLOCATOR_SEEDS", "200"))
# The seeds are dealt into groups. `make test` runs the first few, and `make test-system` the rest.
GROUPS, QUICK_GROUPS = 10, 1
SETTINGS = [
    "",
    "epoch = { arrivals = 11 }",
    'epoch = { every = "2s" }\npolicy = "balance"',
    'epoch = { arrivals = 7 }\n[state]\nretention = "1s"',
    'epoch = { arrivals = 13 }\npolicy = "paced"\nwinners = 2\nshadow = ["greedy"]',
    'epoch = { arrivals = 9 }\nspread = true\n[state]\nretention = "1s"',
    'epoch = { every = "4s" }\nlearn = true\npolicy = "paced"\n[state]\nretention = "1s"',
    'epoch = { every = "3s" }\nlearn = true\nspread = true\nwinners = 2\nshadow = ["paced"]',
]
# A third of the seeds take one of these instead.
LINE_SETTINGS = [
    'wait = "2s"\nhold = "1s"\nepoch = { every = "2s" }',
    'wait = "1s"\nhold = "3s"\nepoch = { arrivals = 7 }\n[state]\nretention = "1s"',
    'wait = "4s"\nhold = 0.7\nwinners = 2\npolicy = "balance"\nties = "least_loaded"',
]
MORE_USERS = """
wayne = { valuation = "custom", factory = "tests.support.definitions:sum_of_topics" }
stark = { valuation = "linear", weight = 3, concurrency = 2, capacity = 5, minimum = 2 }
"""
# Two seeds in five have these too. Each restart and each reload takes one of the first's terms.
QUOTAS = """
[pools.ads.quotas]
purse = {{ {} }}
cores = {{ each = 1.5, renews = "release", users = ["stark"] }}
flight = {{ amount = 9, users = ["acme", "hooli"], charge = "spend", renews = "never" }}
"""
PURSES = ["amount = 2", "amount = 3", 'amount = 2, users = ["acme", "stark"]', "each = 1"]
QUOTA_COMMANDS = [
    {"command": "adjust", "quota": "purse", "add": 0.7},
    {"command": "adjust", "quota": "flight", "add": -1},
    {"command": "adjust", "quota": "cores", "user": "stark", "amount": 3},
    {"command": "set_quota", "quota": "wins", "spec": {"amount": 4, "charge": "win"}},
    {"command": "set_quota", "quota": "wins", "spec": None},
    {"command": "set_offers", "kind": "k", "offers": {"acme": 1}, "costs": {"purse": 0.3}},
    {"command": "set_user", "user": "new", "spec": {"valuation": "linear", "until": "2999-01-01"}},
]
# Each restart and each reload takes one of these.
LIMITS = ["", "", "topics = 2", "topics = 5\nusers = 7", "remembered_ids = 25", "open_slots = 1"]
COMMANDS = [
    {"command": "new_epoch"},
    {"command": "retire_user", "user": "globex"},
    {"command": "set_user", "user": "globex", "spec": {"valuation": "waterfilling", "power": 2}},
    {"command": "set_user", "user": "acme", "spec": {"valuation": "budget", "budget": 2}},
    {"command": "resume_user", "user": "globex"},
    {"command": "adjust", "user": "acme", "add_budget": 1.5},
    {"command": "adjust", "user": "acme", "budget": 0.5},
    {"command": "adjust", "user": "stark", "capacity": 7, "minimum": 4},
    {"command": "adjust", "user": "stark", "capacity": 1},
    {"command": "retire_user", "user": "stark"},
    {"command": "set_offers", "kind": "k", "offers": {"initech": {"x": 1, "y": 1, "z": 1}}},
    {"command": "set_offers", "kind": "k", "offers": {"acme": 0.4, "stark": 0.2}, "merge": True},
]


def records(payload):
    value = json.loads(payload)
    return value if isinstance(value, list) else [value]


class Simulation:
    def __init__(self, seed, folder):
        self.rng = rng = random.Random(seed)
        random.seed(seed)
        self.seed, self._path = seed, folder / "allocator.toml"
        self.has_line, self._has_quotas = seed % 3 == 2, seed // GROUPS % 5 in (1, 3)
        settings = rng.choice(LINE_SETTINGS if self.has_line else SETTINGS)
        self._file = f"[mqtt]\ncontrol = true\n[pools.ads]\n{settings}\n{ADS}{MORE_USERS}"
        self._is_poisoned, self._has_broker = seed % 4 == 0, seed // GROUPS % 4 != 3
        # The last seq that a consumer who polls has dealt with.
        self._polled = 0
        self.disk, self.broker = Disk(), SimulatedBroker(self._on_publish, self._on_acknowledge)
        self.promised, self.published, self.violations = set(), {}, []
        self._first_published = {}
        self._entries, self._blocks_read = [], 0
        self.lives = 0

    def _edited_config(self):
        quotas = QUOTAS.format(self.rng.choice(PURSES)) if self._has_quotas else ""
        self._path.write_text(f"{self._file}{quotas}[limits]\n{self.rng.choice(LIMITS)}")
        return load_config(self._path)

    def entries(self, kind):
        for block in self.disk.blocks[self._blocks_read :]:
            self._entries += decode_block(block)
        self._blocks_read = len(self.disk.blocks)
        return [entry for entry in self._entries if isinstance(entry, kind)]

    async def run(self):
        producer = asyncio.create_task(self._produce())
        fault_rate = self.rng.choice([0.005, 0.02, 0.05])
        while not producer.done():
            await self._live(fault_rate, self.rng.uniform(0.2, 6))
        witness = await self._live(0.0, None)
        assert not self.violations, self.violations[0]
        self._check_outcome(witness)
        await self._check_explanations()

    async def _live(self, fault_rate, seconds):
        self.lives += 1
        life, stopping = Life(self.rng, fault_rate), asyncio.Event()
        store, bus = (
            Store(self.disk, life),
            self.broker.bus(life) if self._has_broker else absent_bus,
        )
        world = Environment(
            bus, "simulated", Solver(store, life), now=time.time, monotonic=time.monotonic
        )
        service, witness = (
            Service(self._edited_config(), world, store, AllHere(0.2), stopping),
            None,
        )

        async def stop_politely():
            nonlocal witness
            if seconds:
                await asyncio.sleep(self.rng.uniform(0, 1))
                service.pools.config = self._edited_config()
                await asyncio.sleep(seconds)
            else:
                witness = await self._at_rest(service)
            stopping.set()
            await asyncio.sleep(30)
            raise AssertionError("the daemon did not stop")

        try:
            callers = self._post(service, life), self._poll(service, life)
            await first_of(service.run(), life.over.wait(), stop_politely(), *callers)
        except JournalError as error:
            assert "the write failed" in str(error), error  # noqa: PT017
        life.over.set()
        return witness

    async def _post(self, service, life):
        """An impatient caller. With a broker it only doubles some of what that delivers too."""
        queue = self.broker.queue
        while True:
            await asyncio.sleep(self.rng.expovariate(2 if self._has_broker else 50))
            if not (queue and (worker := service.workers.get("ads"))):
                continue
            topic, payload, _ = queue[number := next(iter(queue))]
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self.rng.choice([0.005, 0.1, 5])):
                    _, answers = await worker.inbox.call(payload, topic.endswith("control"))
                if self._has_broker or life.over.is_set():
                    continue
                for answer in answers:
                    encoded = answer if isinstance(answer, bytes) else encode_json(answer)
                    kind = "decisions" if b'"seq"' in encoded else "changes"
                    self._on_publish(Publication(kind if encoded is answer else "other", encoded))
                self._on_acknowledge(*queue.pop(number))

    async def _poll(self, service, life):
        """A consumer that waits for pages, some of only one user's wins. It must miss nothing."""
        feed = Feed(lambda: 1000)
        while True:
            await asyncio.sleep(self.rng.expovariate(10))
            if not (worker := service.workers.get("ads")):
                continue
            user = self.rng.choice([None, "acme", "stark"]) if self._has_broker else None
            query = Query(self._polled, self.rng.randint(1, 9), user)
            try:
                page = await feed.page(worker.committer, query, self.rng.choice([0, 0.05, 1]))
            except Dropped as dropped:
                self._polled = dropped.first_kept - 1
                continue
            if life.over.is_set():
                continue
            due = [
                bytes(entry.decision)
                for entry in self.entries(Decided)[self._polled : page.next]
                if user in (None, *(each.user for each in winners_of(entry.decoded())))
            ]
            self._require(list(map(bytes, page.decisions)) == due, f"a wrong page for {query}")
            self._require(self._polled <= page.next <= len(self.entries(Decided)), "a wrong `next`")
            self._polled = page.next

    async def _at_rest(self, service):
        for _ in range(2000):
            await asyncio.sleep(0.1)
            if service.ready and not self.broker.queue:
                worker = service.workers["ads"]
                async with worker.committer.reading() as ledger:
                    if self._polled == ledger.engine.epoch.seq and not (
                        worker.inbox
                        or worker.committer.outbox.messages
                        or ledger.index.unsettled
                        or ledger.engine.dispatch.waiting.by_id
                    ):
                        self.final_position = ledger.index.position
                        return witness_of(ledger.engine.epoch)
        raise AssertionError("the daemon never came to rest")

    async def _produce(self):
        """The producer never sends again what it has sent, except as a deliberate duplicate."""
        rng, stream, sent = self.rng, [self._varied(x) for x in arrivals(60, seed=self.seed)], []
        stream = list(map(self._with_costs, stream))
        for number in range(1000):
            if not stream:
                return
            await asyncio.sleep(rng.expovariate(5))
            topic, chance, qos = "allocator/ads/arrivals", rng.random(), int(rng.random() > 0.1)
            if self._has_quotas and rng.random() < 0.1:
                topic = "allocator/ads/control"
                message = {"id": f"c{number}", **rng.choice(QUOTA_COMMANDS)}
            elif chance < 0.08:
                topic, message = (
                    "allocator/ads/control",
                    {"id": f"c{number}", **rng.choice(COMMANDS)},
                )
            elif chance < 0.15:
                message = {"id": f"bad{number}", "offers": {"nobody": 1}}
                if self._is_poisoned:
                    message["offers"] = {"acme": "1\x1f"}
            elif chance < 0.2 and self.published:
                arrival = rng.choice(list(self.published))
                message = {"id": f"c{number}", "command": "release", "arrival": arrival}
            elif chance < 0.27 and self.published and self.has_line:
                command = rng.choice(["release", "decline", "decline"])
                arrival = rng.choice(list(self.published)[-6:])
                message = {"id": f"c{number}", "command": command, "arrival": arrival}
            elif chance < 0.3 and sent:
                message = rng.choice(sent)
            else:
                batch = [stream.pop(0) for _ in stream[: rng.choice([1, 1, 4])]]
                sent.append(message := batch if len(batch) > 1 else batch[0])
            payload = json.dumps(message).encode()
            self.promised.update(record["id"] for record in records(payload) if qos)
            self.broker.queue[number] = topic, payload, qos

    def _with_costs(self, arrival):
        if not self._has_quotas:
            return arrival
        purse = {user: self.rng.randint(0, 6) / 10 for user in arrival.get("offers", ())}
        return arrival | {"costs": {"purse": purse, "cores": self.rng.choice([0.5, 1])}}

    def _varied(self, arrival):
        chance, offers = self.rng.random(), arrival["offers"]
        if chance < 0.15:
            return {"id": arrival["id"], "kind": "k"}
        if self.has_line and chance > 0.5:
            return {"id": arrival["id"], "offers": {"stark": 1}, "priority": int(chance * 10) % 3}
        if chance < 0.35:
            offers["wayne"] = {topic: self.rng.randint(1, 9) / 10 for topic in "cba"}
        elif chance < 0.6:
            offers["stark"] = 1
        return arrival

    def _on_publish(self, publication):
        kind = publication.topic.rpartition("/")[2]
        if kind == "status":
            return
        decided = [entry.decoded() for entry in self.entries(Decided)] if kind != "changes" else []
        changes = [entry.answer for entry in self.entries(Commanded)]
        for record in records(publication.payload):
            if kind == "decisions":
                self._require(record in msgspec.to_builtins(decided), f"uncommitted {record}")
            elif kind == "waiting":
                self._require(record["id"] in self._joined(), f"uncommitted {record}")
            elif kind in ("certificate", "epochs"):
                stored = sum(decision.epoch == record["epoch"] for decision in decided)
                self._require(record["arrivals"] <= stored, f"uncommitted {record}")
            if kind != "certificate":
                self.published[record.get("id") or record["epoch"]] = record
            # A rejection is not for good, and an id that is no longer remembered is decided anew.
            if key := {"decisions": "seq", "epochs": "epoch"}.get(kind):
                first = self._first_published.setdefault((kind, record[key]), record)
                self._require(first == record, f"changed {record}")
            elif kind == "changes" and not record["id"].startswith("config"):
                self._require(record in msgspec.to_builtins(changes), f"uncommitted {record}")

    def _joined(self):
        """The ids that have joined the line."""
        declines = [x.command for x in self.entries(Commanded) if x.answer.command == "decline"]
        return {each.id for each in declines + [x.arrival for x in self.entries(Queued)]}

    def _on_acknowledge(self, topic, payload, qos):
        for record in records(payload):
            self._require(record["id"] in self.published, f"acknowledged early: {record['id']}")

    def _require(self, condition, violation):
        if not condition:
            self.violations.append(violation)

    def _check_outcome(self, witness):
        decisions = [entry.decoded() for entry in self.entries(Decided)]
        assert [decision.seq for decision in decisions] == [*range(1, len(decisions) + 1)]
        last_seen = {}
        for decision in decisions:
            assert decision.seq - last_seen.get(decision.id, -25) > 25, "decided twice"
            last_seen[decision.id] = decision.seq
        last_seq = 0
        for block in self.disk.blocks:
            last_seq += sum(isinstance(entry, Decided) for entry in decode_block(block))
            assert block.last_seq == last_seq
        assert self.promised <= self.published.keys(), "an arrival was lost"
        assert self._joined() <= last_seen.keys(), "an arrival that waited has no decision"
        times = [decision.at for decision in decisions if decision.at]
        assert times == sorted(times)
        assert all(
            each.waited <= 4
            for each in decisions
            if each.user and each.waited and not each.replaces
        )
        finals = [entry.witness for entry in self.entries(Settled)]
        assert [final.epoch for final in finals][: witness.epoch - 1] == [*range(1, witness.epoch)]
        if self._has_broker:
            assert {("decisions", each.seq) for each in decisions} <= self._first_published.keys()
            assert set(range(1, witness.epoch)) <= self.published.keys()
        self._check_against_a_replay([*finals, witness])

    async def _check_explanations(self):
        """From what crashes, torn snapshots and retention have left of the journal."""
        store, disk = Store(self.disk, Life(self.rng, 0.0)), self.disk
        dropped = disk.blocks[disk.first - 1].last_seq if disk.first > 1 else 0
        latest = {each.id: each for each in map(Decided.decoded, self.entries(Decided))}
        for decision in self.rng.sample(list(latest.values()), min(3, len(latest))):
            found = await explain_past(store, "ads", decision.id, BlocksRead())
            assert found.decision == decision if found else decision.seq <= dropped

    def _check_against_a_replay(self, witnesses):
        engine = Engine("ads", self.entries(Checkpoint)[0].start, keeps_dual=False)
        checkers = [WitnessChecker(witness) for witness in witnesses]
        for entry in self.entries(Step):
            if not (isinstance(entry, Decided) and entry.arrival is None):
                assert engine.serve() is None, "the line was owed a decision"
            epoch = engine.epoch
            for checker in checkers:
                checker.observe(epoch)
            if isinstance(entry, Commanded):
                outcome = engine.control(entry.command)
                assert (outcome.change, outcome.command) == (entry.answer, entry.command)
            elif isinstance(entry, Queued):
                assert engine.arrive(entry.arrival) == Waiting(entry.arrival.id, "ads")
            elif entry.arrival is None:
                assert msgspec.json.encode(engine.serve().decided[0].decision) == bytes(
                    entry.decision
                )
            else:
                assert msgspec.json.encode(engine.arrive(entry.arrival)) == bytes(entry.decision)
            for checker in checkers:
                checker.observe(epoch)
        for checker in checkers:
            checker.observe(engine.epoch)
            checker.finish()


def remembered(test):
    """Each restart and each solve tests custom code on the same offers, to the same result."""
    results = {}

    def test_once(valuation, evidence):
        if (key := encode_json([valuation, evidence])) not in results:
            results[key] = test(valuation, evidence)
        return results[key]

    return test_once


@pytest.fixture
def simulate(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(maintenance, "SNAPSHOT_EVERY_BLOCKS", 5)
    monkeypatch.setattr(journaled, "ENTRIES_PER_BLOCK", 9)
    monkeypatch.setattr(journaled, "_UNPRUNED_SPACING_BYTES", 2000)
    monkeypatch.setattr(code_checks, "_test", remembered(code_checks._test))
    monkeypatch.setattr(descent, "_MOST_ROUNDS", 4)
    caplog.set_level(logging.ERROR, "adapters")

    def run(seed):
        clock, simulation = Clock(), Simulation(seed, tmp_path)
        with monkeypatch.context() as patch:
            patch.setattr(time, "monotonic", lambda: clock.now)
            patch.setattr(time, "time", lambda: clock.now)
            with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(clock)) as runner:
                try:
                    runner.run(simulation.run())
                except Exception as error:
                    error.add_note(f"seed {seed}")
                    raise
        return simulation

    return run


@pytest.mark.timeout(max(180, SEEDS))
@pytest.mark.parametrize(
    "group",
    [
        *range(QUICK_GROUPS),
        *(pytest.param(each, marks=pytest.mark.system) for each in range(QUICK_GROUPS, GROUPS)),
    ],
)
def test_the_guarantee_holds(simulate, group):
    simulations = [simulate(seed) for seed in range(group, SEEDS, GROUPS)]
    assert sum(each.lives for each in simulations) > 3 * len(simulations)
    assert sum(len(each.entries(Queued)) for each in simulations) > len(simulations)


def test_a_seed_always_gives_the_same_run(simulate):
    assert simulate(7).disk.blocks == simulate(7).disk.blocks


def acknowledge_before_the_confirmation(monkeypatch):
    post = queues.Outbox.post

    def hasty(self, position, publications, causes):
        post(self, position, publications, [])
        for cause in causes:
            cause.acknowledge()

    monkeypatch.setattr(queues.Outbox, "post", hasty)


def acknowledge_on_receipt(monkeypatch):
    take = queues.Inbox.take

    async def hasty(self):
        deliveries = await take(self)
        for delivery in deliveries:
            if not isinstance(delivery, queues.Call):
                delivery.acknowledge()
        return deliveries

    monkeypatch.setattr(queues.Inbox, "take", hasty)


@pytest.mark.parametrize("plant", [acknowledge_before_the_confirmation, acknowledge_on_receipt])
def test_a_planted_early_acknowledgement_is_caught(simulate, monkeypatch, plant):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match="acknowledged early"):
        simulate(0)


def test_acknowledging_on_receipt_also_shows_as_a_loss(simulate, monkeypatch):
    acknowledge_on_receipt(monkeypatch)
    monkeypatch.setattr(Simulation, "_on_acknowledge", lambda *_: None)
    with pytest.raises(AssertionError, match="an arrival was lost"):
        list(map(simulate, range(20)))
