"""Real kills, absent and refusing brokers, and broken disks."""

import contextlib
import json
import os
import random
import resource
import signal
import socket
import sqlite3
import threading
import time

import pytest

from tests.support.processes import free_port, wait_for
from tests.support.site import ADS, TUNED, arrivals


def test_kill_9_under_load_loses_and_changes_nothing(any_site):
    site, rng, count = any_site, random.Random(0), 900
    daemon = site.serve()
    consumer = site.client(["allocator/ads/decisions"], keep=True)
    stream = arrivals(count)
    for part in range(3):
        producer = site.client([])
        # Each part is with the broker before the kill, so that even paho sends nothing again.
        producer.publish_all("allocator/ads/arrivals", stream[300 * part : 300 * part + 150])
        daemon.send(signal.SIGSTOP)
        producer.publish_all("allocator/ads/arrivals", stream[300 * part + 150 : 300 * part + 300])
        daemon.send(signal.SIGCONT)
        time.sleep(rng.uniform(0, 0.03))
        daemon.kill()
        producer.close()
        daemon.restart()
    wait_for(
        lambda: len(set(consumer.raw("allocator/ads/decisions"))) >= count,
        lambda: daemon.output,
        120,
    )
    decisions = site.exported_decisions()
    assert set(consumer.raw("allocator/ads/decisions")) == set(decisions)
    assert [json.loads(each)["seq"] for each in decisions] == [*range(1, count + 1)]
    assert {json.loads(each)["id"] for each in decisions} == {each["id"] for each in stream}


def test_a_broker_absent_at_the_start_and_then_restarted_without_its_sessions(site):
    site.use_mosquitto().broker.kill()
    daemon = site.serve(ready=False)
    daemon.wait_for_output("trying again")
    assert (daemon.get("/-/healthy")[0], daemon.get("/-/ready")[0]) == (200, 503)
    for seq in 1, 2:
        assert daemon.metric("broker_connected") == 0
        site.broker.start()
        daemon.wait_until_ready()
        client = site.client()
        client.status(b"online")
        client.certificate(lambda shown, seq=seq: shown["arrivals"] == seq - 1)
        assert client.ask(arrivals(1, seq)[0])["seq"] == seq
        client.close()
        site.broker.kill()
        wait_for(lambda: daemon.get("/-/ready")[0] == 503)
    assert daemon.stop() == 0


@pytest.mark.system
def test_a_silent_broker_is_noticed_and_does_not_hold_up_shutdown(site):
    site.use_mosquitto().configure(mqtt="keepalive_seconds = 1")
    daemon = site.serve()
    site.broker.send(signal.SIGSTOP)
    wait_for(lambda: daemon.metric("broker_connected") == 0)
    site.broker.send(signal.SIGCONT)
    daemon.wait_until_ready()
    assert site.client().ask(arrivals(1)[0])["seq"] == 1
    site.broker.send(signal.SIGSTOP)
    # The daemon's own deadline would make this 1.
    assert daemon.stop() == 0
    site.broker.send(signal.SIGCONT)


def test_shutdown_during_a_handshake_that_never_ends(site):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        daemon = site.serve("--broker", f"mqtts://127.0.0.1:{silent.getsockname()[1]}", ready=False)
        with silent.accept()[0]:
            wait_for(lambda: daemon.get("/-/ready")[0] == 503)
            assert daemon.stop() == 0


def test_a_refused_subscription_is_said(site):
    """Mosquitto's ACL filters messages and refuses no subscription, so a stand-in answers."""

    def refuse(connection):
        with connection, contextlib.suppress(OSError):
            while packet := connection.recv(4096):
                if packet[0] == 0x10:
                    connection.sendall(b"\x20\x02\x00\x00")
                elif packet[0] == 0x82:
                    connection.sendall(b"\x90\x03" + packet[2:4] + b"\x80")

    def accept(listener):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=refuse, args=[listener.accept()[0]], daemon=True).start()

    with socket.create_server(("127.0.0.1", site.port)) as listener:
        threading.Thread(target=accept, args=[listener], daemon=True).start()
        site.url = f"mqtt://127.0.0.1:{site.port}"
        site.configure(mqtt='protocol = "3.1.1"')
        daemon = site.serve(ready=False)
        daemon.wait_for_output("refused the subscription to allocator/ads/arrivals")
        assert daemon.get("/-/ready")[0] == 503


def test_a_refused_publication_is_said_and_never_counts_as_delivered(site):
    acl = site.write("acl", "topic readwrite #\ntopic deny allocator/ads/decisions\n")
    site.use_mosquitto(f"{TUNED}acl_file {acl}\n")
    daemon, client = site.serve(), site.client()
    client.publish("allocator/ads/arrivals", arrivals(1)[0], qos=0)
    daemon.wait_for_output("refused a publication on 'allocator/ads/decisions'")
    assert daemon.stop() == 0
    site.write("acl", "topic readwrite #\n")
    site.broker.send(signal.SIGHUP)
    daemon.restart()
    assert client.heard("decisions")[0]["id"] == "r1"


