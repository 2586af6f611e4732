"""More than the daemon can take at once."""

import json
import resource
import socket
import struct
import threading

import pytest

from tests.support.processes import wait_for
from tests.support.site import ADS

pytestmark = pytest.mark.system

QUIET = '\n[pools.quiet]\ndefault = { valuation = "linear" }\n[limits]\nremembered_ids = 1000\n'


def flood(port, count, padding):
    """Raw QoS 1 or 0 packets, since paho would take a minute. Returns once all were read."""

    def publish(qos):
        with socket.create_connection(("127.0.0.1", port)) as out:
            out.sendall(b"\x10\x11\x00\x04MQTT\x04\x02\x00\x00\x00\x05flood")
            reader = threading.Thread(
                target=lambda: out.makefile("rb").read(4 + 4 * qos * count + 2)
            )
            reader.start()
            for number in range(count):
                payload = json.dumps({"id": number, "offers": {"acme": 1}, "padding": padding})
                packet_id = struct.pack(">H", number % 65_535 + 1) * qos
                body = b"\x00\x16allocator/ads/arrivals" + packet_id + payload.encode()
                out.sendall(
                    bytes([0x30 | qos << 1, len(body) % 128 | 128, len(body) // 128]) + body
                )
            out.sendall(b"\xc0\x00")
            reader.join()

    return publish


def decided(daemon):
    return daemon.metric("arrivals_total", pool="ads", outcome="assigned")


def test_200_000_waiting_messages_take_no_memory_and_starve_no_other_pool(site):
    # Hardly a limit on messages in flight, so only the daemon's own reading holds the broker back.
    site.use_mosquitto("max_queued_messages 0\nmax_inflight_messages 60000\n")
    site.configure(ADS + QUIET, mqtt='protocol = "3.1.1"\nkeepalive_seconds = 2')
    daemon = site.serve()
    idle_mb = daemon.peak_memory_mb()
    assert daemon.stop() == 0
    flood(site.port, 200_000, "x" * 500)(qos=1)
    daemon.start()
    client = site.client(["allocator/quiet/decisions"])
    wait_for(lambda: decided(daemon))
    assert client.ask({"id": 1, "offers": {"a": 1}}, pool="quiet")["seq"] == 1
    assert decided(daemon) < 200_000
    wait_for(lambda: daemon.get("/-/healthy")[0] == 200 and decided(daemon) == 200_000, seconds=160)
    assert daemon.peak_memory_mb() < idle_mb + 40
    assert daemon.metric("reconnects_total", pool="ads") == 0


def test_each_limit_refuses_under_a_cap_on_memory_and_time(site):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (700 << 20, 700 << 20))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    site.use_mosquitto().configure('[pools.ads]\ndefault = { valuation = "log" }')
    site.serve(preexec_fn=cap)
    client = site.client(["allocator/ads/rejections", "allocator/ads/decisions"])
    crowds = [{f"{half}{n:x}": 1 for n in range(50_001)} for half in "uv"]
    assert client.ask({"id": "fits", "offers": crowds[0]})["seq"] == 1
    for payload, limit in [
        (b" " * (30 << 20), "message_bytes"),
        (b"[" + b"1," * 400_000 + b"1]", "batch_arrivals"),
        (b'{"id": 1, "meta": ' + b"[" * 900_000, "nesting"),
        ({"id": "x" * 900_000, "offers": {}}, "name_bytes"),
        ({"id": "a", "offers": {"x" * 900_000: 1}}, "name_bytes"),
        ({"id": "a", "offers": crowds[1]}, "users"),
        ({"id": "a", "offers": {"u0": 1e101}}, "offer"),
    ]:
        assert f"limits.{limit}" in client.ask(payload, "rejections")["message"]
    # Just under the limit as sent, and over it as the journal writes it.
    assert client.ask(b'{"id":2,"offers":{},"meta":"%s"}' % (b"x" * (2**20 - 30)))["seq"] == 2
    assert len(site.exported_decisions()) == 2


def test_a_flood_at_qos_0_is_pushed_back_to_the_broker(site):
    site.use_mosquitto().configure(ADS + QUIET, mqtt="keepalive_seconds = 2")
    daemon = site.serve()
    idle_mb = daemon.peak_memory_mb()
    flood(site.port, 20_000, "x" * 4000)(qos=0)
    assert daemon.get("/-/healthy")[0] == 200
    wait_for(lambda: decided(daemon) == 20_000, lambda: daemon.output, seconds=160)
    assert daemon.peak_memory_mb() < idle_mb + 40
    assert daemon.metric("reconnects_total", pool="ads") == 0
