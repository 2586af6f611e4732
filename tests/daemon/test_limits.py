"""No client, however silent, slow or greedy, stops the daemon or starves its probes."""

import concurrent.futures
import json
import re
import resource
import sys
import time
from pathlib import Path

import pytest

from tests.support.processes import wait_for
from tests.support.site import arrivals
from tests.support.sockets import answer, connect, head, is_closed, send_what_fits

pytestmark = [
    pytest.mark.system,
    pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc and TCP_INFO"),
]

POOL = "/api/pools/ads"
LINEAR = '[pools.ads]\ndefault = { valuation = "linear" }\n'
IMPATIENT = {"ALLOCATOR_HTTP_CLIENT_TIMEOUT_SECONDS": "3"}
BEARER = {"Authorization": "Bearer s3cret"}


def offer(id, meta=None):
    return {"id": id, "offers": {"a": 1}, "meta": meta}


def limit_memory(daemon, more_mb):
    """From now on, the daemon gets a MemoryError if it grows by more than this."""
    status = Path(f"/proc/{daemon.popen.pid}/status").read_text()
    most = (int(re.search(r"VmData:\s*(\d+)", status)[1]) << 10) + (more_mb << 20)
    resource.prlimit(daemon.popen.pid, resource.RLIMIT_DATA, (most, most))


def probes(daemon):
    return [daemon.get(f"/-/{probe}")[0] for probe in ("healthy", "ready")]


def limited(daemon, limit):
    return daemon.metric("http_limited_total", limit=limit)


@pytest.mark.parametrize(("files", "silent"), [(1024, 1084), (200, 1500)])
def test_more_silent_connections_than_descriptors(site, files, silent):
    site.use_mosquitto().configure(LINEAR, http='arrivals = true\ntoken = "s3cret"')
    daemon = site.serve(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (files,) * 2))
    customer = connect(site, head(POOL, **BEARER))
    assert answer(customer)[0] == 200
    crowd = [connect(site) for _ in range(silent)]
    assert probes(daemon) == [200, 200]
    customer.sendall(head(POOL, **BEARER))
    assert answer(customer)[0] == 200
    for number in range(8):  # Enough for a snapshot to be due.
        assert daemon.post(f"{POOL}/arrivals", offer(number, "x" * 900_000), **BEARER)[0] == 200
    wait_for(lambda: all(map(is_closed, crowd)), "every silent connection's end")
    metrics = daemon.get("/metrics", BEARER)[1]
    closed = re.findall(r'limited_total{limit="(?:connections|send_time)"} (\d+)', metrics)
    assert (sum(map(int, closed)), "0" in closed) == (silent, False)
    assert daemon.stop() == 0
    assert len(daemon.output.splitlines()) < 60
    assert not re.search("Traceback|no new snapshot|cannot accept", daemon.output)


def test_a_snapshot_that_fails_is_a_warning(site):
    site.use_mosquitto().configure(LINEAR, http="arrivals = true")
    daemon = site.serve()
    (obstacle := site.path / "state/ads.draft").mkdir()
    for number in range(8):
        assert daemon.post(f"{POOL}/arrivals", offer(number, "x" * 900_000))[0] == 200
    wait_for(lambda: daemon.metric("snapshot_failures_total"), lambda: daemon.output)
    assert daemon.post(f"{POOL}/arrivals", offer("next"))[1]["seq"] == 9
    obstacle.rmdir()
    before = (snapshot := site.path / "state/ads.snapshot").read_bytes()
    wait_for(lambda: snapshot.read_bytes() != before, "another try")
    daemon.post(f"{POOL}/arrivals", offer("last"))
    obstacle.mkdir()
    assert daemon.stop() == 0
    assert daemon.restart().post(f"{POOL}/arrivals", offer("next"))[1]["seq"] == 9


@pytest.fixture
def with_large_pages(site):
    site.use_mosquitto().configure(LINEAR, http="arrivals = true")
    daemon = site.serve(env=IMPATIENT)
    for start in range(0, 1000, 100):
        daemon.post(f"{POOL}/arrivals", [offer(n, "x" * 5000) for n in range(start, start + 100)])
    return daemon


def test_clients_that_stop_reading_are_dropped_and_hold_little(site, with_large_pages):
    daemon, page = with_large_pages, head(f"{POOL}/decisions?after=0&limit=1000")
    before = daemon.peak_memory_mb()
    limit_memory(daemon, 250)
    crowd = [connect(site, page * 40, receive_bytes=4096) for _ in range(100)]
    assert daemon.json(f"{POOL}/decisions?after=0")["decisions"][0]["seq"] == 1
    assert probes(daemon) == [200, 200]
    wait_for(lambda: all(map(is_closed, crowd)), "the end of every stalled connection", 120)
    assert daemon.peak_memory_mb() - before < 150
    assert limited(daemon, "read_time") == 100
    wait_for(lambda: daemon.metric("http_held_bytes", direction="out") == 0)
    assert len(daemon.json(f"{POOL}/decisions?after=0&limit=1000")["decisions"]) > 800
    assert "Traceback" not in daemon.output


def test_large_answers_that_cannot_shrink_are_refused_past_their_budget(site):
    site.configure(LINEAR, mqtt="enabled = false")
    daemon = site.serve(env={"ALLOCATOR_HTTP_CLIENT_TIMEOUT_SECONDS": "200"})
    daemon.post(f"{POOL}/arrivals", offer("a", "x" * 990_000))
    crowd = [connect(site, head(f"{POOL}/decisions?id=a"), receive_bytes=4096) for _ in range(100)]
    statuses = [connection.recv(12)[-3:] for connection in crowd]
    assert (statuses.count(b"200"), statuses.count(b"503")) == (68, 32)  # 68 fill the 64 MiB.
    assert (limited(daemon, "bytes"), probes(daemon)) == (32, [200, 200])


