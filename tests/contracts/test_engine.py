"""What the engine needs of every policy and every rule. The registered ones are found here.

Each check runs on seeded mixes of all valuations, commands, edits and bad records.
"""

import itertools
import json
import math
import pickle
import random
from importlib.machinery import ExtensionFileLoader
from importlib.util import find_spec
from pathlib import Path
from typing import get_args

import msgspec
import pytest
from msgspec.structs import replace

from adapters.daemon.journaled import JournaledEngine
from adapters.factories import encode_json, encode_msgpack, from_name
from adapters.journal.entries import Checkpoint, decode_block
from adapters.solver.shadows import Shadows
from allocator import Budget, Pool, Quota, Rejected
from allocator.engine import commands, snapshot
from allocator.engine.certifying import certificate_of
from allocator.engine.engine import Engine
from allocator.engine.steps import Duplicate
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Control
from allocator.messages.decoding import is_control
from allocator.messages.definition import Definition
from allocator.policies import POLICIES
from allocator.policies.base import Policy
from allocator.rules import RULES
from allocator.rules.base import Rule
from allocator.saving import from_bytes
from allocator.valuations.specs import VALUATIONS
from tests.support import definitions, instances, mixes
from tests.support.engines import RULE_KEYS, answer, decoded, examples, mixed
from tests.support.processes import ROOT

SEEDS = range(6)
# The optimum obeys these rules. Where a check makes its own pool, each allows so many wins.
OBEYED, MOST_WINS = ("capacity", "quotas"), 3
# Each policy with no rule, with each rule, and with all of them.
CASES = [(policy, keys) for policy in POLICIES for keys in [(), *zip(RULE_KEYS), RULE_KEYS]]
every_case = pytest.mark.parametrize(
    ("policy", "keys"), CASES, ids=["+".join([policy, *keys]) for policy, keys in CASES]
)

# And each with a waiting line, for the checks that are made of mixes alone.
LINE_CASES = [
    (policy, keys)
    for policy in POLICIES
    for keys in [("wait",), ("capacity", "wait"), ("quotas", "wait")]
]
# And each in a pool that learns.
LEARNING_CASES = [
    (policy, (*keys, "learn"))
    for policy in POLICIES
    for keys in [(), ("capacity", "spread", "quotas")]
]
MIXES = [*CASES, *LINE_CASES, *LEARNING_CASES, ("greedy", ("quotas", "wait", "learn"))]
every_mix = pytest.mark.parametrize(
    ("policy", "keys"), MIXES, ids=["+".join([policy, *keys]) for policy, keys in MIXES]
)


def stored(engine):
    return encode_msgpack((snapshot.dump(engine), engine.recent.dump()))


def assert_alike(one, other, later, fault):
    """Two engines hold the same, and go on alike, which also shows what neither one stores."""
    assert stored(one) == stored(other), fault
    assert [answer(one, x) for x in later] == [answer(other, x) for x in later], fault
    assert certificate_of(one.epoch) == certificate_of(other.epoch), fault


def check_recovery(policy, keys):
    for seed in SEEDS:
        start, records = mixed(seed, policy, keys)
        live = JournaledEngine.begin("p", start.definition, 0.0)
        for record in records[:60]:
            answer(live, record)
        live.declare(start.definition)  # Time that has passed is journaled only with an entry.
        first, *others = live.uncommitted(at_least_one=True)
        recovered = JournaledEngine.resume("p", first)
        for block in others:
            recovered.redo(block, decode_block(block))
        assert_alike(live.engine, recovered.engine, records[60:], f"recovery differs, seed {seed}")


def check_snapshot(policy, keys):
    for seed in SEEDS:
        start, records = mixed(seed, policy, keys)
        engine, cut = Engine("p", start), 10 + 10 * seed
        for record in records[:cut]:
            answer(engine, record)
        kind = tuple[snapshot.EngineState, tuple[list[str], list]]
        state, recent = msgspec.msgpack.decode(stored(engine), type=kind, dec_hook=from_name)
        loaded = snapshot.load("p", state)
        loaded.recent.load(*recent)
        assert_alike(engine, loaded, records[cut:], f"a snapshot differs, seed {seed}")


