"""`allocator explain` and the explain route, on a real daemon."""

import json
import os
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.storage.test_formats import FORMAT_1
from tests.storage.test_release_7c6bd6c import FOLDER
from tests.support.processes import need, wait_for

POOLS = """
[pools.ads.users]
acme = { valuation = "budget", budget = 100 }
globex = { valuation = "linear" }
[pools.desk]
wait = "1h"
users.ann = { valuation = "linear", concurrency = 1 }
users.ben = { valuation = "linear", concurrency = 1 }
"""
ADS, DESK = "/api/pools/ads", "/api/pools/desk"
SECOND = {"id": "r2", "offers": {"acme": 2, "globex": 0.9}}


def serve(site, http=""):
    site.configure(POOLS, mqtt="enabled = false", http=f"control = true\n{http}")
    return site.serve()


def test_a_past_decision_is_explained_as_things_stood_then(site):
    daemon = serve(site)
    daemon.post(f"{ADS}/arrivals", {"id": "r1", "offers": {"acme": 99.6}})
    status, foreseen = daemon.post(f"{ADS}/explain", SECOND)
    assert (status, daemon.json(ADS)["arrivals"]) == (200, 1)
    assert daemon.post(f"{ADS}/arrivals", SECOND)[1] == foreseen["decision"]
    daemon.post(f"{ADS}/control", {"id": "c", "command": "new_epoch"})
    assert daemon.post(f"{ADS}/explain", {"offers": SECOND["offers"]})[1]["decision"]["gain"] == 2
    assert daemon.json(f"{ADS}/explain?id=r2") == foreseen
    assert daemon.post(f"{ADS}/explain", SECOND) == (200, foreseen)
    daemon.kill()
    log = site.write("log.jsonl", site.run("export", site.config).stdout)
    for source in [], ["--state", "state"], ["--log", log]:
        assert json.loads(site.run("explain", site.config, "r2", "--json", *source).out) == foreseen
    assert site.run("explain", site.config, "r2", "--user", "acme").out.splitlines() == [
        "r2 went to globex. It is seq 2 of pool ads, in epoch 1.",
        "  outbid  acme has 0.4 of its budget of 100 left, so it gains 0.4; "
        "globex won with a gain of 0.9.",
    ]
    assert "globex had no offer" in site.run("explain", site.config, "r1", "--user", "globex").out
    for flags, words in [
        (["r2", "--user", "acne"], "did you mean 'acme'?"),
        (["r3"], "no accepted arrival with the id 'r3'"),
        (["r3", "--log", log], "no accepted arrival with the id 'r3'"),
        (["r2", "--log", log, "--state", "state"], "choose one of"),
        (["r2", "--transpose"], "need --log"),
        (["r2", "--pool", "add"], "did you mean 'ads'?"),
    ]:
        assert words in site.run("explain", site.config, *flags, status=2).err


def test_the_line_a_decline_and_an_id_in_two_pools(site):
    daemon, odd = serve(site), 'a "b"\n\u00e9'

    def outcomes(id):
        found = json.loads(site.run("explain", site.config, id, "--json", "--pool", "desk").out)
        return found["decision"].get("user", "waits"), [x["outcome"] for x in found["offers"]]

    for id in "t1", "t2", odd:
        daemon.post(f"{DESK}/arrivals", {"id": id, "offers": {"ann": 2, "ben": 1}})
    assert outcomes(odd) == ("waits", ["full", "full"])
    assert daemon.json(f"{DESK}/explain?id=a%20%22b%22%0A%C3%A9")["decision"]["waiting"]
    daemon.post(f"{DESK}/arrivals", {"id": "t1-b", "command": "decline", "arrival": "t1"})
    assert outcomes(odd) == ("ann", ["won", "full"])
    assert outcomes("t1-b") == ("waits", ["full", "inactive"])
    daemon.post(f"{DESK}/arrivals", {"id": "c", "command": "release", "arrival": "t1"})
    assert outcomes("t1-b") == (None, ["full", "inactive"])
    assert "\\n" in site.run("explain", site.config, odd).out
    daemon.post(f"{ADS}/arrivals", {"id": "t2", "offers": {"acme": 1}})
    assert "choose with --pool" in site.run("explain", site.config, "t2", status=2).err


def test_it_needs_only_the_right_to_read_and_refuses_what_the_pool_would(site):
    daemon = serve(site, 'token = "read"\ncontrol_token = "write"\narrivals = false')
    token = {"Authorization": "Bearer read"}
    assert daemon.post(f"{ADS}/explain", SECOND)[0] == 401
    assert daemon.post(f"{ADS}/arrivals", SECOND, **token)[0] == 403
    assert daemon.post(f"{ADS}/explain", SECOND, **token)[0] == 200
    assert daemon.post(f"{ADS}/explain", SECOND | {"command": "ls -l"}, **token)[0] == 200
    for body, status, reason in [
        ({"offers": {"acne": 1}}, 400, "unknown_user"),
        ([SECOND], 400, "malformed"),
        ([], 400, "malformed"),
        (b"", 400, "malformed"),
        ({"id": "c", "command": "new_epoch"}, 400, "malformed"),
        (b" " * 2**21, 413, "too_large"),
    ]:
        found, rejection = daemon.post(f"{ADS}/explain", body, **token)
        assert (found, rejection["reason"]) == (status, reason)
    assert daemon.get(f"{ADS}/explain", token)[0] == 400
    assert daemon.get(f"{ADS}/explain?id=r2", token)[0] == 404
    assert 'outcome="rejected",pool="ads"} 0.0' in daemon.get("/metrics", token)[1]


@pytest.mark.system
def test_decisions_go_on_while_an_explanation_is_stuck(site):
    daemon = serve(site)
    daemon.post(f"{ADS}/arrivals", SECOND)

    def explainers():
        command = [need("pgrep"), "-P", str(daemon.popen.pid), "-f", "adapters.explainer"]
        return subprocess.run(command, capture_output=True).stdout.split()

    with ThreadPoolExecutor(1) as threads:
        asked = threads.submit(daemon.get, f"{ADS}/explain?id=r2")
        while not (found := explainers()):
            if asked.done():
                asked = threads.submit(daemon.get, f"{ADS}/explain?id=r2")
        os.kill(int(found[0]), signal.SIGSTOP)
        assert daemon.post(f"{ADS}/arrivals", SECOND | {"id": "r3"})[1]["seq"] == 2
        assert daemon.post(f"{ADS}/explain", SECOND | {"id": "r4"})[0] == 200
        os.kill(int(found[0]), signal.SIGKILL)
        assert asked.result()[0] == 500
    assert daemon.json(f"{ADS}/explain?id=r3")["decision"]["seq"] == 2
    wait_for(lambda: not explainers())


@pytest.mark.parametrize(("folder", "state"), [(FORMAT_1, FORMAT_1), (FOLDER, FOLDER / "journal")])
def test_decisions_that_a_release_stored(site, folder, state):
    shutil.copytree(state, site.path / "state")
    site.configure((folder / "pools.toml").read_text())
    stored = [json.loads(line) for line in (folder / "decisions.jsonl").read_text().splitlines()]
    latest = list({(each["pool"], each["id"]): each for each in stored}.values())
    for each in latest[:: 1 + len(latest) // 20]:
        found = site.run("explain", site.config, each["id"], "--pool", each["pool"], "--json")
        assert json.loads(found.out)["decision"] == each