def test_a_second_daemon_on_one_state_directory_is_refused(site):
    daemon = site.serve()
    error = site.run("serve", site.config, "--http", "127.0.0.1:0", status=1).err
    assert f"another daemon (process {daemon.popen.pid})" in error
    assert site.client().ask(arrivals(1)[0])["seq"] == 1


def test_two_daemons_on_one_client_id_are_told_so(any_site):
    first, port = any_site.serve(), free_port()
    flags = (
        "--state",
        "other",
        "--http",
        f"127.0.0.1:{port}",
        "--broker",
        f"mqtt://127.0.0.1:{any_site.port}",
    )
    second = any_site.serve(*flags, ready=False)
    wait_for(lambda: "another daemon uses the same id" in first.output + second.output)


@pytest.mark.system
def test_a_full_disk_stops_the_daemon_with_nothing_lost(site):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    daemon = site.use_mosquitto().serve(preexec_fn=small_disk)
    client = site.client(["allocator/ads/decisions"])
    client.publish_all("allocator/ads/arrivals", arrivals(4000))
    assert daemon.wait() == 1
    assert "disk may be full" in daemon.output
    assert "Traceback" not in daemon.output
    stored = site.run("export", site.config, "--decisions").stdout.splitlines()
    assert set(client.raw("allocator/ads/decisions")) <= set(stored)
    assert len(stored) < 4000
    site.serve()
    wait_for(lambda: len(set(client.raw("allocator/ads/decisions"))) == 4000)
    assert set(client.raw("allocator/ads/decisions")) == set(site.exported_decisions())


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        ("PRAGMA user_version = 99", "from a newer allocator"),
        ("PRAGMA application_id = 1", "not a journal of this program"),
        (
            "UPDATE blocks SET body = CAST(replace(body, 'acme', 'acne') AS BLOB)",
            "checksum is wrong",
        ),
        ("DELETE FROM blocks WHERE position = 2", "block 2 is missing"),
        ("DELETE FROM blocks WHERE position > 1", "decisions are missing"),
        (None, "it is damaged"),
    ],
)
def test_a_damaged_or_newer_journal_stops_the_daemon(site, damage, words):
    daemon, client = site.use_mosquitto().serve(), site.client()
    for arrival in arrivals(3):
        client.ask(arrival)
    assert daemon.stop() == 0
    journal = site.path / "state" / "journal.sqlite"
    if "decisions are missing" not in words:
        (site.path / "state" / "ads.snapshot").unlink()
    if damage:
        with contextlib.closing(sqlite3.connect(journal, isolation_level=None)) as database:
            database.execute(damage)
    else:
        journal.write_bytes(os.urandom(8192))
    before = journal.read_bytes()
    assert words in site.run("serve", site.config, status=1).err
    assert journal.read_bytes() == before


def test_failing_custom_code_costs_one_arrival_only(site):
    moody = 'wayne = { valuation = "custom", factory = "tests.library.test_pool:Moody" }'
    site.configure(ADS + moody)
    daemon, client = site.serve(), site.client()
    client.ask({"id": "first", "offers": {"wayne": 9}})
    for offer in 11, 12, 13, 14:
        rejection = client.ask({"id": "x", "offers": {"wayne": offer, "acme": 0.1}}, "rejections")
        assert rejection["reason"] == "valuation_failed"
    assert client.ask({"id": "x", "offers": {"wayne": 7}})["gain"] == 1
    assert daemon.stop() == 0
    daemon.restart()
    assert len(site.exported_decisions()) == 2


def test_an_unexpected_error_in_a_background_task_ends_the_daemon_with_status_1(site):
    plant = (
        "import adapters.daemon.maintenance as m\nm.Maintenance.note_confirmed = lambda _: 1 / 0\n"
    )
    site.write("planted.py", plant + "def value(held): return max(held)\n")
    site.configure(ADS + 'wayne = { valuation = "custom", factory = "planted:value" }')
    daemon = site.serve(ready=False)
    assert daemon.wait() == 1
    assert "ZeroDivisionError" in daemon.output


@pytest.mark.system
def test_custom_code_that_never_returns_cannot_prevent_shutdown(site):
    site.write(
        "stuck.py", "def value(held):\n    print('stuck', flush=True)\n    while True: pass\n"
    )
    site.configure(ADS + 'wayne = { valuation = "custom", factory = "stuck:value" }')
    daemon = site.serve()
    site.client().publish("allocator/ads/arrivals", {"id": 1, "offers": {"wayne": 1}})
    daemon.wait_for_output("stuck")
    assert daemon.stop() == 1
    assert "shutdown took too long" in daemon.output
