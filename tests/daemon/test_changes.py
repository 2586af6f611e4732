"""Epochs, control messages, edited configurations, snapshots and retention, on a live daemon."""

import itertools
import json
import signal
import time

import pytest

from tests.support.processes import wait_for
from tests.support.site import ADS, arrivals

BUDGET = '[pools.ads]\n{}\n[pools.ads.users]\nacme = {{ valuation = "budget", budget = {} }}\n'


def offer(id, **offers):
    return {"id": id, "offers": offers}


def test_an_epoch_ends_by_its_count_with_a_tightened_certificate(site):
    site.configure("[pools.ads]\nepoch = { arrivals = 400 }\n" + ADS)
    daemon, client = site.serve(), site.client()
    decisions = client.ask(arrivals(800))
    assert [(d["epoch"], d["seq"]) for d in decisions[399:401]] == [(1, 400), (2, 401)]
    finals = client.heard("epochs", 2)
    assert [(final["epoch"], final["arrivals"]) for final in finals] == [(1, 400), (2, 400)]
    assert client.certificate(lambda shown: shown == finals[1])
    daemon.kill()
    listed = daemon.restart().json("/api/pools/ads/epochs")
    assert [{key: each[key] for key in finals[0]} for each in listed] == finals
    assert listed[0]["started_at"] <= listed[0]["ended_at"] == listed[1]["started_at"]
    site.write("decisions.jsonl", b"\n".join(site.exported_decisions()))
    assert finals[1]["ratio"] == pytest.approx(
        site.replay("export.jsonl")["pools"]["ads"]["ratio"], rel=1e-3
    )
    site.write("witnesses.jsonl", site.run("export", site.config, "--epochs").stdout)
    files = "export.jsonl", "--decisions", "decisions.jsonl", "--witness", "witnesses.jsonl"
    assert site.run("verify", site.config, *files).out.count("follows from the witness") == 2


@pytest.mark.system
def test_every_final_certificate_comes_though_epochs_outrun_the_solver(site):
    site.configure("[pools.ads]\nepoch = { arrivals = 2 }\n" + ADS + "[audit]\ncpu_share = 1")
    site.serve()
    client = site.client()
    client.ask(arrivals(400))
    assert [final["epoch"] for final in client.heard("epochs", 200)] == [*range(1, 201)]


@pytest.mark.system
def test_the_clock_ends_idle_epochs_and_just_one_for_a_long_absence(site):
    site.use_mosquitto().configure(BUDGET.format('epoch = { every = "1s" }', 1))
    daemon, client = site.serve(), site.client()
    first = client.ask(offer("a", acme=1))
    client.certificate(lambda shown: shown["epoch"] >= first["epoch"] + 2)
    assert client.ask(offer("b", acme=1))["gain"] == 1
    daemon.kill()
    time.sleep(3)
    daemon.restart()
    assert client.ask(offer("c", acme=1))["gain"] == 1
    assert daemon.stop() == 0
    assert len(site.exported_decisions()) == 3
    records = map(json.loads, (site.path / "export.jsonl").read_text().splitlines())
    times = [record["at"] for record in records if record.get("source") == "clock"]
    assert max(later - earlier for earlier, later in itertools.pairwise(times)) >= 3


