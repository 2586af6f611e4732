"""A worker finds its way back to NATS, and an MQTT client cannot find its way to the journal."""

import concurrent.futures
import json
import signal
import sys

import pytest

from tests.support.cluster import MQTT_LOGIN, PASSWORD, Cluster
from tests.support.processes import wait_for
from tests.support.site import ADS, arrivals

LINEAR = 'default = { valuation = "linear" }\n'


def decide(worker, body, pool="ads"):
    def attempt():
        status, answer = worker.post(f"/api/pools/{pool}/arrivals", body)
        return status == 200 and answer

    return wait_for(attempt, lambda: worker.output, 120)


def test_the_shipped_mqtt_login_reaches_no_journal(site):
    cluster = Cluster(site)
    site.port = cluster.mqtt_ports[0]
    site.url = f"mqtt://{':'.join(MQTT_LOGIN)}@127.0.0.1:{site.port}"
    site.configure(ADS + cluster.section())
    worker, client = cluster.add_worker(), site.client(login=MQTT_LOGIN)
    filters = "#", "+/journal/#", "_allocator/#", "_INBOX/#", "$KV/#", "$MQTT/#"
    curious = [site.client([each], login=MQTT_LOGIN) for each in filters]
    assert client.ask(arrivals(1)[0])["seq"] == 1
    purge = "$JS/API/STREAM/PURGE/allocator-journal-ads"
    for topic in "_allocator/journal/ads", "$KV/allocator-notes/owners", purge:
        for qos in 0, 1:
            site.client([], login=MQTT_LOGIN).publish(topic, b"{}", wait=False, qos=qos)
    assert [client.ask(each)["seq"] for each in arrivals(20, 2)] == [*range(2, 22)]
    assert curious[0].granted == [0x80]
    heard = {message.topic for each in curious for message in each.messages}
    assert [topic for topic in heard if not topic.startswith("allocator/")] == []
    assert len(site.exported_decisions()) == 21
    assert worker.popen.poll() is None
    assert site.client([], login=("allocator", PASSWORD)).refused


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.timeout(300)
def test_a_worker_leaves_a_frozen_server_with_much_still_to_send(site):
    cluster, names = Cluster(site.use_mosquitto()), [f"p{number}" for number in range(6)]
    pools = "".join(f"[pools.{name}]\n{LINEAR}" for name in names)
    site.configure(pools + cluster.section(), http="arrivals = true")
    worker, arrival = cluster.add_worker(), {"id": "a", "offers": {"a": 1}, "meta": "x" * 900_000}
    cluster.node_of(worker).send(signal.SIGSTOP)
    with concurrent.futures.ThreadPoolExecutor(6) as threads:
        answers = threads.map(lambda pool: decide(worker, arrival, pool)["seq"], names)
        assert list(answers) == [1] * 6
    assert "stale connection" in worker.output


@pytest.mark.timeout(300)
def test_a_worker_follows_a_new_password_and_is_unhealthy_while_it_cannot(site):
    login = "authorization { users: [{ user: worker, password: first }] }"
    cluster = Cluster(site.use_mosquitto(), size=1, settings=login)
    section = f'{cluster.section()}username = "worker"\npassword_file = "password"'
    site.configure(ADS + section, http="arrivals = true")
    site.write("password", "first")
    worker, settings = cluster.add_worker(), site.path / "node-0.conf"
    assert decide(worker, arrivals(1)[0])["seq"] == 1
    settings.write_text(settings.read_text().replace("password: first", "password: second"))
    cluster.nodes[0].send(signal.SIGHUP)
    wait_for(lambda: worker.get("/-/healthy")[0] == 503, lambda: worker.output, 120)
    assert "no NATS server has answered" in worker.get("/-/healthy")[1]
    assert "authorization violation" in worker.output.lower()
    assert len(worker.output.splitlines()) < 100
    site.write("password", "second")
    assert decide(worker, arrivals(1, 2)[0])["seq"] == 2
    wait_for(lambda: worker.get("/-/healthy")[0] == 200)


def test_reading_small_blocks_and_then_large_ones_keeps_the_connection(site):
    cluster = Cluster(site.use_mosquitto(), size=1, settings="max_payload: 8MB")
    site.configure(f"[pools.ads]\n{LINEAR}{cluster.section()}", http="arrivals = true")
    worker = cluster.add_worker()
    for number in range(134):
        decide(worker, {"id": number, "offers": {"a": 1}, "meta": "x" * 900_000 * (number >= 64)})
    before = worker.peak_memory_mb()
    with concurrent.futures.ThreadPoolExecutor(8) as threads:
        pages = threads.map(worker.get, ["/api/pools/ads/decisions?after=0&limit=10"] * 8)
        assert [json.loads(text).get("next") for _, text in pages] == [10] * 8
    assert "up to decision 134" in site.run("backup", site.config, "copy").out
    assert "slow consumer" not in cluster.nodes[0].output.lower()
    assert worker.peak_memory_mb() - before < 150
