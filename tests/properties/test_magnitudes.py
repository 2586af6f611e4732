"""Whatever is accepted can be saved, loaded, printed and reported, at every magnitude allowed."""

import decimal
import json
import pickle
import random
import re
import sys

import msgspec
import numpy as np
import pytest

from adapters import wording
from allocator import Pool
from allocator.policies import POLICIES
from allocator.valuations.specs import AnyValuation
from tests.support import definitions, mixes

NOT_A_NUMBER = re.compile(r"\b(nan|inf|infinity)\b|[0-9][0-9,]{27}", re.IGNORECASE)


def extreme(rng, most=100, least=-100):
    exponent = rng.choice([least, most, rng.randint(least, most), 28, 0])
    return float(f"1e{max(least, min(most, exponent))}") * (
        1 if exponent >= most else rng.choice([1, 3])
    )


def extreme_pool(rng, largest_offer=100):
    """A definition and its records, in the form of a log's JSON."""
    parameters = {
        "linear": {},
        "budget": {"budget": extreme(rng)},
        "log": {"scale": extreme(rng)},
        "power": {"exponent": rng.choice([1e-9, 0.5, 1])},
        "top_k": {"k": rng.choice([0, 1, 10**15])},
        "waterfilling": {"power": extreme(rng)},
        "coverage": {"topics": {"a": extreme(rng, 50, -50)}},
        "reach": {"topics": {"a": extreme(rng, 50, -50)}},
    }
    users = {
        kind: {"valuation": kind, "weight": extreme(rng, 50, -50), **parameters[kind]}
        | rng.choice([{}, {}, {"capacity": rng.choice([0, 1, 10**15])}])
        for kind in {"budget": 0, **dict.fromkeys(rng.sample(list(parameters), 2))}
    }

    def offer(kind):
        amount = extreme(rng, 0 if kind == "reach" else largest_offer)
        return {rng.choice("ab"): amount} if kind in ("coverage", "reach") else amount

    records = [
        {"id": str(n), "offers": {x: offer(x) for x in rng.sample(list(users), rng.randint(1, 2))}}
        for n in range(5)
    ]
    if rng.random() < 0.3:
        records.insert(
            rng.randrange(6),
            {"id": "c", "command": "adjust", "user": "budget", "budget": extreme(rng)},
        )
    options = {
        "policy": rng.choice(list(POLICIES)),
        "expected_arrivals": rng.choice([1, 6, 10**15]),
        "spread": rng.random() < 0.2,
        "winners": rng.choice([1, 1, 2]),
    }
    return {"users": users, "options": options}, records


@pytest.fixture
def _hostile_settings():
    """A caller's own settings for decimals and for NumPy, which must not reach the results."""
    traps = [decimal.Inexact, decimal.Rounded, decimal.FloatOperation]
    with decimal.localcontext(prec=3, Emax=9, traps=traps), np.errstate(all="raise"):
        yield


@pytest.mark.usefixtures("_hostile_settings")
def test_a_pool_saves_loads_and_stays_true(seeds):
    for seed in seeds(150):
        definition, records = extreme_pool(random.Random(seed))
        users = msgspec.convert(definition["users"], dict[str, AnyValuation])
        pool = Pool(users, **definition["options"])
        for record in records:
            if "command" in record:
                pool.adjust("budget", add_budget=-record["budget"])
            else:
                pool.allocate(record["offers"])
        certificate = pool.tighten()
        for other in Pool.load(pool.save()), pickle.loads(pickle.dumps(pool)):
            assert (other.witness(), other.users()) == (pool.witness(), pool.users()), seed
        encoded = msgspec.json.encode(pool.witness())
        assert msgspec.json.decode(encoded, type=type(pool.witness())) == pool.witness(), seed
        assert not NOT_A_NUMBER.search(wording.meaning(certificate)), seed
        assert certificate.ratio == 0 or certificate.ratio >= sys.float_info.min, seed
        if len(records) == 5 and seed % 3 == 0:
            with decimal.localcontext(decimal.Context()):
                offers, places = (
                    [x["offers"] for x in records],
                    [definition["options"]["winners"]] * 5,
                )
                optimum = definitions.ruled_optimum(users, offers, places)
            assert certificate.ratio * optimum <= certificate.welfare * (1 + 1e-9), seed


@pytest.mark.system
def test_each_offline_command_prints_it(site, seeds):
    files = "--decisions", "decisions.csv", "--witness", "witness.json"
    for seed in seeds(12):
        definition, records = extreme_pool(random.Random(seed), 150)
        definition["options"]["limits"] = {"offer": 1e150}
        site.configure(mixes.as_toml(definition))
        inputs = site.config, site.write("log.jsonl", records)
        method = ["--best", "--exact", "--users=users.csv"][seed % 3]
        commands = [
            ("replay", *inputs, *files),
            ("verify", *inputs, *files),
            ("solve", *inputs, method),
            ("compare", *inputs, *([] if seed % 6 else ["--html", "page.html"])),
        ]
        for command in commands:
            assert not NOT_A_NUMBER.search(site.run(*command).out), (seed, command)


def test_a_daemon_serves_and_reports_it(site, seeds):
    pools = {f"p{seed}": extreme_pool(random.Random(seed), 150) for seed in seeds(10)}
    sections = (
        mixes.as_toml(definition).replace(
            "[limits]\n[pools.p]", f"[pools.{pool}]\nshadow = ['paced']"
        )
        for pool, (definition, _) in pools.items()
    )
    site.configure(
        "[limits]\noffer = 1e150\n" + "".join(sections), http="arrivals = true\ncontrol = true"
    )
    daemon = site.serve()
    for pool, (_, records) in pools.items():
        for record in records:
            route = "control" if "command" in record else "arrivals"
            assert daemon.post(f"/api/pools/{pool}/{route}", record)[0] == 200
        for route in f"/api/status?pool={pool}", f"/api/pools/{pool}/users":
            assert daemon.json(route)
        assert (
            daemon.post(f"/api/pools/{pool}/control", {"id": "end", "command": "new_epoch"})[0]
            == 200
        )
        assert not NOT_A_NUMBER.search(
            json.dumps(daemon.json(f"/api/status?pool={pool}")["detail"])
        )
    assert daemon.metric("welfare", pool="p0") == 0
    for flags in [], ["--csv"], ["--json"], ["--html", "-"]:
        assert not NOT_A_NUMBER.search(site.run("report", site.config, "--epoch", 1, *flags).out)


@pytest.mark.parametrize(
    ("value", "text"),
    [(1e28, "1e+28"), (1e30, "1e+30"), (1.2345678e250, "1.23457e+250"), (5e-324, "4.94066e-324")],
)
def test_a_large_or_small_amount_has_an_exponent(value, text):
    assert wording.amount(value) == text
