"""The waiting line in a real daemon, over MQTT and HTTP, and through kill -9."""

import asyncio
import json
import time
from datetime import datetime

import pytest

from adapters.bus.topics import PoolTopics
from adapters.config.schema import Mqtt
from adapters.daemon.committer import Committer, Transaction
from adapters.daemon.handler import MessageHandler
from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.outgoing import Outgoing
from allocator import Linear
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Advance
from allocator.messages.definition import Definition, Options
from tests.cli.test_backup import verify_export
from tests.deploy.test_specification import conforms
from tests.support.processes import wait_for

POOL = "/api/pools/ads"
AGENTS = """
[pools.ads.users]
ann = { valuation = "linear", concurrency = 1 }
ben = { valuation = "linear", concurrency = 1 }
"""
BOTH, ANN = {"ann": 1, "ben": 0.5}, {"ann": 1}


def configure(site, settings, rest=""):
    posts = "arrivals = true\ncontrol = true"
    site.configure(f"[pools.ads]\n{settings}\n{AGENTS}{rest}", "control = true", posts)


def arrive(daemon, id, offers=ANN, **fields):
    return daemon.post(f"{POOL}/arrivals", {"id": id, "offers": offers, **fields})


def free(daemon, id, command, arrival):
    return daemon.post(f"{POOL}/arrivals", {"id": id, "command": command, "arrival": arrival})


def decision(daemon, id):
    return daemon.json(f"{POOL}/decisions?id={id}&timeout=25")


def ids_in(daemon, route, query=""):
    """Read in pages of two."""
    page, ids = {"next": ""}, []
    while page["next"] is not None:
        page = daemon.json(f"{POOL}/{route}?limit=2&after={page['next']}{query}")
        ids += [each["id"] for each in page[route]]
    return ids


def seconds(at):
    return datetime.fromisoformat(at).timestamp()


def test_an_arrival_waits_and_gets_one_decision_on_the_bus(site):
    configure(site, 'wait = "1h"')
    daemon, client, before = site.serve(), site.client(), time.time()
    first = client.ask({"id": "t1", "offers": ANN, "at": 5})
    assert before - 1 <= seconds(first["at"]) <= time.time()
    notice = {"id": "t2", "pool": "ads", "waiting": True}
    for at in 5, "later":  # A producer's time is no part of the content.
        assert client.ask({"id": "t2", "offers": ANN, "at": at}, "waiting") == notice
    assert conforms(notice, "waiting")
    other = {"id": "t2", "offers": ANN, "priority": 1}
    assert client.ask(other, "rejections")["reason"] == "conflict"
    assert (daemon.metric("waiting"), daemon.metric("oldest_wait_seconds") >= 0) == (1, True)

    release = {"id": "c1", "command": "release", "arrival": "t1"}
    batch = client.ask([release, {"id": "t2", "offers": ANN}, {"id": "t3", "offers": BOTH}])
    assert [(x["id"], x["user"]) for x in batch] == [("t2", "ann"), ("t2", "ann"), ("t3", "ben")]
    assert (batch[0] == batch[1], "waited" in batch[0], "waited" in batch[2]) == (True, True, False)
    assert conforms(batch, "decision")

    decline = {"id": "t3-b", "command": "decline", "arrival": "t3"}
    assert client.ask(decline, "waiting")["id"] == "t3-b"
    last = client.ask({"id": "c2", "command": "release", "arrival": "t2"})
    assert (last["id"], last["user"], last["replaces"]) == ("t3-b", "ann", "t3")
    assert client.command("c3", "advance", "rejections", at=2e9)["reason"] == "forbidden"
    assert (daemon.metric("waiting"), daemon.metric("wait_seconds_count")) == (0, 4)
    assert len(site.exported_decisions()) == 4