def check_no_trace(policy, keys):
    refused = 0
    for seed in SEEDS:
        start, records = mixed(seed, policy, keys)
        plain, pestered = Engine("p", start), Engine("p", start)
        unsent = [x | {"id": "unsent"} for x in records if not is_control(x)]
        rng, fault = random.Random(seed), f"a trace was left, seed {seed}"
        for record in records[:70]:
            try:
                proposal = pestered.propose(decoded(rng.choice(unsent)))
                pestered.admit(proposal)
            except Rejected:
                pass
            result = answer(pestered, record)
            if isinstance(result, str | int):  # A rejection or a repeat, which `plain` never sees.
                refused += 1
            else:
                assert answer(plain, record) == result, fault
        assert_alike(plain, pestered, records[70:], fault)
    assert refused > 5 * len(SEEDS)


@every_mix
def test_recovery_reaches_the_same_state(policy, keys):
    check_recovery(policy, keys)


@every_mix
def test_a_snapshot_loads_to_the_same_state(policy, keys):
    check_snapshot(policy, keys)


@every_mix
def test_a_rejection_a_repeat_and_a_proposal_leave_no_trace(policy, keys):
    check_no_trace(policy, keys)


@every_mix
def test_a_checkpoint_is_enough_to_decide_the_later_epochs(policy, keys):
    """That is all that is left after pruning, and all that the export of one epoch starts with."""
    start, records = mixed(0, policy, keys, 120)
    live = Engine("p", start)
    for record in records[:80]:
        answer(live, record)
    live.control(decoded({"id": "end", "command": "new_epoch"}))
    restated = msgspec.json.decode(
        encode_json(Checkpoint(live.restate("start"), Definition(), [], 0.0)),
        type=Checkpoint,
        dec_hook=from_name,
    )
    resumed = Engine("p", restated.start)
    resumed.recent.load(*live.recent.dump())
    served = [[x.decided[0].decision for x in iter(each.serve, None)] for each in (resumed, live)]
    assert served[0] == served[1]
    assert [answer(resumed, x) for x in records[80:]] == [answer(live, x) for x in records[80:]]


def library_pool(rng, policy, keys, arrivals, users):
    of_pool, of_users = examples(keys)
    valuations, offers = instances.instance(rng, "mixed", arrivals, users)
    valuations["u0"] = Budget(2)
    for each in offers:
        each["u0"] = rng.uniform(0.5, 2)
    valuations = {name: replace(each, **of_users) for name, each in valuations.items()}
    of_pool |= {"quotas": {"wins": Quota(MOST_WINS, charge="win")}} if "quotas" in keys else {}
    pool = Pool(valuations, policy=policy, expected_arrivals=arrivals, **of_pool)
    return pool, valuations, offers


@every_case
def test_a_saved_or_pickled_pool_goes_on_alike(policy, keys):
    code = definitions.root_of_total, definitions.RootOfTotal
    for seed in SEEDS:
        pool, _, offers = library_pool(random.Random(seed), policy, keys, 30, 5)
        for each in offers[: 3 + 3 * seed]:
            pool.allocate(each)
        copies = Pool.load(pool.save(), factories=code), pickle.loads(pickle.dumps(pool))
        saved = from_bytes(pool.save(), code)
        assert [from_bytes(other.save(), code) for other in copies] == [saved] * 2
        for each in offers[3 + 3 * seed :]:
            assert [other.allocate(each) for other in copies] == [pool.allocate(each)] * 2
        assert [other.certificate() for other in copies] == [pool.certificate()] * 2


