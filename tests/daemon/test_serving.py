"""The daemon's ordinary work, on real brokers."""

import importlib.metadata
import json
import signal
import stat
import subprocess
from itertools import chain

import paho.mqtt.client as paho
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tests.support import workload
from tests.support.processes import ALLOCATOR, descendants, is_listening, is_running, need, wait_for
from tests.support.site import ADS, arrivals

EXAMPLE = {
    "id": "r1",
    "offers": {"acme": 0.7, "initech": {"sports": 0.8, "news": 0.3}},
    "meta": {"any": "json"},
}


def test_decisions_duplicates_rejections_and_the_certificate(any_site):
    daemon, client = any_site.serve(), any_site.client()
    client.status(b"online")
    assert client.certificate(lambda c: True)["ratio"] == 1
    decision = client.ask(EXAMPLE)
    assert decision == {
        "id": "r1",
        "pool": "ads",
        "epoch": 1,
        "seq": 1,
        "user": "initech",
        "gain": pytest.approx(1.9),
        "runner_up": "acme",
        "runner_up_gain": 0.7,
        "discriminant": pytest.approx(1.9 / 0.7),
        "meta": {"any": "json"},
    }
    assert client.ask(EXAMPLE) == decision
    assert client.ask({**EXAMPLE, "meta": 2}, "rejections")["reason"] == "conflict"
    bad = {"id": "r9", "offers": {"acne": 1}, "padding": "é" * 300}
    assert client.ask(bad, "rejections") == {
        "pool": "ads",
        "id": "r9",
        "reason": "unknown_user",
        "message": "no user 'acne' in pool 'ads'; did you mean 'acme'?",
        "payload": json.dumps(bad)[:256],
    }
    assert client.ask({"id": 2, "offers": {}})["user"] is None
    certificate = client.certificate(lambda c: c["arrivals"] == 2)
    assert certificate["binding"] == {"user": "initech", "id": "r1"}
    assert any_site.client().heard("certificate")[0]["arrivals"] == 2
    assert daemon.json("/api/pools/ads/certificate")["welfare"] == certificate["welfare"]
    assert daemon.json("/api/pools")["pools"]["ads"]["arrivals"] == 2
    assert daemon.json("/api/pools/ads/decisions?id=r1") == decision
    missing = [
        "/api/pools/ads/decisions?id=r9",
        "/api/pools/adz/certificate",
        "/api/pools/ads/decisions",
    ]
    assert [daemon.get(route)[0] for route in missing] == [404, 404, 400]
    outcomes = {"assigned": 1, "unassigned": 1, "duplicate": 1, "rejected": 2}
    assert {name: daemon.metric("arrivals_total", outcome=name) for name in outcomes} == outcomes
    assert daemon.metric("decision_duration_seconds_count") == 2
    assert daemon.metric("broker_connected") == 1


def test_a_batch_gets_one_array_and_a_bad_arrival_stops_no_other(any_site):
    any_site.serve()
    client, good = any_site.client(), arrivals(4)
    answer = client.ask([good[0], {"id": "bad", "offers": {"acme": -1}}, good[1], good[0], 7])
    assert [decision["seq"] for decision in answer] == [1, 2, 1]
    assert [r["reason"] for r in client.heard("rejections", 2)] == ["invalid_offer", "malformed"]
    lines = "\ufeff" + "\r\n".join(map(json.dumps, good[1:]))
    assert [decision["seq"] for decision in client.ask(lines.encode())] == [2, 3, 4]


def test_a_backlog_of_plain_arrivals_is_answered_message_by_message(site):
    site.use_mosquitto().configure(workload.pool(1000))
    daemon, client, lines = site.serve(), site.client(), list(workload.lines(1500))
    assert daemon.stop() == 0
    batches = [b"[%s]" % b",".join(lines[at : at + 150]) for at in range(300, 1500, 150)]
    client.publish_all("allocator/ads/arrivals", [*lines[:300], b"[]", *batches, lines[700]])
    daemon.restart()
    answers = client.heard("decisions", 310)
    assert [len(answer) for answer in answers[300:309]] == [0, *[150] * 8]
    decisions = [*answers[:300], *chain.from_iterable(answers[300:309])]
    assert decisions == [json.loads(line) for line in site.exported_decisions()]
    assert answers[309] == decisions[700]
    assert daemon.metric("decision_duration_seconds_count") == 1500
    daemon.kill()
    daemon.restart()
    assert daemon.json("/api/pools/ads/decisions?id=r1234") == decisions[1234]