def test_posts_routes_and_refusals(site):
    configure(site, 'wait = "forever"', "[limits]\nwaiting = 4")
    daemon = site.serve()
    assert [arrive(daemon, id, BOTH)[0] for id in ("b", "a")] == [200, 200]
    for id, priority in ("t1", 0), ("t2", 2), ("t3", -1), ("t4", 2), ("t1", 0):
        notice = {"id": id, "pool": "ads", "waiting": True}
        assert arrive(daemon, id, priority=priority) == (202, notice)
    assert ids_in(daemon, "waiting") == ["t2", "t4", "t1", "t3"]
    assert daemon.json(f"{POOL}/waiting")["waiting"][0]["priority"] == 2
    assert (sorted(ids_in(daemon, "open")), ids_in(daemon, "open", "&user=ben")) == (
        ["a", "b"],
        ["a"],
    )
    assert [daemon.get(f"{POOL}/{x}")[0] for x in ("open?user=x", "waiting?after=7b")] == [404, 400]
    assert daemon.get(f"{POOL}/decisions?id=t1")[1].endswith('"waiting":true}\n')
    assert "<strong>4</strong>waiting" in daemon.get("/api/status")[1]

    exported = site.run("export", site.config).out
    refusals = [
        (arrive(daemon, "t5"), "too_many_waiting"),
        (free(daemon, "d1", "decline", "b"), "too_many_waiting"),
        (free(daemon, "d2", "decline", "t1"), "not_held"),
        (free(daemon, "d3", "decline", "never"), "not_held"),
        (arrive(daemon, "t6", priority="high"), "malformed"),
        (arrive(daemon, "t7", wait=-1), "malformed"),
        (arrive(daemon, "t8", hold=[1]), "malformed"),
    ]
    assert [(x[0], x[1]["reason"]) for x, _ in refusals] == [(400, why) for _, why in refusals]
    assert site.run("export", site.config).out == exported

    assert free(daemon, "c1", "release", "t2")[0] == 200
    assert decision(daemon, "t2")["reason"] == "cancelled"
    assert free(daemon, "t1", "decline", "b")[0] == 409
    said = site.run("report", site.config).out
    assert "0 expired and 1 were cancelled" in said
    assert "3 arrivals wait in the line" in said


@pytest.mark.system
def test_the_line_and_its_timers_survive_kill_9_an_epochs_end_and_a_backup(site):
    configure(site, 'wait = "1h"\nhold = "1h"\nepoch = { arrivals = 2 }')
    daemon = site.serve()
    for id, offers in ("long", {"ben": 1}), ("t1", ANN), ("t2", ANN), ("t3", ANN), ("t4", BOTH):
        arrive(daemon, id, offers, priority=int(id == "t3"))
    line = daemon.json(f"{POOL}/waiting")
    assert "up to decision 2" in site.run("backup", site.config, "copy").out
    daemon.kill()
    assert daemon.restart().json(f"{POOL}/waiting") == line
    assert arrive(daemon, "t2", priority=0)[0] == 202

    # The edit brings both timers due while the daemon is down.
    daemon.kill()
    configure(site, 'wait = "1h"\nhold = 0.001\nepoch = { arrivals = 2 }')
    restarted = time.time()
    daemon.restart()
    decided = [decision(daemon, id) for id in ("t2", "t3", "t4")]
    assert all(x["user"] and seconds(x["at"]) >= restarted - 0.001 for x in decided)
    wait_for(lambda: len(site.run("export", site.config, "--epochs").out.splitlines()) == 2)
    wait_for(lambda: daemon.metric("holds_ended_total") == 5)
    assert "all 5 decisions" in verify_export(site)

    daemon.kill()
    configure(site, 'wait = "1h"\nhold = "1h"\nepoch = { arrivals = 2 }')
    site.run("restore", site.config, "copy")
    assert daemon.restart().json(f"{POOL}/waiting") == line


