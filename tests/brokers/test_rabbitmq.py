"""RabbitMQ with its MQTT plugin. The node is slow to start, so few tests share one."""

import inspect

import paho.mqtt.client as paho
import pytest

from adapters.bus.address import Broker, Listen
from adapters.bus.aiomqtt_bus import mqtt_bus
from tests.brokers.kills import survives_a_kill
from tests.contracts import test_bus as contract
from tests.support.processes import wait_for
from tests.support.rabbitmq import rabbitmq
from tests.support.site import arrivals

STEPS = [
    step
    for name, step in vars(contract).items()
    if name.startswith("test_") and "bus" in inspect.signature(step).parameters
]


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    with rabbitmq(tmp_path_factory.mktemp("rabbitmq")) as port:
        yield port


@pytest.fixture
def rabbit_site(site, port):
    site.port, site.url = port, f"mqtt://127.0.0.1:{port}"
    return site


def test_the_contract_holds_and_a_kill_loses_nothing_under_auto(rabbit_site):
    site = rabbit_site

    def take_over_the_session():
        """A clean session under the same id ends the connection and removes what was stored."""
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, contract.KEPT.client_id)
        client.connect("127.0.0.1", site.port)
        wait_for(lambda: client.loop(0.05) or client.is_connected())
        client.disconnect()

    assert STEPS
    bus = mqtt_bus(Broker("mqtt", Listen("127.0.0.1", site.port), protocol="auto"))
    fixtures = {"bus": bus, "end_connection": take_over_the_session}
    for step in STEPS:
        step(*(fixtures[name] for name in inspect.signature(step).parameters))
        take_over_the_session()
        contract.run(contract.publish(bus, [b""], retain=True))
    site.configure(mqtt='prefix = "own"\nprotocol = "auto"')
    daemon = survives_a_kill(site, prefix="own")
    assert "speaking MQTT 3.1.1" in daemon.output
    log = site.write("log.jsonl", arrivals(5, 2000))
    assert site.run("send", site.config, log).out.startswith("5 decided")
    assert daemon.stop() == 0


def test_a_prefix_that_rabbitmq_rewrites_is_logged_and_counted(rabbit_site):
    rabbit_site.configure(mqtt='prefix = "acme.prod"')
    daemon = rabbit_site.serve()
    rabbit_site.client([]).publish("acme.prod/ads/arrivals", arrivals(1)[0])
    daemon.wait_for_output("foreign topic")
    wait_for(lambda: daemon.metric("rejections_total", reason="foreign_topic"), "the count")
