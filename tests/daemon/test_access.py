"""TLS, WebSockets, logins, tokens, and the shipped Mosquitto configuration."""

import subprocess

import paho.mqtt.client as paho
import pytest
import trustme

from tests.support.processes import ROOT, free_port, need, wait_for
from tests.support.site import ADS, arrivals

SECRET = 'pa$$ "w\\ord"/é@#1'


def passwords(site, *users):
    file = site.write("passwords", "")
    for user in users:
        subprocess.run([need("mosquitto_passwd"), "-b", file, user, SECRET], check=True)
    return file


@pytest.fixture
def secured(site):
    """Mosquitto with a listener of each kind beside the plain one that the tests' client uses."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(site.path / "ca.pem")
    for name, subject in ("server", "localhost"), ("client", "allocator.test"):
        issued = authority.issue_cert(subject)
        issued.cert_chain_pems[0].write_to_path(site.path / f"{name}.pem")
        issued.private_key_pem.write_to_path(site.path / f"{name}.key")
    files = {"cafile": "ca.pem", "certfile": "server.pem", "keyfile": "server.key"}
    tls = "".join(f"{key} {site.path / name}\n" for key, name in files.items())
    websockets = "protocol websockets\nsocket_domain ipv4\n"
    kinds = {
        "tls": tls,
        "mutual": tls + "require_certificate true\n",
        "ws": websockets,
        "wss": websockets + tls,
    }
    site.ports = {kind: free_port() for kind in kinds}
    site.use_mosquitto("".join(f"listener {site.ports[k]} 127.0.0.1\n{kinds[k]}" for k in kinds))
    return site


@pytest.mark.parametrize(
    ("url", "settings"),
    [
        ("mqtts://localhost:{tls}", 'ca_file = "ca.pem"'),
        ("mqtts://127.0.0.1:{tls}", "verify = false"),
        (
            "mqtts://localhost:{mutual}",
            'ca_file = "ca.pem"\ncert_file = "client.pem"\nkey_file = "client.key"',
        ),
        ("ws://127.0.0.1:{ws}", ""),
        ("wss://localhost:{wss}/mqtt", 'ca_file = "ca.pem"'),
    ],
    ids=["private CA", "unverified", "client certificate", "ws", "wss"],
)
def test_each_transport_carries_a_load(secured, url, settings):
    secured.url = url.format(**secured.ports)
    secured.configure(mqtt=settings)
    secured.serve()
    log = secured.write("log.jsonl", arrivals(600))
    assert "600 decided" in secured.run("send", secured.config, log, "--batch", 3).out


@pytest.mark.parametrize(
    ("url", "settings", "words"),
    [
        ("mqtts://localhost:{tls}", "", "certificate verify failed"),
        ("mqtts://127.0.0.1:{tls}", 'ca_file = "ca.pem"', "certificate is not valid for"),
        ("mqtts://localhost:{mutual}", 'ca_file = "ca.pem"', "trying again"),
    ],
    ids=["unknown CA", "wrong name", "no client certificate"],
)
def test_tls_that_does_not_check_out_never_connects(secured, url, settings, words):
    secured.url = url.format(**secured.ports)
    secured.configure(mqtt=settings)
    daemon = secured.serve(ready=False)
    daemon.wait_for_output(words)
    assert daemon.get("/-/ready")[0] == 503


@pytest.mark.parametrize("source", ["environment", "file", "url", "wrong"])
def test_a_password_works_and_shows_nowhere(site, source):
    login = f"listener {site.port} 127.0.0.1\npassword_file {passwords(site, 'allocator')}\n"
    site.use_mosquitto(whole=login).write("secret.txt", SECRET + "\r\n")
    if source == "url":
        site.url = site.url.replace("//", "//allocator:pa%24%24%20%22w%5Cord%22%2F%C3%A9%40%231@")
    site.configure(
        mqtt='username = "allocator"\n' + 'password_file = "secret.txt"' * (source != "url")
    )
    env = {"ALLOCATOR_LOG_LEVEL": "debug"}
    if source in ("environment", "wrong"):
        site.write("secret.txt", "the environment beats this")
        env["ALLOCATOR_MQTT_PASSWORD"] = SECRET + "!" * (source == "wrong")
    daemon = site.serve(env=env, ready=source != "wrong")
    if source == "wrong":
        daemon.wait_for_output("refused the login")
    else:
        assert site.client(login=("allocator", SECRET)).ask(arrivals(1)[0])["seq"] == 1
    shown = [
        daemon.get(route)[1] for route in ("/", "/api/status", "/metrics", "/api/pools", "/-/ready")
    ]
    shown += [daemon.output, site.run("check", site.config, env=env).out]
    shown += [file.read_text(errors="replace") for file in (site.path / "state").iterdir()]
    assert not [text for text in shown if "pa$$" in text or "pa%24" in text]


def test_the_embedded_broker_takes_a_login_and_keeps_it_off_the_disk(site):
    site.configure(mqtt='username = "allocator"')
    site.serve(env={"ALLOCATOR_MQTT_PASSWORD": SECRET})
    assert site.client(login=("allocator", SECRET)).ask(arrivals(1)[0])["seq"] == 1
    assert site.client([]).refused
    assert site.client([], login=("allocator", "guess")).refused
    stored = [file.read_bytes() for file in (site.path / "state").rglob("*") if file.is_file()]
    assert not any(b"pa$$" in content for content in stored)


def test_a_token_guards_all_but_the_probes(site):
    daemon = site.serve(env={"ALLOCATOR_HTTP_TOKEN": "s3cret"})
    for route in "/", "/api/status", "/metrics", "/api/pools", "/api/pools/ads/witness":
        tries = [{}, {"Authorization": "Bearer s3cre"}, {"Authorization": "Bearer s3cret"}]
        assert [daemon.get(route, headers)[0] for headers in tries] == [401, 401, 200]
    assert daemon.get("/-/healthy")[0] == 200


@pytest.mark.system
def test_the_shipped_mosquitto_files_separate_the_roles(site):
    shipped = ROOT / "deploy" / "mosquitto"
    site.write("acl", (shipped / "acl").read_text())
    passwords(site, "allocator", "producer", "consumer", "operator")
    settings = (shipped / "mosquitto.conf").read_text().replace("1883", str(site.port))
    for folder in "/mosquitto/config", "/mosquitto/data":
        settings = settings.replace(folder, str(site.path))
    desk = '[pools.desk]\nwait = "1h"\nusers.ann = { valuation = "linear", concurrency = 0 }'
    site.use_mosquitto(whole=settings).configure(ADS + desk, mqtt="control = true")

    def login(user):
        return {"ALLOCATOR_MQTT_USERNAME": user, "ALLOCATOR_MQTT_PASSWORD": SECRET}

    daemon = site.serve(env=login("allocator"))
    assert site.client([]).refused
    roles = "producer", "consumer", "operator"
    clients = {role: site.client(version=paho.MQTTv5, login=(role, SECRET)) for role in roles}
    log = [each | {"pool": "ads"} for each in arrivals(5)] + [
        {"offers": {"ann": 1}, "pool": "desk"}
    ]
    site.run("send", site.config, site.write("log.jsonl", log), env=login("producer"))
    assert clients["consumer"].heard("waiting", pool="desk")[0]["waiting"]
    for role, client in clients.items():
        client.publish("allocator/ads/arrivals", {"id": role, "offers": {}})
        client.publish("allocator/ads/decisions", {"id": "forged"})
        client.publish("allocator/ads/control", {"id": role, "command": "new_epoch"})
    assert [change["id"] for change in clients["operator"].heard("changes")] == ["operator"]
    assert clients["consumer"].heard("epochs")[0]["arrivals"] == 6
    assert [each["id"] for each in clients["consumer"].heard("decisions", 6)][5:] == ["producer"]
    assert not clients["consumer"].raw("allocator/ads/arrivals")

    # More than Mosquitto's default queue, kept through its own restart.
    assert daemon.stop() == 0
    clients["producer"].publish_all("allocator/ads/arrivals", arrivals(1500, 6))
    site.broker.stop()
    site.broker.start()
    daemon.restart()
    wait_for(lambda: daemon.metric("arrivals_total", pool="ads", outcome="assigned") == 1500)
