"""Passwords and certificates are read again at each connection."""

import os
import subprocess

import pytest
import trustme

from adapters.bus.aiomqtt_bus import mqtt_bus
from adapters.bus.embedded import find_server
from adapters.bus.protocol import BusError
from adapters.config.load import load_config
from adapters.journal.nats_connection import Nats
from tests.brokers.scripted import until
from tests.contracts.test_bus import publish, run
from tests.support.processes import free_port, need
from tests.support.site import ADS

FILES = """
username = "allocator"
password_file = "password"
ca_file = "ca.pem"
cert_file = "client.pem"
key_file = "client.key"
"""


def issue(site, password):
    """A new authority, new certificates and a new password. None of the old ones works with it."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(site.path / "ca.pem")
    for name in "server", "client":
        issued = authority.issue_cert("127.0.0.1")
        issued.cert_chain_pems[0].write_to_path(site.path / f"{name}.pem")
        issued.private_key_pem.write_to_path(site.path / f"{name}.key")
    site.write("password", password)


def test_the_brokers_secrets_can_be_replaced(site):
    def start_broker(password):
        issue(site, password)
        logins = site.write("logins", "")
        subprocess.run([need("mosquitto_passwd"), "-b", logins, "allocator", password], check=True)
        site.use_mosquitto(
            whole=f"listener {site.port} 127.0.0.1\npassword_file {logins}\n"
            f"cafile {site.path}/ca.pem\ncertfile {site.path}/server.pem\n"
            f"keyfile {site.path}/server.key\nrequire_certificate true\n"
        )

    start_broker("first")
    site.url = f"mqtts://127.0.0.1:{site.port}"
    site.configure(mqtt=FILES)
    bus = mqtt_bus(load_config(site.config).broker())
    run(publish(bus, [b"1"]))
    for name, key in ("client.key", "key_file"), ("password", "password_file"):
        (site.path / name).unlink()
        with pytest.raises(BusError, match=f"mqtt.{key}: cannot"):
            run(publish(bus, [b"2"]))
    site.broker.kill()
    start_broker("second")
    run(publish(bus, [b"3"]))


@pytest.mark.parametrize("section", ["mqtt", "cluster"])
def test_a_password_from_a_pipe_is_read_once(site, section):
    reader, writer = os.pipe()
    site.cleanup.callback(os.close, reader)
    os.write(writer, b"piped")
    os.close(writer)
    site.url = f"mqtt://127.0.0.1:{site.port}"
    site.configure(mqtt='username = "allocator"')
    config = load_config(site.config, {f"{section}.password_file": f"/dev/fd/{reader}"})
    login = config.broker().reread() if section == "mqtt" else config.cluster()
    assert login.password == "piped"


def test_the_clusters_secrets_can_be_replaced(site, caplog):
    port = free_port()

    def start_server(password):
        issue(site, password)
        tls = ["--tlsverify", "--tlscacert", site.path / "ca.pem"]
        tls += ["--tlscert", site.path / "server.pem", "--tlskey", site.path / "server.key"]
        login = ["--user", "allocator", "--pass", password]
        return site.server([find_server(), "-a", "127.0.0.1", "-p", port, *tls, *login], port)

    async def step(server):
        nats = Nats(load_config(site.config).cluster(), 30)
        await nats.connect()
        server.kill()
        start_server("second")
        (site.path / "password").unlink()
        await until(lambda: "cluster.password_file: cannot read" in caplog.text)
        site.write("password", "second")
        await until(lambda: nats.client.is_connected)
        await nats.close()

    site.configure(f'{ADS}[cluster]\nservers = ["tls://127.0.0.1:{port}"]\n{FILES}')
    run(step(start_server("first")))