def test_bad_messages_are_rejected_and_change_nothing(any_site):
    daemon, client = any_site.serve(), any_site.client()
    client.ask(EXAMPLE)
    payloads = {
        b"": "malformed",
        b"\xff\xfe\x00": "malformed",
        b'{"id": "x", "offers": {"acme": NaN}}': "invalid_offer",
        b'{"id": "x\\n\\u001b[2J", "offers": {"acme": true}}': "invalid_offer",
        b"[" * 100_000: "too_large",
        b" " * (2**20 + 1): "too_large",
    }
    assert {each: client.ask(each, "rejections")["reason"] for each in payloads} == payloads
    assert client.command("c", "new_epoch", "rejections")["reason"] == "control_disabled"
    client.ask([{"id": "x"}] * 500, "rejections")
    client.heard("rejections", 507)
    assert client.ask(arrivals(1, 2)[0])["seq"] == 2
    assert daemon.metric("rejections_total", reason="malformed") == 502
    assert daemon.output.count("rejected") < 25
    assert "\x1b" not in daemon.output


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_restart_keeps_state_and_what_came_meanwhile(site, number):
    daemon, client = site.use_mosquitto().serve(), site.client()
    stream = arrivals(60)
    client.publish_all("allocator/ads/arrivals", stream[:30])
    client.heard("decisions", 30)
    assert daemon.stop(number) == 0
    client.status(b"offline")
    client.publish_all("allocator/ads/arrivals", stream[30:])
    daemon.restart()
    client.status(b"online")
    client.heard("decisions", 60)
    assert client.raw("allocator/ads/decisions") == site.exported_decisions()
    assert client.ask(stream[0]) == client.heard("decisions")[0]
    daemon.kill()
    client.status(b"offline")


@pytest.mark.parametrize(("protocol", "mark"), [("auto", "p5"), ("5", "p5"), ("3.1.1", "p2")])
def test_both_protocols_keep_a_session(site, protocol, mark):
    site.use_mosquitto().configure(mqtt=f'protocol = "{protocol}"')
    site.serve().kill()
    client = site.client()
    client.publish("allocator/ads/arrivals", EXAMPLE)
    site.serve()
    assert client.heard("decisions")[0]["id"] == "r1"
    assert f"as allocator-ads-in ({mark}, c0" in site.broker.output


def test_pools_are_separate_and_may_route_by_user(any_site):
    any_site.configure(
        ADS + '[pools.jobs]\nroute_by_user = true\ndefault = { valuation = "linear" }'
    )
    any_site.serve()
    client = any_site.client()
    assert client.ask(EXAMPLE)["seq"] == 1
    user, level = "a/b +#é.", "a%2Fb%20%2B%23%C3%A9."
    decision = client.ask({"id": "r1", "offers": {user: 1}}, f"decisions/{level}", "jobs")
    assert (decision["seq"], decision["user"]) == (1, user)
    batch = [{"id": n, "offers": offers} for n, offers in enumerate([{"x": 1}, {}, {"x": 1}])]
    assert [each["id"] for each in client.ask(batch, "decisions/x", "jobs")] == ["0", "2"]
    assert client.heard("decisions", pool="jobs")[0][0]["user"] is None
    assert len(any_site.exported_decisions()) == 5


def test_response_topics(site):
    site.use_mosquitto().configure(mqtt='control = true\nresponse_prefix = "replies"')
    daemon, client = site.serve(), site.client(["#"], paho.MQTTv5)

    def request(payload, reply_to, on="arrivals"):
        properties = Properties(PacketTypes.PUBLISH)
        properties.ResponseTopic, properties.CorrelationData = reply_to, b"\x00token"
        client.publish(f"allocator/ads/{on}", payload, properties=properties)

    for number, topic in enumerate(
        ["elsewhere", "replies-not/x", "replies/#", "allocator/ads/control"]
    ):
        request({"id": number, "offers": {}}, topic)
    request(EXAMPLE, "replies/me")
    request({"id": "bad"}, "replies/me")
    request({"id": "c", "command": "new_epoch"}, "replies/me", on="control")
    wait_for(lambda: len(client.raw("replies/me")) == 3)
    replies = [message for message in client.messages if not message.topic.startswith("allocator/")]
    assert [json.loads(reply.payload)["id"] for reply in replies] == ["r1", "bad", "c"]
    assert {reply.properties.CorrelationData for reply in replies} == {b"\x00token"}
    assert len(client.raw("allocator/ads/decisions")) == 5
    assert daemon.metric("dropped_responses_total") == 4


def test_a_retained_message_gets_its_answer_again_and_a_new_one_is_not_applied(any_site):
    any_site.configure(mqtt="control = true")
    daemon, client = any_site.serve(), any_site.client()
    client.publish("allocator/ads/control", {"id": "c", "command": "new_epoch"}, retain=True)
    client.heard("changes")
    client.publish("allocator/ads/arrivals", EXAMPLE, retain=True)
    client.heard("decisions")
    assert daemon.stop() == 0
    daemon.restart()
    wait_for(lambda: daemon.metric("arrivals_total", outcome="duplicate"), lambda: daemon.output)
    assert daemon.metric("arrivals_total", outcome="rejected") == 0
    assert daemon.stop() == 0
    if any_site.broker:
        # This one reaches the daemon only as the broker's retained copy.
        client.publish("allocator/ads/arrivals", arrivals(1, 2)[0], qos=0, retain=True)
    daemon.restart()
    wait_for(lambda: daemon.metric("rejections_total", reason="retained") == bool(any_site.broker))
    certificate = daemon.json("/api/pools/ads/certificate")
    assert (certificate["epoch"], certificate["arrivals"]) == (2, 1)


