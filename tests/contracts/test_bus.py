"""What every bus does, on Mosquitto in both protocols and on the embedded broker.

tests/brokers/test_rabbitmq.py runs the same steps on RabbitMQ.
"""

import asyncio
import subprocess
import sys

import pytest

from adapters.bus.address import Broker, Listen
from adapters.bus.aiomqtt_bus import mqtt_bus
from adapters.bus.protocol import BusError, Publication, Refused, Session
from adapters.bus.reconnector import Reconnector
from tests.support.processes import free_port

KEPT = Session("kept", persistent=True)


@pytest.fixture(params=["5", "3.1.1", "embedded"])
def bus(request, site):
    if request.param == "embedded":
        site.configure(mqtt="sync_every_message = false")
        site.broker = site.serve()
    else:
        site.use_mosquitto()
    protocol = "auto" if request.param == "embedded" else request.param
    return mqtt_bus(Broker("mqtt", Listen("127.0.0.1", site.port), protocol=protocol))


@pytest.fixture
def end_connection(bus, site):
    return site.broker.kill


def run(step):
    asyncio.run(asyncio.wait_for(step, 60))


async def publish(bus, payloads, **options):
    async with bus(Session("publisher")) as connection:
        confirmed = asyncio.Event()
        connection.publish([Publication("t", each, **options) for each in payloads], confirmed.set)
        await confirmed.wait()


async def receive(connection, count):
    deliveries = []
    while len(deliveries) < count:
        deliveries += await connection.receive()
    return deliveries


def test_only_what_was_acknowledged_does_not_come_again(bus):
    """This fails if an upgrade of the client brings back acknowledgement on receipt."""

    async def step():
        async with bus(KEPT) as connection:
            await connection.subscribe(["t"])
            await publish(bus, [b"1", b"2", b"3"])
            first, stale, _ = await receive(connection, 3)
            first.acknowledge()
            await connection.subscribe(["after-the-acknowledgement"])
        stale.acknowledge()
        await publish(bus, [b"4"])
        async with bus(KEPT) as connection:
            assert sorted(each.payload for each in await receive(connection, 3)) == [
                b"2",
                b"3",
                b"4",
            ]

    run(step())


def test_a_slow_reader_loses_nothing_and_keeps_the_order(bus):
    async def step():
        payloads = [b"%d" % number + b" " * 2000 for number in range(2500)]
        async with bus(KEPT) as connection:
            await connection.subscribe(["t"])
            await publish(bus, payloads)
            received = []
            while len(received) < len(payloads):
                for delivery in await connection.receive():
                    received.append(delivery.payload)
                    delivery.acknowledge()
            assert received == payloads

    run(step())


def test_only_a_message_from_before_the_subscription_is_marked_retained(bus):
    async def step():
        await publish(bus, [b"old"], retain=True)
        async with bus(KEPT) as connection:
            await connection.subscribe(["t"])
            await publish(bus, [b"new"], retain=True)
            found = [(each.payload, each.retained) for each in await receive(connection, 2)]
            assert found == [(b"old", True), (b"new", False)]

    run(step())


def test_the_will_is_published_however_the_connection_ends(bus):
    async def step():
        async with bus(KEPT) as connection:
            await connection.subscribe(["t"])
            async with bus(Session("mortal", will=Publication("t", b"gone"))):
                pass
            assert (await receive(connection, 1))[0].payload == b"gone"

    run(step())


def test_a_lost_connection_is_an_error_and_confirms_nothing(bus, end_connection):
    async def step():
        confirmations = []
        async with bus(KEPT) as connection:
            end_connection()
            with pytest.raises(BusError):
                await connection.lost()
            connection.publish([Publication("t", b"late")], lambda: confirmations.append(1))
            await asyncio.sleep(0.05)
        assert not confirmations

    run(step())


def test_the_broker_says_whether_it_kept_the_session(bus):
    async def step():
        for expected in False, True:
            async with bus(KEPT) as connection:
                assert connection.connack.session_present == expected
                await connection.subscribe(["t"])

    run(step())


def test_an_absent_broker_and_a_refused_login_are_errors(site):
    site.use_mosquitto(whole=f"listener {site.port} 127.0.0.1\n")

    async def step(port, error):
        with pytest.raises(error):
            async with mqtt_bus(Broker("mqtt", Listen("127.0.0.1", port)))(KEPT):
                pass

    run(step(free_port(), BusError))
    run(step(site.port, Refused))


def test_retries_back_off_with_jitter_up_to_a_limit(monkeypatch):
    delays = []

    def absent(session):
        raise BusError("refused")

    async def note(seconds):
        delays.append(seconds)
        if len(delays) == 12:
            raise EOFError

    monkeypatch.setattr(asyncio, "sleep", note)
    with pytest.raises(EOFError):
        asyncio.run(Reconnector(absent, KEPT, "nowhere").run(None))
    assert delays[:6] == sorted(delays[:6])
    assert delays[0] <= 0.1 < 2.5 <= min(delays[6:]) < max(delays) <= 5


GIVE_UP_WHILE_CONNECTING = """
import asyncio, gc, os, socket, sys, time
from adapters.bus.address import Broker, Listen
from adapters.bus.aiomqtt_bus import mqtt_bus
from adapters.bus.protocol import Session
from adapters.tasks import first_of

async def stay(bus):
    async with bus(Session("hasty")):
        await asyncio.Future()

async def turns(count):
    for _ in range(count):
        await asyncio.sleep(0)
        time.sleep(0.001)

async def main(bus, count):
    await first_of(stay(bus), turns(count))

bus = mqtt_bus(Broker("mqtt", Listen("127.0.0.1", int(sys.argv[1]))))
connect, descriptors = socket.create_connection, len(os.listdir("/dev/fd"))
for delay in 0, 0.02:
    socket.create_connection = lambda *a, **k: time.sleep(delay) or connect(*a, **k)
    for count in range(25):
        asyncio.run(main(bus, count))
        gc.collect()
        assert len(os.listdir("/dev/fd")) == descriptors
"""


def test_giving_up_at_any_moment_of_connecting_leaves_nothing_behind(site):
    command = [sys.executable, "-c", GIVE_UP_WHILE_CONNECTING, str(site.use_mosquitto().port)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=40)
    assert (result.returncode, result.stderr) == (0, "")
