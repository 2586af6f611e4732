"""Decisions over HTTP, and reading a pool back."""

import asyncio
import concurrent.futures
import contextlib
import json
import socket
import threading
from types import SimpleNamespace
from urllib.parse import quote

import jsonschema
import openapi_spec_validator
import pytest

from adapters.web import status as page
from tests.support.processes import ROOT, wait_for
from tests.support.site import ADS, arrivals

BOTH = "arrivals = true\ncontrol = true"
POOL = "/api/pools/ads"
LINEAR = '[pools.ads]\ndefault = { valuation = "linear" }\n'


def offer(id, **offers):
    return {"id": id, "offers": offers}


def test_a_post_is_answered_as_the_bus_would_and_published_too(site):
    site.use_mosquitto().configure(ADS + "[limits]\nmessage_bytes = 5000", http=BOTH)
    daemon, client = site.serve(), site.client()
    status, decision = daemon.post(f"{POOL}/arrivals", offer("a", acme=2))
    assert (status, decision["user"], decision["seq"]) == (200, "acme", 1)
    assert client.heard("decisions") == [decision]
    assert daemon.post(f"{POOL}/arrivals", offer("a", acme=2)) == (200, decision)
    client.heard("decisions", 2)
    assert client.ask(offer("b", acme=1)) == daemon.post(f"{POOL}/arrivals", offer("b", acme=1))[1]
    for body, status, reason in [
        (offer("a", acme=3), 409, "conflict"),
        (offer("c", nobody=3), 400, "unknown_user"),
        (b"\xff", 400, "malformed"),
        (b"", 400, "malformed"),
        ({**offer("c"), "meta": "x" * 6000}, 413, "too_large"),
    ]:
        answer = daemon.post(f"{POOL}/arrivals", body)
        assert (answer[0], answer[1]["reason"]) == (status, reason)
    status, batch = daemon.post(f"{POOL}/arrivals", [offer("c"), {"id": "d"}, offer("a", acme=2)])
    assert (status, [each.get("seq") or each["reason"] for each in batch]) == (
        200,
        [3, "malformed", 1],
    )
    top_up = {"id": "c1", "command": "adjust", "user": "acme", "add_budget": 5}
    assert daemon.post(f"{POOL}/control", top_up)[1]["effective"] == "now"
    assert daemon.json(f"{POOL}/users/acme")["remaining"] == 102
    assert len(site.exported_decisions()) == 3


def test_posts_are_off_by_default_and_every_error_is_json(site):
    daemon = site.use_mosquitto().serve()
    for route in "arrivals", "control":
        status, body = daemon.post(f"{POOL}/{route}", offer("a"))
        assert (status, f"http.{route} = true" in body["error"]) == (403, True)
    for route, expected in [
        ("/nothing", 404),
        ("/api/pools/adz/users", 404),
        (f"{POOL}/users/nobody", 404),
        (f"{POOL}/arrivals", 405),
        (f"{POOL}/decisions", 400),
        (f"{POOL}/decisions?after=-1", 400),
        (f"{POOL}/decisions?after=1&limit=0", 400),
        (f"{POOL}/users?after=nobody", 400),
    ]:
        status, body = daemon.get(route)
        assert (status, list(json.loads(body))) == (expected, ["error"]), route


def test_tokens_and_other_origins(site):
    site.use_mosquitto().configure(http=BOTH)
    command = {"id": "c", "command": "new_epoch"}
    daemon = site.serve()
    for origin, status in ("http://example.org", 403), ("null", 403), (daemon.url, 200):
        assert daemon.post(f"{POOL}/arrivals", offer("a"), Origin=origin)[0] == status
    rebound = {"Origin": "http://example.org", "Host": "example.org"}
    assert daemon.post(f"{POOL}/arrivals", offer("a"), **rebound)[0] == 403
    assert daemon.stop() == 0
    daemon = site.serve(env={"ALLOCATOR_HTTP_TOKEN": "one", "ALLOCATOR_HTTP_CONTROL_TOKEN": "two"})
    for token, expected in ("", [401, 401]), ("one", [200, 401]), ("two", [401, 200]):
        calls = ("arrivals", offer("a")), ("control", command)
        bearer = {"Authorization": f"Bearer {token}"}
        assert [daemon.post(f"{POOL}/{x}", body, **bearer)[0] for x, body in calls] == expected


