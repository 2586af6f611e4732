"""What a request must be to be served: its body's encoding, its host and its token."""

import gzip
import json
import signal
import zlib

import pytest

from tests.support.processes import wait_for
from tests.support.site import ADS, arrivals
from tests.support.sockets import answer, connect, head

POST = "/api/pools/ads/arrivals"


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def test_a_packed_body_counts_only_if_it_is_whole(site):
    site.use_mosquitto().configure(http='arrivals = true\ntoken = "t"')
    daemon = site.serve()
    lines = b"".join(json.dumps(each).encode() + b"\n" for each in arrivals(200))
    packed, zipped = gzip.compress(lines), zlib.compress(lines)

    def post(encoding, body, token="t"):
        return daemon.post(POST, body, **{"Content-Encoding": encoding}, **bearer(token))

    for whole, encoding in (packed, "gzip"), (zipped, "deflate"), (zipped[2:-4], "deflate"):
        for cut in whole[: len(whole) // 2], whole[:-1], whole + b"junk", b"junk" * 9, b"":
            assert post(encoding, cut)[0] == 400
    assert post("gzip", packed[:-5] + bytes([packed[-5] ^ 1]) + packed[-4:])[0] == 400
    assert post("br", lines)[0] == 400
    assert {post("gzip", b"junk" * 9, "wrong")[0] for _ in range(50)} == {401}
    assert json.loads(daemon.get("/api/pools/ads", bearer("t"))[1])["arrivals"] == 0
    assert post("gzip", gzip.compress(b" " * 10**8))[0] == 413
    for encoding, body in [
        ("GZIP", packed),
        ("gzip", gzip.compress(lines[:999]) + gzip.compress(lines[999:])),
        ("deflate", zipped),
        ("deflate", zipped[2:-4]),
        ("identity", lines),
    ]:
        assert [each["seq"] for each in post(encoding, body)[1]] == [*range(1, 201)]
    for _ in range(30):
        assert connect(site, b"GET / HTTP/1.1\r\nsecret\r\n\r\n").recv(12).endswith(b"400")
    assert "a POST was refused: the body is cut off" in daemon.output
    assert len(daemon.output.splitlines()) < 50
    assert [word for word in ("Traceback", "secret") if word in daemon.output] == []


def test_a_body_may_come_in_chunks_or_after_leave_to_send_it(site):
    site.configure(mqtt="enabled = false")
    daemon, body = site.serve(), json.dumps(arrivals(1)[0]).encode()
    asking = connect(site, head(POST, len(body), Expect="100-continue"))
    assert asking.recv(99) == b"HTTP/1.1 100 Continue\r\n\r\n"
    asking.sendall(body)
    assert answer(asking)[1]["seq"] == 1
    chunked = head(POST, Transfer_Encoding="chunked").replace(b"GET", b"POST")
    asking.sendall(b"%s%x\r\n%s\r\n0\r\n\r\n" % (chunked, len(body), body))
    assert answer(asking)[1]["seq"] == 1
    body = json.dumps(arrivals(1, 2)[0]).encode()
    connect(site, b"%s%x\r\n%s\r\n" % (chunked, len(body), body)).close()
    assert daemon.post(POST, arrivals(1, 3)[0])[1]["seq"] == 2


def test_only_listed_names_and_addresses_are_answered(site):
    def statuses(host, *routes):
        return {daemon.get(route, {"Host": host})[0] for route in routes}

    daemon, routes = (
        site.use_mosquitto().serve(),
        ("/", "/metrics", "/api/pools/ads/decisions?after=0"),
    )
    assert statuses("rebound.example", *routes) == {200}
    assert daemon.stop() == 0
    site.configure(http='arrivals = true\nhosts = ["localhost", "Ads.Example:443"]')
    daemon.restart()
    for host in "localhost", "LOCALHOST:1", "ads.example.", "10.0.0.7:8464", "[::1]:8464":
        assert statuses(host, *routes) == {200}, host
    for host in "rebound.example", "localhost.example", "127.0.0.1.example", "x@localhost", "":
        assert statuses(host, *routes) == {403}, host
        assert statuses(host, "/-/healthy", "/-/ready") == {200}
    for host, status in ("ads.example", 200), ("rebound.example", 403):
        assert daemon.post(POST, arrivals(1)[0], Host=host, Origin=f"http://{host}")[0] == status


@pytest.mark.parametrize("example", [None, "ads", "dispatch", "reviewers"])
def test_init_lists_the_hosts(site, example):
    site.run("init", "new", *(["--example", example] if example else []))
    assert '\nhosts = ["localhost"]' in (site.path / "new/allocator.toml").read_text()


@pytest.mark.parametrize(
    "line", ['hosts = ["http://a"]', 'hosts = ["*.a"]', 'url = "a:1"', 'url = "http://u:p@a"']
)
def test_a_bad_name_is_refused_with_its_key(site, line):
    site.configure(http=line)
    assert f"http.{line.split()[0]}" in site.run("check", site.config, status=2).err


@pytest.mark.system
def test_a_token_is_revoked_at_once_whatever_else_is_wrong(site):
    files = 'token_file = "token"\ncontrol_token_file = "control"'
    site.use_mosquitto().configure(ADS, http=f"arrivals = true\ncontrol = true\n{files}")
    site.write("token", "t0"), site.write("control", "c0")
    daemon = site.serve()

    def rotate(old, new):
        site.write("token", new)
        daemon.send(signal.SIGHUP)
        wait_for(lambda: daemon.get("/api/pools", bearer(new))[0] == 200, lambda: daemon.output)
        assert daemon.get("/api/pools", bearer(old))[0] == 401

    def control(token):
        return daemon.post("/api/pools/ads/control", b"{}", **bearer(token))[0]

    site.broker.kill()
    large = ({**each, "meta": "x" * 900_000} for each in arrivals(99))
    wait_for(lambda: daemon.post(POST, next(large), **bearer("t0"))[0] == 503)
    rotate("t0", "t1")
    rotate("t1", "t2")
    (site.path / "control").unlink()
    rotate("t2", "t3")
    daemon.wait_for_output("http.control_token_file was not read, so its old token stays valid")
    site.config.write_text("not TOML")
    site.write("control", "same")
    rotate("t3", "same")
    assert (control("c0"), control("same")) == (401, 401)
    site.write("control", "c1")
    rotate("same", "t4")
    assert control("c1") != 401
    assert "t4" not in daemon.output


@pytest.mark.system
def test_a_poll_ends_with_its_token(site):
    site.configure(mqtt="enabled = false", http='token_file = "token"')
    site.write("token", "old")
    daemon = site.serve()
    poll = connect(site, head("/api/pools/ads/decisions?after=0&timeout=200", **bearer("old")))
    wait_for(lambda: 'state="busy"} 2' in daemon.get("/metrics", bearer("old"))[1])
    site.write("token", "new")
    daemon.send(signal.SIGHUP)
    wait_for(lambda: daemon.post(POST, arrivals(1)[0], **bearer("new"))[0] == 200)
    assert answer(poll)[0] == 503