def test_an_idle_connection_does_not_keep_its_last_answer(site, with_large_pages):
    daemon, page = with_large_pages, head(f"{POOL}/decisions?after=0&limit=1000")
    before = daemon.peak_memory_mb()
    for _ in range(60):
        assert len(answer(connect(site, page))[1]["decisions"]) > 800
    assert daemon.peak_memory_mb() - before < 80


def test_a_reader_that_is_slow_but_steady_gets_its_whole_page(site):
    site.use_mosquitto().configure(LINEAR, http="arrivals = true")
    daemon = site.serve()
    daemon.post(f"{POOL}/arrivals", [offer(n, "x" * 9000) for n in range(100)])
    daemon.post(f"{POOL}/arrivals", [offer(n, "x" * 9000) for n in range(100, 200)])
    page = head(f"{POOL}/decisions?after=0&limit=200", Connection="close")
    reader, received = connect(site, page, receive_bytes=32_768), b""
    while chunk := reader.recv(16_384):
        received += chunk
        time.sleep(len(chunk) / 150_000)  # Twelve seconds in all, which is over the timeout.
    assert json.loads(received.partition(b"\r\n\r\n")[2])["next"] == 200


def test_endless_heads_and_bodies_hold_little_and_end(site):
    site.use_mosquitto().configure(LINEAR, http="arrivals = true")
    daemon = site.serve(env=IMPATIENT)
    before = daemon.peak_memory_mb()
    limit_memory(daemon, 350)
    headers = b"GET / HTTP/1.1\r\n" + b"".join(
        b"X%d: %s\r\n" % (n, b"x" * 8000) for n in range(120)
    )
    body = head(f"{POOL}/arrivals", 1_000_000) + b" " * 999_999
    chunked = head("/", Transfer_Encoding="chunked") + b"0\r\n" + headers.partition(b"\n")[2]
    crowd = [(connect(site), data) for data in [headers, body, chunked] * 300]
    for connection, data in crowd:
        send_what_fits(connection, data)
    assert daemon.post(f"{POOL}/arrivals", offer("a"))[1]["seq"] == 1
    assert probes(daemon) == [200, 200]
    wait_for(lambda: limited(daemon, "send_time") + limited(daemon, "serve_time") >= 900)
    wait_for(lambda: daemon.metric("http_held_bytes", direction="in") == 0)
    assert daemon.peak_memory_mb() - before < 64 + 0.2 * len(crowd)  # They have sent 900 MB.
    assert "Traceback" not in daemon.output


def test_requests_that_are_sent_ahead_are_all_answered(site):
    site.use_mosquitto().configure(LINEAR, http="arrivals = true")
    site.serve()
    bodies = [json.dumps(offer(n, "x" * (37 * n * n % 70_000))).encode() for n in range(100)]
    connection = connect(site)
    with concurrent.futures.ThreadPoolExecutor(1) as thread, connection.makefile("rb") as lines:
        thread.submit(
            connection.sendall, b"".join(head(f"{POOL}/arrivals", len(x)) + x for x in bodies)
        )
        decisions = (json.loads(line) for line in lines if line.startswith(b"{"))
        assert [next(decisions)["id"] for _ in bodies] == [str(n) for n in range(100)]


def test_polls_leave_room_for_posts_and_those_for_scrapes_and_probes(site):
    site.configure(LINEAR, mqtt="enabled = false", http="max_connections = 64")
    daemon = site.serve(env={"ALLOCATOR_HTTP_CLIENT_TIMEOUT_SECONDS": "200"})

    def busy(count):
        wait_for(lambda: daemon.metric("http_connections", state="busy") == count + 1)

    poll = head(f"{POOL}/decisions?user=b&timeout=200")
    polls = [connect(site, poll) for _ in range(48)]
    busy(48)
    assert answer(connect(site, poll))[0] == 503
    assert daemon.post(f"{POOL}/arrivals", offer("a"))[0] == 200
    for _ in range(8):
        connect(site, head(f"{POOL}/arrivals", 100))
    busy(56)
    status, _, headers = daemon.request(f"{POOL}/arrivals", b"{}")
    assert (status, headers["Retry-After"], limited(daemon, "requests")) == (503, "1", 2)
    for _ in range(200):
        connect(site)
    assert probes(daemon) == [200, 200]
    for each in polls:
        each.close()
    busy(8)


def test_posts_are_slowed_and_not_refused_while_the_broker_catches_up(site):
    site.configure(http="arrivals = true")
    daemon = site.serve()
    status, rejections = daemon.post(f"{POOL}/arrivals", [{"id": n} for n in range(9000)])
    assert (status, len(rejections)) == (200, 9000)

    def post(batch):
        return daemon.post(f"{POOL}/arrivals", batch)[0]

    with concurrent.futures.ThreadPoolExecutor(32) as threads:
        assert set(threads.map(post, arrivals(3000))) == {200}


def test_many_large_posts_at_once_all_get_their_turn(site):
    site.use_mosquitto().configure(LINEAR, http="arrivals = true")
    daemon = site.serve()

    def post(number):
        return daemon.post(f"{POOL}/arrivals", json.dumps(offer(number)).encode().ljust(10**6))[0]

    with concurrent.futures.ThreadPoolExecutor(150) as threads:
        assert set(threads.map(post, range(300))) == {200}
    assert daemon.metric("http_held_bytes", direction="in") == 0
