"""What commit 7c6bd6c stored, with every valuation, policy and rule. It is never made again.

Its daemon ran six pools, was restarted with an edited configuration, and ended with kill -9. The
JSON files hold what that same commit answered.
"""

import json
import pickle
import re
import shutil
from pathlib import Path

import msgspec
import pytest

from allocator import Pool
from tests.support.definitions import RootOfTotal

FOLDER = Path(__file__).with_name("release-7c6bd6c")
INPUTS = FOLDER / "pools.toml", FOLDER / "log.jsonl"


def test_its_export_replays_to_the_same_bytes_and_its_witnesses_verify(site):
    decisions, witnesses = FOLDER / "decisions.jsonl", FOLDER / "witnesses.jsonl"
    assert site.run("replay", *INPUTS, "--decisions", "-").stdout == decisions.read_bytes()
    verified = site.run("verify", *INPUTS, "--decisions", decisions, "--witness", witnesses).out
    assert verified.count("follows from the witness") == len(witnesses.read_bytes().splitlines())


@pytest.mark.parametrize("with_snapshots", [True, False])
def test_its_journal_opens_whole_and_goes_on(site, with_snapshots):
    ignored = None if with_snapshots else shutil.ignore_patterns("*.snapshot")
    shutil.copytree(FOLDER / "journal", site.path / "state", ignore=ignored)
    site.configure((FOLDER / "pools.toml").read_text(), http="arrivals = true")
    assert site.run("export", site.config).stdout == (FOLDER / "log.jsonl").read_bytes()
    daemon = site.serve()
    for pool, users in json.loads((FOLDER / "users.json").read_text()).items():
        found = daemon.json(f"/api/pools/{pool}/users")["users"]
        assert list(map(without_prices, found)) == list(map(without_prices, users))
        arrival = {"id": "next", "offers": {"budget": 1, "log": 1, "top_k": 1}}
        assert daemon.post(f"/api/pools/{pool}/arrivals", arrival)[0] == 200
    stored = (FOLDER / "decisions.jsonl").read_bytes().splitlines()
    assert [line for line in site.exported_decisions() if b'"next"' not in line] == stored


def without_prices(user):
    """Those are found again by the solver, and need not be the same."""
    return {key: value for key, value in user.items() if "price" not in key}


@pytest.mark.parametrize("policy", ["greedy", "balance", "paced"])
@pytest.mark.parametrize("form", ["pool", "pickle"])
def test_its_saved_and_pickled_pools_go_on_as_they_did_there(policy, form):
    data = (FOLDER / f"{policy}.{form}").read_bytes()
    pool = Pool.load(data, factories=[RootOfTotal]) if form == "pool" else pickle.loads(data)
    later = json.loads((FOLDER / "later.json").read_text())[policy]
    decisions = [pool.allocate(offers) for offers in later["offers"]]
    assert json.loads(msgspec.json.encode(decisions)) == later["decisions"]
    certificate, expected = pool.certificate(), later["certificate"]
    assert (certificate.welfare, certificate.ignores) == (
        expected["welfare"],
        tuple(expected["ignores"]),
    )
    assert certificate.upper_bound == pytest.approx(expected["upper_bound"], rel=1e-12)


def test_its_pickles_of_the_public_values_load():
    pairs = pickle.loads((FOLDER / "values.pickle").read_bytes())
    assert len(pairs) == 20
    for value, shown in pairs:
        # Every word and number of its `repr` there comes in order here, between any newer fields.
        words = iter(re.findall(r"[\w.]+", repr(value)))
        assert all(word in words for word in re.findall(r"[\w.]+", shown)), shown