@pytest.mark.parametrize(
    ("http", "missing"),
    [("arrivals = true", "http.token"), ('control = true\ntoken = "one"', "http.control_token")],
)
def test_beyond_loopback_a_post_needs_its_token(site, http, missing):
    site.write("allocator.toml", f'[http]\nlisten = "0.0.0.0:8464"\n{http}\n{ADS}')
    assert missing in site.run("check", site.config, status=2).err


@pytest.mark.system
def test_every_answered_post_survives_kill_9(site):
    site.use_mosquitto().configure(http=BOTH)
    daemon, answered, records = site.serve(), {}, arrivals(1200)

    def post(record):
        def attempt():
            status, body = daemon.post(f"{POOL}/arrivals", record)
            return status == 200 and body

        answered[record["id"]] = wait_for(attempt)

    with concurrent.futures.ThreadPoolExecutor(16) as threads:
        posts = threads.map(post, records)
        for count in 200, 600:
            wait_for(lambda count=count: len(answered) >= count)
            daemon.kill()
            daemon.restart()
        list(posts)
    stored = {each["id"]: each for each in map(json.loads, site.exported_decisions())}
    assert stored == answered
    assert sorted(each["seq"] for each in stored.values()) == [*range(1, 1201)]


def test_slow_and_vanished_clients_hold_nothing_up(site):
    site.use_mosquitto().configure(http=BOTH)
    daemon, client = site.serve(), site.client()

    def begin(id, missing):
        body = json.dumps(offer(id, acme=1)).encode()
        head = f"POST {POOL}/arrivals HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}\r\n\r\n"
        connection = socket.create_connection(("127.0.0.1", site.http_port))
        connection.sendall(head.encode() + body[: len(body) - missing])
        return connection

    with contextlib.ExitStack() as slow:
        for number in range(50):
            slow.enter_context(begin(f"slow{number}", 5))
        with begin("vanished", 0):
            assert client.heard("decisions")[0]["id"] == "vanished"
        assert daemon.post(f"{POOL}/arrivals", offer("next"))[1]["seq"] == 2
    assert daemon.post(f"{POOL}/arrivals", offer("vanished", acme=1))[1]["seq"] == 1
    assert "Traceback" not in daemon.output


def test_a_full_queue_says_when_to_retry(site):
    site.use_mosquitto().configure(LINEAR, http=BOTH)
    daemon = site.serve()
    site.broker.kill()
    statuses, refused = [], threading.Event()

    def post(number):
        if not refused.is_set():
            body = {**offer(number, a=1), "meta": "x" * 900_000}
            status, _, headers = daemon.request(f"{POOL}/arrivals", json.dumps(body).encode())
            statuses.append(status)
            if status == 503 and headers["Retry-After"] == "1":
                refused.set()

    for number in range(200):
        post(number)
    assert refused.is_set()
    site.broker.start()
    wait_for(lambda: daemon.post(f"{POOL}/arrivals", offer("last"))[0] == 200)
    assert len(site.exported_decisions()) == statuses.count(200) + 1


def pages(daemon, route, key, after):
    while True:
        page = daemon.json(route + ("" if after is None else f"&after={quote(str(after))}"))
        yield from page[key]
        if page["next"] in (None, after):
            return
        after = page["next"]


