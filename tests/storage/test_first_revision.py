"""What commit 7c6bd6c wrote where the second revision decides otherwise. It is never made again.

Each pool of `pools.toml` is one such case. Its daemon took `inputs.jsonl`, was read after every
record, and was stopped in mid-epoch. `live.jsonl` has the witnesses that it served. The files
`replayed-*` are what its `replay` made of the same inputs.
"""

import json
import shutil
from pathlib import Path

import pytest

from allocator import Pool
from tests.support.definitions import doubles_late
from tests.support.processes import wait_for

FOLDER = Path(__file__).with_name("revision-1")
POOLS = FOLDER / "pools.toml"


def verified(site, log, decisions, witnesses):
    out = site.run("verify", POOLS, log, "--decisions", decisions, "--witness", witnesses).out
    return out.count("follows from the witness") == len(Path(witnesses).read_bytes().splitlines())


def test_its_export_replays_and_each_witness_verifies_whenever_it_was_read(site):
    log, decisions = FOLDER / "log.jsonl", FOLDER / "decisions.jsonl"
    assert site.run("replay", POOLS, log, "--decisions", "-").stdout == decisions.read_bytes()
    assert verified(site, log, decisions, FOLDER / "live.jsonl")


def test_what_its_replay_made_of_a_plain_log_verifies_though_today_decides_otherwise(site):
    log, decisions = FOLDER / "inputs.jsonl", FOLDER / "replayed-decisions.jsonl"
    assert verified(site, log, decisions, FOLDER / "replayed-witnesses.jsonl")
    today = site.run("replay", POOLS, log, "--decisions", "-", status=1).stdout.splitlines()
    changed = {
        json.loads(line)["pool"] for line in set(decisions.read_bytes().splitlines()) - set(today)
    }
    assert changed == {"guard", "outlier", "roomy", "worthless", "misfit"}


@pytest.mark.system
def test_a_daemon_upgraded_in_mid_epoch_decides_anew_and_exports_a_log_that_replays(site):
    (site.path / "state").mkdir()
    shutil.copy(FOLDER / "journal.sqlite", site.path / "state")
    site.configure(POOLS.read_text(), http="arrivals = true\ncontrol = true")
    daemon, witnesses = site.serve(), []
    inputs = list(map(json.loads, (FOLDER / "inputs.jsonl").read_text().splitlines()))
    pools = dict.fromkeys(each["pool"] for each in inputs)
    for pool in pools:
        route = f"/api/pools/{pool}"
        again = [
            x | {"id": f"{x['id']}+"} for x in inputs if x["pool"] == pool and "command" not in x
        ]
        answers = daemon.post(f"{route}/arrivals", again)[1]
        assert pool != "worthless" or "spent" not in [each["user"] for each in answers]
        witnesses.append(daemon.json(f"{route}/witness"))
        daemon.post(f"{route}/control", {"id": "end", "command": "new_epoch"})
    wait_for(lambda: all(daemon.json(f"/api/pools/{x}/epochs")[-1]["final"] for x in pools))
    daemon.kill()
    witnesses += [daemon.restart().json("/api/pools/guard/witness")]
    assert [each.get("revision", 1) for each in witnesses] == [1] * len(pools) + [2]
    decisions = site.exported_decisions()
    assert set((FOLDER / "decisions.jsonl").read_bytes().splitlines()) < set(decisions)
    assert (site.path / "export.jsonl").read_text().count("set_revision") == len(pools)
    finals = site.run("export", site.config, "--epochs").out.splitlines()
    files = (
        site.write("decisions.jsonl", b"\n".join(decisions)),
        site.write("witnesses.jsonl", [*witnesses, *map(json.loads, finals)]),
    )
    assert verified(site, "export.jsonl", *files)


def test_its_saved_pool_keeps_its_counterexample_and_catches_up_with_the_next_epoch():
    pool = Pool.load((FOLDER / "refuted.pool").read_bytes(), factories=[doubles_late])
    assert pool.witness().revision == 1
    pool.new_epoch()
    pool.allocate({"b": 1, "x": 1.1})
    assert (pool.witness().revision, pool.certificate().ratio) == (2, 0)
