"""Whatever the daemon or `replay` writes, `verify` accepts, and any altered claim it rejects."""

import asyncio
import csv
import io
import json
import random
import shutil

import msgspec
import pytest
from msgspec.structs import replace

from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.recovery import Capture, recover
from adapters.factories import encode_json
from adapters.journal.follower import Follower
from adapters.journal.sqlite import SqliteStore
from allocator.engine.certifying import witness_of
from allocator.engine.solving import solve_epoch
from allocator.messages.control import first_start
from allocator.policies import POLICIES
from allocator.revisions import FIRST_REVISION, REVISION
from tests.support import mixes
from tests.support.engines import answer, random_mix

FILES = "log.jsonl", "--decisions", "decisions.jsonl", "--witness", "witnesses.jsonl"
CODE = [f"--allow-factory=tests.support.definitions:{x}" for x in ("RootOfTotal", "doubles_late")]
ODD_TEXT = [
    "\r",
    "\r\n",
    "\n\ufeff",
    "\n\n",
    '" ,',
    "'",
    "=",
    " ",
    "\0",
    "\x1a",
    "\u2028",
    ";",
    "\ufffd",
    "\\",
    "\t",
    "e\u0301",
]


# Each seed runs many commands, so `make test` takes the first few and `make test-system` the rest.
in_two_parts = pytest.mark.parametrize(
    "part",
    [slice(4), pytest.param(slice(4, None), marks=pytest.mark.system)],
    ids=["first", "rest"],
)
with_and_without_a_line = pytest.mark.parametrize("has_line", [False, True], ids=["plain", "line"])


def configure(site, start):
    site.configure(mixes.as_toml(json.loads(encode_json(start.definition))))


def claims_in(value, path=()):
    """The place of each number, text and null in a JSON value."""
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from claims_in(inner, (*path, key))
    else:
        yield path


def alter(rng, record, path):
    *outer, last = path
    for key in outer:
        record = record[key]
    value = record[last]
    if isinstance(value, str):
        record[last] = value + "x"
    elif isinstance(value, int):
        record[last] = value + 1
    else:
        record[last] = rng.choice([value * 1.001, value * 0.999, None]) if value else 0.5


def assert_alterations_are_rejected(site, rng, arguments, count):
    """Prices are left alone, since other prices can prove the very same claim."""
    for _ in range(count):
        name = rng.choice(["decisions.jsonl", "witnesses.jsonl", "witnesses.jsonl"])
        honest = (site.path / name).read_bytes()
        records = list(map(json.loads, honest.splitlines()))
        record = rng.choice(records)
        paths = [x for x in claims_in(record) if "price" not in x[0] and x[0] != "revision"]
        if "certificate" in record and rng.random() < 0.2:
            record["certificate"]["counterexample"] = "it is made up"
        else:
            alter(rng, record, rng.choice(paths))
        site.write(name, records)
        assert not site.run("verify", *arguments, status=1).out
        site.write(name, honest)


class JournalWriter:
    """The daemon's own path from a record to SQLite, with solves and restarts at random."""

    def __init__(self, rng, journal, start):
        self._rng, self._journal, self._start = rng, journal, start
        self.witnesses = []

    async def run(self, records, upgrades_at):
        self.state = JournaledEngine.begin("p", self._start.definition, 0.0)
        for number, record in enumerate(records):
            if number == upgrades_at:
                self.state.command(self.state.engine.revision_due())
            self.state.is_pruned = number % 2 == 0  # So that some epochs have a checkpoint.
            answer(self.state, record)
            for ended in list(self.state.index.unsettled):
                self.state.settle(ended.witness, {})
            chance = self._rng.random()
            if chance < 0.06:
                await self._commit()
                await self._rng.choice([self._restart, self._restart, self._solve])()
            if chance < 0.4:
                self.witnesses.append(witness_of(self.state.engine.epoch))
        await self._commit()

    async def _commit(self):
        # Idle time is journaled only with an entry, and no clock gives it again here at a restart.
        self.state.declare(self.state.index.declared)
        await self._journal.append(self.state.uncommitted(at_least_one=True))
        self.state.committed()

    async def _restart(self):
        if self._rng.random() < 0.5:
            await self._journal.put("snapshot", await Capture(self.state).encode())
        self.state, _ = await recover("p", self._journal)

    async def _solve(self):
        epoch, index = self.state.engine.epoch, self.state.index
        (block,) = await self._journal.read(index.checkpoint_position, index.checkpoint_position)
        followed = await Follower("p", block, None).reach(
            self._journal, epoch.number, index.position
        )
        solution = solve_epoch(followed)
        epoch.dual.adopt(solution.prices, solution.upper_bound)