def test_an_answer_too_large_for_the_broker_comes_in_parts(site):
    site.use_mosquitto("max_packet_size 20000\n").serve()
    client = site.client(["allocator/ads/decisions"])
    client.publish("allocator/ads/arrivals", [{"id": n, "offers": {}} for n in range(500)])
    wait_for(lambda: sum(map(len, client.heard("decisions"))) == 500)
    assert [each["seq"] for part in client.heard("decisions") for each in part] == [*range(1, 501)]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_process_is_left_behind(site, number):
    daemon = site.serve()
    site.client().ask(EXAMPLE)
    wait_for(lambda: daemon.metric("last_audit_timestamp_seconds"))
    children = descendants(daemon.popen.pid)
    assert len(children) == 3
    daemon.stop(number)
    wait_for(lambda: not any(map(is_running, children)), "the children's end")
    assert not is_listening(site.port)
    for path in [site.path / "state", *(site.path / "state").rglob("*")]:
        assert not stat.S_IMODE(path.stat().st_mode) & 0o077, path


@pytest.mark.parametrize("victim", ["nats-server", "guard.py"])
def test_the_embedded_broker_is_supervised(site, victim):
    daemon = site.serve()
    children = descendants(daemon.popen.pid)
    guard = next(pid for pid, command in children.items() if "guard.py" in command)
    (server,) = descendants(guard)
    subprocess.run(["kill", "-9", str(guard if victim == "guard.py" else server)], check=True)
    daemon.wait_for_output("starting it again")
    wait_for(lambda: not is_running(server) and daemon.metric("reconnects_total"))
    daemon.wait_until_ready()
    assert site.client().ask(EXAMPLE)["seq"] == 1


def test_a_port_in_use_is_explained(site):
    site.use_mosquitto().url = None
    site.configure()
    assert "port is in use" in site.run("serve", site.config, status=1).err
    taken = f"127.0.0.1:{site.port}"
    assert "already in use" in site.run("serve", site.config, "--http", taken, status=1).err


def test_an_outside_broker_without_mqtt_5_is_met_in_3_1_1(site):
    site.serve()
    other = site.write(
        "other.toml", site.config.read_text().replace("[mqtt]", '[mqtt]\nprefix = "b"')
    )
    command = ["--broker", f"mqtt://127.0.0.1:{site.port}", "--http", "127.0.0.1:0", "--state", "b"]
    site.config, first = other, site.config
    site.serve(*command, ready=False).wait_for_output("ready")
    assert "1 decided" in site.run("send", other, site.write("log.jsonl", [EXAMPLE])).out
    assert site.run("export", first, "--decisions").out == ""


@pytest.mark.system
def test_send_repeats_until_the_daemon_answers(site):
    site.use_mosquitto()
    stream = [*arrivals(50), *arrivals(1), {"id": "bad", "offers": {"nobody": 1}}]
    sender = site.spawn(
        [ALLOCATOR, "send", site.config, site.write("log.jsonl", stream), "--batch", "7"]
    )
    sender.wait_for_output("is the daemon running?")
    site.serve()
    assert sender.wait() == 1
    assert "50 decided, 1 repeated" in sender.output
    assert "'bad' was rejected: unknown_user" in sender.output
    assert len(site.exported_decisions()) == 50


def test_send_does_not_wait_for_what_is_too_large_to_be_answered(site):
    site.configure(ADS + "[limits]\nmessage_bytes = 30")
    site.serve()
    log = site.write("log.csv", "id,acme\nlong-enough,1\n")
    assert "was not sent" in site.run("send", site.config, log, status=1).err


def test_send_can_give_up(site):
    log = site.use_mosquitto().write("log.jsonl", arrivals(3))
    assert (
        "3 id(s) got no answer" in site.run("send", site.config, log, "--timeout", 1, status=1).err
    )


def test_metrics_are_clean_and_labels_by_user_are_capped(site):
    site.configure(http="user_metrics = 2")
    daemon = site.serve(env={"ALLOCATOR_LOG_FORMAT": "json"})
    site.client().ask(arrivals(50))
    text = daemon.get("/metrics")[1]
    checked = subprocess.run(
        [need("promtool"), "check", "metrics"], input=text, capture_output=True, text=True
    )
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    assert text.count("allocator_user_welfare{") == 2
    for name in [
        "certified_ratio",
        "ratio_bound",
        "welfare",
        "optimum_upper_bound",
        "epoch",
        "build_info",
    ]:
        assert daemon.metric(name) > 0
    assert "ready" in [json.loads(line)["message"] for line in daemon.output.splitlines()]


def test_the_client_of_an_earlier_version_is_accepted_with_a_notice(site):
    site.configure(mqtt='client = "mqttium"')
    notice, daemon = 'mqtt.client = "mqttium" has no effect', site.serve()
    sent = site.run("send", site.config, site.write("log.jsonl", arrivals(3)))
    assert sent.out.startswith("3 decided")
    outputs = daemon.output, sent.err, site.run("check", site.config).err
    assert [output.count(notice) for output in outputs] == [1, 1, 1]
    assert "fast" in importlib.metadata.metadata("allocator").get_all("Provides-Extra")