@pytest.mark.system
def test_what_comes_due_during_downtime_happens_at_the_restart(site):
    configure(site, 'wait = "1h"\nhold = "1h"')
    daemon = site.serve()
    stream = [("t1", {"hold": 3}), ("t2", {"wait": 2}), ("t3", {})]
    batch = [{"id": id, "offers": ANN, **terms} for id, terms in stream]
    assert [x.get("waiting") for x in daemon.post(f"{POOL}/arrivals", batch)[1]] == [
        None,
        True,
        True,
    ]
    daemon.kill()
    was_idle = len(site.run("export", site.config, "--decisions").out.splitlines()) == 1
    time.sleep(3)
    restarted = time.time()
    daemon.restart()
    expired, placed = (decision(daemon, id) for id in ("t2", "t3"))
    assert (expired["reason"], placed["user"]) == ("expired", "ann")
    # A slow machine may have let a timer fire before the kill.
    assert not was_idle or min(seconds(x["at"]) for x in (expired, placed)) >= restarted - 0.001
    assert len(site.exported_decisions()) == 3


@pytest.mark.system
def test_the_line_outlasts_retention(site):
    settings = 'wait = "1h"\nhold = "1h"\nepoch = { arrivals = 5 }'
    configure(site, settings, '[state]\nretention = "1s"\n[limits]\nremembered_ids = 3')
    daemon = site.serve()
    arrive(daemon, "t1", BOTH), arrive(daemon, "t2")
    for number in range(100):
        arrive(daemon, f"x{number}", {"ben": 1}, hold=0)
    wait_for(lambda: '"id":"t1"' not in site.run("export", site.config, "--decisions").out)
    daemon.kill()
    assert ids_in(daemon.restart(), "waiting") == ["t2"]
    assert free(daemon, "t1-b", "decline", "t1")[0] == 200
    assert [decision(daemon, id)["user"] for id in ("t1-b", "t2")] == ["ben", "ann"]
    assert site.exported_decisions()


@pytest.mark.system
@pytest.mark.parametrize("has_broker", [True, False])
def test_send_counts_those_that_wait_and_lets_no_time_pass(site, has_broker):
    mqtt = f"enabled = {json.dumps(has_broker)}"
    site.configure(f'[pools.ads]\nwait = "1h"\n{AGENTS}', mqtt, "arrivals = true")
    daemon = site.serve()
    log = [{"id": f"t{n}", "offers": BOTH, "at": "03/04/2026", "priority": n} for n in range(5)]
    log += [{"id": "d", "command": "decline", "arrival": "t0"}, {"command": "advance", "at": 3e9}]
    result = site.run("send", site.config, site.write("log.jsonl", log), "--batch", 1)
    assert "2 decided, 3 put in the line, 0 repeated, 1 control message(s)" in result.out
    assert ids_in(daemon, "waiting") == ["t3", "t2", "d"]


def test_a_pool_that_keeps_no_time_lists_its_slots_and_can_be_given_a_hold(site):
    configure(site, "")
    daemon = site.serve()
    first = arrive(daemon, "lost", priority="high", wait=-1, at="noon")[1]
    assert first.keys().isdisjoint(["at", "waited"])
    assert "priority" not in site.run("export", site.config).out
    assert daemon.json(f"{POOL}/open")["open"] == [{"id": "lost", "user": "ann", "since": None}]
    assert free(daemon, "d", "decline", "lost")[1]["reason"] == "not_timed"
    daemon.kill()
    configure(site, 'wait = "1h"\nhold = 0.3')
    arrive(daemon.restart(), "next")
    assert decision(daemon, "next")["user"] == "ann"
    assert len(site.exported_decisions()) == 2


def test_other_work_gets_turns_while_a_long_line_expires():
    """A cluster's lease would run out otherwise."""
    definition = Definition({"a": Linear(concurrency=0)}, {}, Options(wait=1))
    state = JournaledEngine.begin("p", definition, 0.0)
    for number in range(2000):
        state.arrive(Arrival(str(number), {"a": 1.0}), 0, 10**6)
    state.command(Advance(id="clock", source="clock", at=5.0))
    handler = MessageHandler(
        "p", Committer(state, None, None, False), Outgoing(PoolTopics("x", "p")), Mqtt()
    )

    async def watch():
        seen, serving = set(), asyncio.ensure_future(handler.serve(Transaction(state)))
        while not serving.done():
            await asyncio.sleep(0)
            seen.add(state.engine.epoch.seq)
        return seen

    assert (len(seen := asyncio.run(watch())) > 5, max(seen)) == (True, 2000)