async def write_journal(folder, rng, start, records, upgrades_at):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    store = SqliteStore(folder, writable=True)
    writer = JournalWriter(rng, await store.journal("p"), start)
    try:
        await writer.run(records, upgrades_at)
    finally:
        await store.close()
    return writer.witnesses


@in_two_parts
@with_and_without_a_line
def test_a_journal_verifies_whole_and_by_epoch_also_across_an_upgrade(
    site, seeds, part, has_line, monkeypatch
):
    for seed in seeds(24)[part]:
        rng, (start, records) = random.Random(seed), random_mix(seed, POLICIES, 110, has_line)
        upgrades_at = rng.randrange(80) if seed % 3 == 0 and not has_line else None
        revision = REVISION if upgrades_at is None else FIRST_REVISION
        monkeypatch.setattr(
            "adapters.daemon.journaled.first_start",
            lambda definition, revision=revision: first_start(definition, revision),
        )
        configure(site, start)
        live = asyncio.run(write_journal(site.path / "state", rng, start, records, upgrades_at))
        for number in None, rng.choice(live).epoch:
            flags = [] if number is None else ["--epoch", number]
            log, decisions, finals = (
                site.run("export", site.config, *flags, *what).stdout
                for what in ([], ["--decisions"], ["--epochs"])
            )
            chosen = [each for each in live if number in (None, each.epoch)]
            site.write("log.jsonl", log)
            site.write("decisions.jsonl", decisions)
            site.write("witnesses.jsonl", finals + msgspec.json.Encoder().encode_lines(chosen))
            verified = site.run("verify", site.config, *FILES, *CODE).out
            assert verified.count("follows from") == len(chosen) + finals.count(b"\n"), seed
            if upgrades_at is None and decisions:
                assert_alterations_are_rejected(site, rng, [site.config, *FILES, *CODE], 2)


def with_odd_text(rng, record):
    if "command" not in record and rng.random() < 0.2:
        odd = "".join(rng.sample([*ODD_TEXT, record["id"]], 3))
        record = record | {"id": odd + rng.choice([record["id"], ""]), "meta": {odd: [odd, -1.5]}}
        record["offers"] = {**record.get("offers", {}), rng.choice(ODD_TEXT): 1}
    return record


@in_two_parts
@with_and_without_a_line
def test_what_replay_writes_verifies_in_each_form(site, seeds, part, has_line):
    policies = [each for each in POLICIES if each != "paced" or not has_line]
    for seed in seeds(24)[part]:
        rng, (start, records) = random.Random(seed), random_mix(seed, POLICIES, 110, has_line)
        if seed % 2:
            options = replace(start.definition.options, winners=None)
            start = replace(start, definition=replace(start.definition, options=options))
        configure(site, start)
        # The bad id makes sure of the status, and the first arrival that epoch 1 has one.
        log = [
            {"offers": {"log": 1}, "wait": 0},
            {"id": "", "kind": "k"},
            *(with_odd_text(rng, x) for x in records),
        ]
        site.write("log.jsonl", log)
        flags = rng.choice([[], [], ["--epoch", 1], ["--policy", rng.choice(policies)]])
        arguments = [site.config, *FILES, *CODE, *flags]
        in_a_table = [str(x).replace("decisions.jsonl", "decisions.csv") for x in arguments]
        for each in in_a_table, arguments:
            site.run("replay", *each, status=1)
            assert "Verified" in site.run("verify", *each).out, seed
        assert_alterations_are_rejected(site, rng, arguments, 3)
        rows = list(
            csv.reader(io.StringIO((site.path / "decisions.csv").read_bytes().decode(), ""))
        )
        row, column = rng.choice(rows[1:]), rng.randrange(len(rows[0]))
        row[column] = "7" + row[column]
        with (site.path / "decisions.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, quoting=csv.QUOTE_ALL).writerows(rows)
        assert not site.run("verify", *in_a_table, status=1).out, seed
