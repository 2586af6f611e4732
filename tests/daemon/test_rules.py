"""Rules, pacing and shadows on a live daemon."""

import json
import signal

import pytest

from tests.support import streams
from tests.support.processes import wait_for

TICKETS = """
[pools.ads]
epoch = { arrivals = 3 }
[pools.ads.users]
ann = { valuation = "linear", concurrency = 2 }
[state]
retention = "1s"
[limits]
remembered_ids = 2
"""
BUDGETS = """
[pools.ads]
winners = 2
route_by_user = true
{}
[pools.ads.users]
a = {{ valuation = "budget", budget = {} }}
b = {{ valuation = "linear", capacity = 1 }}
"""


def offer(id, **offers):
    return {"id": id, "offers": offers}


def answer_to(client, payload, kind="decisions"):
    """Restarts repeat earlier answers, so this one is picked by its id."""
    client.publish("allocator/ads/arrivals", payload)
    return wait_for(lambda: [x for x in client.heard(kind) if x["id"] == payload["id"]])[0]


def verify_live(site, daemon):
    site.write("witness.json", daemon.get("/api/pools/ads/witness")[1])
    site.exported_decisions()
    site.run("replay", site.config, "export.jsonl", "--decisions", "decisions.csv")
    files = "export.jsonl", "--decisions", "decisions.csv", "--witness", "witness.json"
    return site.run("verify", site.config, *files).out


def test_slots_outlast_epochs_pruning_and_kill_9_and_release_needs_no_control(site):
    site.use_mosquitto().configure(TICKETS)
    daemon, client = site.serve(), site.client()
    decisions = [client.ask(offer(f"t{n}", ann=1)) for n in range(40)]
    assert [each.get("reason") for each in decisions] == [None, None] + ["full"] * 38
    daemon.wait_for_output("dropped the epochs")
    assert (daemon.metric("open_slots"), daemon.metric("unplaced_total", reason="full")) == (2, 38)
    daemon.kill()
    (site.path / "state" / "ads.snapshot").unlink()
    daemon.restart()
    release = {"id": "c1", "command": "release", "arrival": "t0"}
    assert answer_to(client, release, "changes")["effective"] == "now"
    daemon.kill()
    daemon.restart()
    assert [answer_to(client, offer(id, ann=1))["user"] for id in "xy"] == ["ann", None]
    assert (
        answer_to(client, {**release, "id": "c2", "arrival": "y"}, "rejections")["reason"]
        == "not_won"
    )
    log = site.write("log.jsonl", [{**release, "id": "c3", "arrival": "t1"}, offer("z", ann=1)])
    assert "1 decided" in site.run("send", site.config, log, "--batch", 2).out
    assert json.loads(site.exported_decisions()[-1])["user"] == "ann"
    assert "free of concurrency" in verify_live(site, daemon)


def test_adjustments_and_pauses_survive_edits_and_kill_9_and_verify(site):
    site.use_mosquitto().configure(BUDGETS.format("", 1), mqtt="control = true")
    daemon, client = site.serve(), site.client()
    first = client.ask(offer(1, a=3, b=2), "decisions/a")
    assert first["winners"] == [{"user": "b", "gain": 2}, {"user": "a", "gain": 1}]
    assert client.heard("decisions/b") == [first]
    wait_for(lambda: daemon.metric("unaudited_arrivals") == 0)
    client.command("c1", "adjust", user="a", add_budget=4)
    client.command("c2", "adjust", user="b", capacity=2)
    assert (
        client.command("c3", "adjust", "rejections", user="b", budget=2)["reason"] == "invalid_rule"
    )
    client.command("c4", "retire_user", user="a")
    site.configure(BUDGETS.format("", 50), mqtt="control = true")
    daemon.kill()
    daemon.restart()
    client.publish("allocator/ads/arrivals", offer(2, a=9, b=1))
    assert client.certificate(lambda shown: shown["arrivals"] == 2)["welfare"] == 4
    client.publish("allocator/ads/control", {"id": "c5", "command": "resume_user", "user": "a"})
    wait_for(lambda: client.heard("changes")[-1]["id"] == "c5")
    client.publish("allocator/ads/arrivals", offer(3, a=9, b=1))
    assert client.certificate(lambda shown: shown["arrivals"] == 3)["welfare"] == 8
    assert "all 3 decisions" in verify_live(site, daemon)
    assert (site.path / "decisions.csv").read_text().count("\n") == 1 + 4
    assert "time (adjust)" in site.run("solve", site.config, "export.jsonl").err


def test_an_unknown_kind_is_counted_or_rejected(site):
    site.use_mosquitto().configure(BUDGETS.format("", 1))
    daemon, client = site.serve(), site.client()
    assert client.ask({"id": 1, "kind": "hats"})["user"] is None
    assert (daemon.metric("unknown_kinds_total"), "no kind 'hats'" in daemon.output) == (1, True)
    site.configure(BUDGETS.format('unknown_kinds = "reject"', 1))
    daemon.send(signal.SIGHUP)
    daemon.wait_for_output("reloaded")
    assert client.ask({"id": 2, "kind": "hats"}, "rejections")["reason"] == "unknown_kind"


@pytest.mark.system
def test_pacing_survives_kill_9_and_shadows_equal_replays(site):
    users, stream = streams.contended_budgets(3000)
    rows = "".join(
        f'{user} = {{ valuation = "budget", budget = {x.budget} }}\n' for user, x in users.items()
    )
    options = 'policy = "paced"\nexpected_arrivals = 3000\nshadow = ["greedy", "balance"]'
    site.use_mosquitto().configure(f"[pools.ads]\n{options}\n[pools.ads.users]\n{rows}")
    daemon, log = site.serve(), [offer(n, **offers) for n, offers in enumerate(stream)]
    site.run("send", site.config, site.write("log.jsonl", log[:1500]), "--batch", 100)
    assert daemon.metric("saving_for_later") == 1
    daemon.kill()
    daemon.restart()
    site.run("send", site.config, site.write("log.jsonl", log), "--batch", 100)
    wait_for(lambda: daemon.metric("unaudited_arrivals") == 0, lambda: daemon.output)
    assert daemon.metric("saving_for_later") == 0
    for policy in "greedy", "balance":
        replayed = site.replay("log.jsonl", "--policy", policy)["pools"]["ads"]["welfare"]
        assert daemon.metric("shadow_welfare", policy=policy) == pytest.approx(replayed)
    assert "all 3,000 decisions" in verify_live(site, daemon)