@pytest.mark.system
def test_a_live_run_with_every_kind_of_change_replays_to_the_same_bytes(any_site):
    site = any_site
    site.configure(BUDGET.format("", 1), mqtt="control = true")
    daemon, client = site.serve(), site.client()
    wayne = {"valuation": "budget", "budget": 50}
    assert client.command("c1", "set_user", user="wayne", spec=wayne)["effective"] == "now"
    client.command("c2", "set_offers", kind="shoes", offers={"wayne": 0.4, "acme": 0.6})
    assert client.ask({"id": 1, "kind": "shoes"})["user"] == "acme"
    assert client.ask({"id": 2, "kind": "shoes", "offers": {"acme": 0}})["runner_up"] is None
    assert client.ask({"id": "Jose\u0301", "kind": "hats", "meta": "e\u0301"})["id"] == "Jose\u0301"
    change = client.command("c3", "set_user", user="acme", spec={"valuation": "linear"})
    assert (change["effective"], change["epoch"]) == ("next_epoch", 2)
    assert "next epoch" in change["message"]
    assert client.ask(offer(4, acme=5))["gain"] == 0.4
    client.command("c4", "retire_user", user="wayne")
    assert client.ask(offer(5, wayne=5))["user"] is None
    answer = client.command("c5", "new_epoch")
    assert client.heard("epochs")[0]["welfare"] == pytest.approx(1.4)
    assert client.ask(offer(6, acme=5))["gain"] == 5
    code = {"valuation": "custom", "factory": "builtins:max"}
    assert (
        client.command("c6", "set_user", "rejections", user="x", spec=code)["reason"] == "forbidden"
    )
    assert client.command("c5", "retire_user", "rejections", user="acme")["reason"] == "conflict"

    edited = BUDGET.format('policy = "balance"\ndefault = { valuation = "log" }', 1)
    site.configure(edited + 'stark = { valuation = "top_k", k = 1 }', mqtt="control = true")
    daemon.send(signal.SIGHUP)
    daemon.wait_for_output("info    reloaded")
    assert client.ask(offer(7, stark=3, acme=2, wayne=9, guest=1))["discriminant"] == 1.5
    daemon.kill()
    site.configure(edited.replace("budget = 1", "budget = 7"), mqtt="control = true")
    daemon.restart()
    client = site.client()
    client.command("c5", "new_epoch")
    wait_for(lambda: answer in client.heard("changes"))
    client.publish("allocator/ads/arrivals", offer(8, stark=30, acme=9))
    client.certificate(lambda shown: (shown["epoch"], shown["welfare"]) == (2, 17))
    client.publish("allocator/ads/control", {"id": "c7", "command": "new_epoch"})
    client.certificate(lambda shown: shown["epoch"] == 3)
    client.publish("allocator/ads/arrivals", offer(9, acme=9))
    shown = client.certificate(lambda shown: shown["arrivals"] == 1)
    assert (shown["welfare"], shown["bounds"]["stepwise"]) == (7, None)
    assert len(site.exported_decisions()) == 9


def test_a_bad_edit_on_sighup_changes_nothing_and_a_good_one_may_add_a_pool(site):
    site.configure(BUDGET.format("", 1))
    daemon, client = site.serve(), site.client()
    before = site.run("export", site.config).out
    site.configure(BUDGET.format("", 5) + '[pools.jobs.users]\nx = { valuation = "lineer" }')
    daemon.send(signal.SIGHUP)
    daemon.wait_for_output("pools.jobs.users.x.valuation")
    site.configure(BUDGET.format("", 1) + '[pools.jobs.users]\nx = { valuation = "linear" }')
    assert site.run("export", site.config).out == before
    daemon.send(signal.SIGHUP)
    daemon.wait_for_output("info    reloaded")
    daemon.wait_until_ready()
    assert client.ask(offer(1, x=2), pool="jobs")["gain"] == 2
    assert client.ask(offer(1, acme=2))["gain"] == 1


@pytest.mark.system
def test_recovery_is_the_same_with_any_snapshot(site):
    daemon, stream = site.use_mosquitto().serve(), arrivals(500)
    client, snapshot = site.client(), site.path / "state" / "ads.snapshot"
    client.ask(stream[:100])
    for number, damage in enumerate(["none", "flipped", "cut", "missing"], 2):
        assert daemon.stop() == 0
        content, rebuilds = snapshot.read_bytes(), daemon.output.count("rebuilding")
        snapshot.unlink()
        variants = {
            "none": content,
            "flipped": content[:99] + bytes([content[99] ^ 1]) + content[100:],
            "cut": content[:500],
        }
        if damage in variants:
            snapshot.write_bytes(variants[damage])
        daemon.restart()
        assert daemon.output.count("rebuilding") - rebuilds == (damage in ("flipped", "cut"))
        decisions = client.ask(stream[: 100 * number])
        assert [each["seq"] for each in decisions] == [*range(1, 100 * number + 1)]
    assert len(site.exported_decisions()) == 500


@pytest.mark.system
def test_retention_drops_only_ended_epochs_outside_the_window(site):
    pool = "[pools.ads]\nepoch = { arrivals = 100 }\n" + ADS
    site.configure(pool + '[state]\nretention = "1s"\n[limits]\nremembered_ids = 250')
    daemon, stream = site.serve(), arrivals(1030)
    site.run("send", site.config, site.write("log.jsonl", stream), "--batch", 10)
    daemon.wait_for_output("up to decision 700")
    kept = site.exported_decisions()
    whole = site.run("replay", site.config, "log.jsonl", "--decisions", "-").stdout.splitlines()
    assert kept == whole[700:]
    daemon.kill()
    (site.path / "state" / "ads.snapshot").unlink()
    daemon.restart()
    client = site.client()
    assert client.ask(stream[780])["seq"] == 781
    assert client.ask(arrivals(1, 1031)[0])["epoch"] == 11
    assert len(site.exported_decisions()) == 331
