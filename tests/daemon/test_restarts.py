"""No message stops the daemon, and a restart changes nothing, whatever limit fell in between."""

import contextlib
import json
import signal
import sqlite3

import pytest

from tests.support.processes import wait_for
from tests.support.site import ADS, TUNED

COVERAGE = '[pools.ads.users]\nc = { valuation = "coverage" }\n'
LINEAR = '[pools.ads]\ndefault = { valuation = "linear" }\n'


def offer(id, **offers):
    return {"id": id, "offers": offers}


def test_poison_is_rejected_and_the_rest_of_its_batch_decided(site):
    site.use_mosquitto().configure(LINEAR, mqtt="control = true")
    daemon, client = site.serve(), site.client()
    rejection = client.ask(rb'{"id":"x","offers":{"a":"1\u001f"}}', "rejections")
    assert (rejection["id"], rejection["reason"]) == ("x", "invalid_offer")
    bad = rb'{"id":"c","command":"set_offers","kind":"k","offers":{"a":"1\u001f"}}'
    assert client.ask(bad, "rejections", on="control")["reason"] == "invalid_offer"
    batch = rb'[{"id":1,"offers":{},"meta":"\ud83d"},{"id":2,"offers":{"\ud83d":1}},'
    assert [each["id"] for each in client.ask(batch + b'{"id":17.0,"offers":{}}]\0')] == ["1", "17"]
    assert client.heard("rejections", 3)[2]["id"] == "2"
    daemon.kill()
    daemon.restart()
    assert len(site.exported_decisions()) == 2


def test_a_kind_over_the_limit_of_topics_is_rejected_every_time(site):
    site.write("catalog.csv", "kind,user,offer,topic\nk,c,1,x\nk,c,1,y\nk,c,1,z\n")
    site.use_mosquitto().configure(
        f'{COVERAGE}[pools.ads.catalog]\nfile = "catalog.csv"\n[limits]\ntopics = 2'
    )
    daemon, client = site.serve(), site.client()
    for _ in range(2):
        assert client.ask({"id": 1, "kind": "k"}, "rejections")["reason"] == "too_many_topics"
    daemon.kill()
    assert daemon.restart().json("/api/pools/ads/certificate")["arrivals"] == 0


def test_a_lowered_limit_of_ids_applies_at_once_with_or_without_a_restart(site):
    pool = LINEAR + 'epoch = { arrivals = 20 }\n[state]\nretention = "1s"\n[limits]\n'
    site.use_mosquitto().configure(pool + "remembered_ids = 1000")
    daemon, client = site.serve(), site.client()
    for start in range(0, 200, 20):
        client.ask([offer(n, a=1) for n in range(start, start + 20)])
    site.configure(pool + "remembered_ids = 50")
    daemon.send(signal.SIGHUP)
    daemon.wait_for_output("dropped the epochs")
    assert client.ask(offer(0, a=1))["seq"] == 201
    daemon.kill()
    daemon.restart()
    client.ask([offer(1, a=1), offer(199, a=1)])
    wait_for(
        lambda: (
            [202, 200]
            in [[d["seq"] for d in x] for x in client.heard("decisions") if isinstance(x, list)]
        )
    )


def test_custom_code_sees_topics_in_one_order_across_a_restart(site):
    # Not `sum`, which from Python 3.12 on corrects the rounding that this is about.
    total = "reduce(float.__add__, (reduce(float.__add__, x.values()) for x in held), 0.0)"
    site.write("summing.py", f"from functools import reduce\ndef value(held): return {total}\n")
    site.use_mosquitto().configure(
        '[pools.ads.users]\nu = { valuation = "custom", factory = "summing:value" }'
    )
    daemon, client = site.serve(), site.client()
    client.ask(offer(1, u={"c": 0.3, "b": 0.2, "a": 0.1}))
    daemon.kill()
    daemon.restart()
    client.publish("allocator/ads/arrivals", offer(2, u={"a": 0.4}))
    client.certificate(lambda shown: shown["arrivals"] == 2)
    assert json.loads(site.exported_decisions()[1])["gain"] == 0.3999999999999999