@every_case
def test_the_certificate_is_true_and_names_what_it_ignores(policy, keys):
    for seed in range(3):
        pool, users, offers = library_pool(random.Random(seed), policy, keys, 5, 2)
        for each in offers:
            pool.allocate(each)
        certificate = pool.tighten()
        assert certificate.ignores == tuple(key for key in keys if key not in OBEYED)
        optimum = 0.0
        for winners in itertools.product(*([*each, None] for each in offers)):
            held = {
                u: [x[u] for x, won in zip(offers, winners, strict=True) if won == u] for u in users
            }
            wins = {
                "capacity": max(map(len, held.values())),
                "quotas": sum(map(len, held.values())),
            }
            if all(wins[key] <= MOST_WINS for key in keys if key in OBEYED):
                optimum = max(
                    optimum, math.fsum(definitions.value(users[u], held[u]) for u in users)
                )
        assert certificate.ratio * optimum <= certificate.welfare * (1 + 1e-9)


@pytest.mark.parametrize(("policy", "keys"), CASES + LEARNING_CASES, ids=str)
def test_a_shadow_of_the_pools_own_policy_earns_what_the_pool_does(policy, keys):
    compared = 0
    for seed in SEEDS:
        start, records = mixed(seed, policy, keys, 60)
        engine = Engine("p", start)
        shadows, is_off = Shadows(engine, 1, (policy,)), False
        for record in records:
            try:
                given = decoded(record)
                if not isinstance(given, Arrival):
                    outcome = engine.control(given)
                elif not isinstance(proposal := engine.propose(given), Duplicate):
                    outcome = engine.commit(proposal)
                else:
                    continue
            except Rejected:
                continue
            shadows.follow(outcome)
            for epoch in (each.epoch for each in outcome.decided):
                result = shadows.result(epoch)
                is_off = is_off or epoch.needs_releases
                assert result.welfare == ({} if is_off else {policy: result.own_welfare})
                compared += 1
            if outcome.ended:
                shadows, is_off = Shadows(engine, engine.epoch.number, (policy,)), False
    assert compared > 60


@pytest.mark.parametrize("key", RULE_KEYS)
def test_a_rules_example_blocks_some_bids_and_none_of_those_wins(key):
    """Otherwise the checks above would say nothing about the rule."""
    blocked = 0
    for seed, policy in itertools.product(SEEDS, POLICIES):
        start, records = mixed(seed, policy, (key,))
        engine = Engine("p", start)
        for record in (x for x in records if not is_control(x)):
            try:
                proposal = engine.propose(decoded(record))
            except Rejected:
                continue
            if not isinstance(proposal, Duplicate):
                assert not any(bid.blocked and bid.has_won for bid in proposal.bids)
                blocked += any(bid.blocked for bid in proposal.bids)
                engine.commit(proposal)
    assert blocked > 20


@pytest.mark.parametrize("key", RULE_KEYS)
def test_a_rule_is_a_key_of_the_configuration_which_hindsight_obeys_or_names(site, key):
    of_pool, of_users = (
        [f"{x} = {json.dumps(value)}" for x, value in each.items()] for each in examples([key])
    )
    of_pool += [f"quotas.wins = {{ amount = {MOST_WINS}, charge = 'win' }}"] * (key == "quotas")
    user = ", ".join(['valuation = "budget"', "budget = 9", *of_users])
    site.configure(
        "\n".join(["[pools.p]", "expected_arrivals = 50", *of_pool, f"users.a = {{ {user} }}"])
    )
    log = site.write("log.jsonl", [{"id": number, "offers": {"a": 1}} for number in range(8)])
    solved = json.loads(site.run("solve", site.config, log, "--exact", "--json").out)["pools"]["p"]
    expected = (MOST_WINS, None) if key in OBEYED else (8, [key])
    assert (solved["welfare"], solved.get("ignored")) == expected
    site.run("replay", site.config, log, "--decisions", "decisions.csv")
    assert "reason" in (site.path / "decisions.csv").read_text().splitlines()[0]


