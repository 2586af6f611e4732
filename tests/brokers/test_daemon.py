"""The real daemon on brokers with limits, and signals during its start."""

import os
import signal
import sys

import msgspec
import pytest

from adapters.bus.embedded import find_server
from adapters.config.load import load_config
from tests.brokers.kills import survives_a_kill
from tests.support.processes import free_port, wait_for
from tests.support.site import ADS, arrivals

LIMITS = """
max_queued_messages 0
max_inflight_messages 5
max_packet_size 4096
max_keepalive 10
max_qos 1
retain_available false
"""


def test_a_kill_loses_nothing_on_mosquitto_with_every_limit(site):
    site.use_mosquitto(LIMITS)
    assert "does not retain" in survives_a_kill(site).output


@pytest.mark.parametrize(
    ("limit", "mqtt"),
    [
        ("retain_available false", ""),
        ("max_packet_size 8192", "max_publish_bytes = 8000"),
        ("message_size_limit 4096", "max_publish_bytes = 4096"),
    ],
)
def test_a_kill_loses_nothing_under_3_1_1(site, limit, mqtt):
    site.use_mosquitto(f"max_queued_messages 0\n{limit}\n")
    site.configure(mqtt=f'protocol = "3.1.1"\n{mqtt}')
    survives_a_kill(site)


@pytest.mark.parametrize(("message_bytes", "expected"), [(30, 4096), (50_000, 50_000)])
def test_arrays_are_no_larger_than_messages_by_default(site, message_bytes, expected):
    site.configure(f"{ADS}[limits]\nmessage_bytes = {message_bytes}")
    config = load_config(site.config)
    unset = msgspec.structs.replace(config.file.mqtt, max_publish_bytes=None)
    assert config.keeping({"mqtt": unset}).broker().max_publish_bytes == expected


def test_a_dotted_prefix_works_on_the_embedded_broker_whatever_is_on_path(site):
    site.write("nats-server", "#!/bin/sh\nexit 1\n").chmod(0o755)
    site.configure(mqtt='prefix = "acme.prod"')
    site.serve(env={"PATH": str(site.path)})
    client = site.client(["acme.prod/ads/decisions"])
    client.publish("acme.prod/ads/arrivals", arrivals(1)[0])
    wait_for(lambda: client.raw("acme.prod/ads/decisions"), "a decision")


def test_a_dotted_client_id_stays_where_the_broker_takes_it(site):
    site.use_mosquitto().configure(mqtt='prefix = "acme.prod"')
    site.serve()
    site.broker.wait_for_output(" as acme.prod-ads-in ")


def test_a_stock_nats_server_carries_a_batch_whose_answer_is_over_its_limit(site):
    port = free_port()
    settings = site.write(
        "nats.conf",
        f'server_name: stock\nlisten: "127.0.0.1:{port}"\n'
        f'jetstream {{ store_dir: "{site.path}" }}\nmqtt {{ listen: "127.0.0.1:{site.port}" }}\n',
    )
    site.server([find_server(), "-c", settings], site.port)
    site.url = f"mqtt://127.0.0.1:{site.port}"
    site.configure(mqtt='prefix = "acme.prod"\nmax_publish_bytes = 1_040_000')
    site.serve()
    log = site.write("log.jsonl", [each | {"meta": "x" * 900} for each in arrivals(1050)])
    assert site.run("send", site.config, log, "--batch", 5000).out.startswith("1,050 decided")


def test_nats_without_jetstream_is_named(site):
    port = free_port()
    site.server([find_server(), "-a", "127.0.0.1", "-p", port], port)
    site.use_mosquitto().configure(f'{ADS}[cluster]\nservers = ["nats://127.0.0.1:{port}"]')
    assert "JetStream is off" in site.run("serve", site.config, status=1).err


# Signals itself at the moment when a module is first imported.
SIGNAL_AT_IMPORT = """
import os, runpy, signal, sys
module = sys.argv.pop(1)
def hook(event, arguments):
    if event == "import" and arguments[0] == module:
        os.kill(os.getpid(), signal.SIGHUP)
sys.addaudithook(hook)
runpy.run_module("adapters.cli", run_name="__main__")
"""


def test_sighup_before_anything_is_imported_is_survived(site):
    site.use_mosquitto()
    daemon = site.spawn([sys.executable, "-c", SIGNAL_AT_IMPORT, "typer", "serve", site.config])
    wait_for(lambda: "ready" in daemon.output or daemon.popen.poll() is not None)
    assert daemon.popen.poll() is None


def test_an_edit_signalled_during_start_up_is_applied(site):
    """A named pipe as the token's file holds the start-up after the configuration is read."""
    site.use_mosquitto()
    site.configure(http='token_file = "token"')
    os.mkfifo(site.path / "token")
    daemon = site.serve(ready=False)
    with (site.path / "token").open("w") as pipe:
        site.configure(ADS + 'late = { valuation = "linear" }', http='token_file = "token"')
        daemon.send(signal.SIGHUP)
        site.write("regular", "secret").rename(site.path / "token")
        pipe.write("secret")
    daemon.wait_for_output("reloaded")
    daemon.wait_until_ready()
    assert site.client().ask({"id": "a", "offers": {"late": 1}})["user"] == "late"