def test_pages_give_every_decision_and_user_once(site):
    site.use_mosquitto().configure(LINEAR + "epoch = { arrivals = 400 }\nwinners = 2")
    daemon, client = site.serve(), site.client()
    records = [offer(n, **{f"u/{n % 230} é": 2, "second": 1}) for n in range(1100)]
    published = [x for at in range(0, 1100, 100) for x in client.ask(records[at : at + 100])]
    route = f"{POOL}/decisions?limit=77"
    assert list(pages(daemon, route, "decisions", 0)) == published
    assert list(pages(daemon, route, "decisions", 799)) == published[799:]
    assert list(pages(daemon, route + "&user=second", "decisions", 0)) == published
    assert list(pages(daemon, route + "&user=u/3%20%C3%A9", "decisions", 0)) == published[3::230]
    users = list(pages(daemon, f"{POOL}/users?limit=100", "users", None))
    assert len({each["user"] for each in users}) == len(users) == 231
    assert sum(each["wins"] for each in users) == 600
    assert daemon.json(f"{POOL}/users/u%2F3%20%C3%A9")["welfare"] == 2


def test_dropped_decisions_give_410(site):
    limits = '[state]\nretention = "1s"\n[limits]\nremembered_ids = 10'
    site.use_mosquitto().configure(LINEAR + "epoch = { arrivals = 20 }\n" + limits)
    daemon, client = site.serve(), site.client()
    for start in range(0, 100, 20):
        client.ask([offer(n, a=1) for n in range(start, start + 20)])
    daemon.wait_for_output("dropped the epochs")

    def first_kept():
        status, body = daemon.get(f"{POOL}/decisions?after=0")
        first = json.loads(body).get("first_kept", 1)
        page = json.loads(daemon.get(f"{POOL}/decisions?after={first - 1}")[1])
        return status == 410 and "decisions" in page and page["decisions"][0]["seq"] == first

    wait_for(first_kept)


def test_the_routes_follow_the_openapi_document(site):
    document = json.loads((ROOT / "docs/openapi.json").read_text())
    openapi_spec_validator.validate(document)
    site.use_mosquitto().configure('[pools.ads]\nshadow = ["balance"]\n' + ADS, http=BOTH)
    daemon, called = site.serve(), set()

    def call(path, status, query="", body=None):
        route = path.format(pool="ads", user="acme") + query
        found, text, _ = daemon.request(route, body and json.dumps(body).encode())
        operation = document["paths"][path]["post" if body else "get"]
        schema = operation["responses"][str(status)]["content"]["application/json"]["schema"]
        assert found == status, text
        jsonschema.validate(json.loads(text), {**schema, "components": document["components"]})
        called.add(path)

    pool = "/api/pools/{pool}"
    call(f"{pool}/arrivals", 200, body=[*arrivals(20), {"id": 1}])
    call(f"{pool}/control", 200, body={"id": "c", "command": "new_epoch"})
    call(f"{pool}/control", 400, body={"id": "d", "command": "old_epoch"})
    call(f"{pool}/arrivals", 200, body=offer("a", acme=1))
    call(f"{pool}/arrivals", 409, body=offer("a", acme=2))
    wait_for(lambda: daemon.json(f"{POOL}/epochs"))
    for query, status in ("?after=3", 200), ("?id=a", 200), ("?id=b", 404), ("?after=x", 400):
        call(f"{pool}/decisions", status, query)
    call(f"{pool}/explain", 200, body={"offers": {"acme": 1, "initech": {"news": 2}}})
    call(f"{pool}/explain", 400, body={"offers": {"acne": 1}})
    call(f"{pool}/explain", 200, "?id=a")
    for path in document["paths"].keys() - called:
        call(path, 200)
    assert len(called) == 14


def test_the_page_opens_on_the_first_configured_pool_whichever_recovered_first(monkeypatch):
    async def name_of(worker, _):
        return worker

    monkeypatch.setattr(page, "_detail", name_of)
    service = SimpleNamespace(
        config=SimpleNamespace(pools=dict.fromkeys(["elsewhere", "ads", "jobs"])),
        workers={"jobs": "jobs", "ads": "ads"},
        placement=SimpleNamespace(owners={}),
        recovered=True,
        connected=True,
    )
    shown = asyncio.run(page.status(service, {}))
    assert (shown["chosen"], shown["detail"]) == ("ads", "ads")