def test_every_policy_is_on_the_command_line_and_in_compare(site):
    site.configure(
        "[pools.p]\nexpected_arrivals = 30\ndefault = { valuation = 'budget', budget = 3 }"
    )
    rng = random.Random(0)
    offers = [{user: rng.random() for user in "abc"} for _ in range(30)]
    log = site.write("log.jsonl", [{"id": n, "offers": each} for n, each in enumerate(offers)])
    compared = json.loads(site.run("compare", site.config, log, "--json").out)["pools"]["p"]
    assert list(compared["policies"]) == [*POLICIES, "greedy_m", "best"]
    for policy in POLICIES:
        replayed = site.replay(log, "--policy", policy)["pools"]["p"]
        assert replayed["welfare"] == compared["policies"][policy]["welfare"]
    for command in "replay", "verify":
        assert "|".join(POLICIES) in site.run(command, "--help").out
    refusal = site.run("replay", site.config, log, "--policy", "nope", status=2).err
    assert all(policy in refusal for policy in POLICIES)


@pytest.mark.parametrize(
    ("package", "names"), [("policies", POLICIES), ("rules", [*RULES, "quotas"])]
)
def test_each_file_is_registered_and_compiled_with_the_engine(package, names):
    files = {file.stem for file in Path(ROOT, "allocator", package).glob("*.py")}
    assert files - {"__init__", "base"} == set(names)
    modules = ["allocator.engine.engine", *(f"allocator.{package}.{name}" for name in names)]
    assert len({isinstance(find_spec(x).loader, ExtensionFileLoader) for x in modules}) == 1


def test_every_command_can_be_applied_and_every_valuation_is_in_the_mixes():
    assert set(get_args(Control)) <= set(commands.apply.registry)
    assert set(mixes.KINDS) == set(VALUATIONS)


class _Alternating(Policy):
    """It favours each user in turn, and has whichever fault a subclass gives it."""

    turn = 0

    def score(self, bid):
        return bid.gain + 9 * ((bid.bidder.user.order + self.turn) % 3)

    def learn(self, bids, places):
        self.turn += 1 + any(bid.gain > 0.7 for bid in bids)

    def dump(self):
        return [self.turn]

    def load(self, state):
        (self.turn,) = state


class _ClaimsToBeStateless(_Alternating):
    is_stateless = True


class _SavesNothing(_Alternating):
    def dump(self):
        return [0]


class _LearnsWhileScoring(_Alternating):
    def score(self, bid):
        self.turn += 1
        return super().score(bid)


class _Resting(Rule):
    """The last winner sits out one arrival. It keeps that in mind across epochs."""

    example = True
    last = None

    def blocks(self, bid, arrival, progress):
        return "ahead" if bid.bidder.user.name == self.last else None

    def record(self, bid, arrival, progress):
        self.last = bid.bidder.user.name

    def dump(self):
        return self.last

    def load(self, state):
        self.last = state


class _Forgetful(_Resting):
    def dump(self):
        return None


class _RecordsWhileBlocking(_Resting):
    def blocks(self, bid, arrival, progress):
        reason, self.last = super().blocks(bid, arrival, progress), bid.bidder.user.name
        return reason


@pytest.mark.parametrize(
    ("planted", "catches", "words"),
    [
        (_ClaimsToBeStateless, check_recovery, "recovery differs"),
        (_SavesNothing, check_snapshot, "a snapshot differs"),
        (_LearnsWhileScoring, check_no_trace, "a trace was left"),
        (_Forgetful, check_snapshot, "a snapshot differs"),
        (_RecordsWhileBlocking, check_no_trace, "a trace was left"),
    ],
)
def test_a_planted_fault_is_caught_and_its_sound_twin_passes(monkeypatch, planted, catches, words):
    registry, name = (POLICIES, "balance") if issubclass(planted, Policy) else (RULES, "spread")
    monkeypatch.setitem(registry, name, planted.__base__)
    catches("balance", ("spread",) if registry is RULES else ())
    monkeypatch.setitem(registry, name, planted)
    with pytest.raises(AssertionError, match=words):
        catches("balance", ("spread",) if registry is RULES else ())