def test_custom_code_that_fails_only_later_does_not_prevent_recovery(site):
    code = "class Value:\n    def gain(self, offer): return offer\n    def add(self, offer): {}\n"
    site.write("fragile.py", code.format("pass"))
    site.use_mosquitto().configure(ADS + 'u = { valuation = "custom", factory = "fragile:Value" }')
    daemon, client = site.serve(), site.client()
    client.ask(offer(1, u=2))
    daemon.kill()
    site.write("fragile.py", code.format("raise RuntimeError"))
    assert daemon.restart().json("/api/pools/ads/certificate")["welfare"] == 2


def test_a_decision_that_could_not_be_published_is_never_made(site):
    site.use_mosquitto(f"{TUNED}max_packet_size 131072\n").configure(LINEAR)
    site.serve()
    client = site.client()
    growing = b'{"id":"g","offers":{},"meta":[%s]}' % b",".join([b"1e15"] * 20_000)
    for payload in {"id": "m", "offers": {}, "meta": "x" * 130_950}, growing:
        assert client.ask(payload, "rejections")["reason"] == "too_large"
    assert client.ask(offer("m", a=1))["seq"] == 1


def test_a_journaled_decision_over_a_new_limit_does_not_block_the_rest(site):
    site.use_mosquitto().configure(LINEAR)
    daemon, client = site.serve(), site.client()
    client.ask({"id": "large", "offers": {}, "meta": "x" * 50_000})
    client.ask(offer("after", a=1))  # By now the first is acknowledged, and will not come again.
    daemon.kill()
    with (
        contextlib.closing(sqlite3.connect(site.path / "state/journal.sqlite")) as journal,
        journal,
    ):
        journal.execute("DELETE FROM notes WHERE name = 'confirmed'")
    site.configure(LINEAR, mqtt="max_publish_bytes = 20000")
    daemon.restart()
    client.publish("allocator/ads/arrivals", offer("next", a=1))
    wait_for(lambda: client.heard("decisions")[-1]["id"] == "next")
    assert daemon.metric("skipped_publications_total") == 1
    assert "left out a message" in daemon.output


@pytest.mark.parametrize("limit", ["message_size_limit 1048576", "max_packet_size 600000"])
def test_a_batch_whose_answer_outgrows_an_unannounced_limit_is_delivered(site, limit):
    site.use_mosquitto(f"{TUNED}{limit}\n").configure(LINEAR, mqtt='protocol = "3.1.1"')
    site.serve()
    client = site.client(["allocator/ads/decisions"])
    client.publish("allocator/ads/arrivals", [offer(f"r{n}", acme=1, b=0.5) for n in range(10_000)])
    wait_for(lambda: len({d["seq"] for part in client.heard("decisions") for d in part}) == 10_000)


def test_a_lost_session_is_counted_and_edits_that_wait_are_named(site):
    daemon = site.use_mosquitto().serve()
    site.broker.kill()
    site.broker.start()
    wait_for(lambda: daemon.metric("sessions_lost_total") == 1)
    site.configure(mqtt="keepalive_seconds = 9")
    daemon.send(signal.SIGHUP)
    daemon.wait_for_output("wait for a restart: mqtt.keepalive_seconds")
    site.configure(f'{ADS}[state]\ndirectory = "moved"')
    for reloads in 1, 2:
        daemon.send(signal.SIGHUP)
        wait_for(lambda n=reloads: daemon.output.count("wait for a restart: state.directory") == n)


def test_many_epochs_and_catalog_arrivals_take_little_room(site):
    site.write(
        "catalog.csv", "kind,user,offer\n" + "".join(f"k,u{n},{n + 1}\n" for n in range(1000))
    )
    site.use_mosquitto().configure(LINEAR + 'catalog = { file = "catalog.csv" }')
    daemon, client = site.serve(), site.client()
    assert len(client.ask([{"id": n, "kind": "k"} for n in range(1500)])) == 1500
    assert daemon.stop() == 0
    assert (site.path / "state/journal.sqlite").stat().st_size < 1500 * 400
