"""The client honours each field of a CONNACK, and asks for less when it is turned down."""

import asyncio

import pytest

from adapters.bus.address import Broker, Listen
from adapters.bus.aiomqtt_bus import mqtt_bus
from adapters.bus.protocol import BusError, Publication, Refused, Session
from adapters.bus.reconnector import Reconnector
from adapters.config.load import load_config
from adapters.errors import Failure
from adapters.sender import Sender
from adapters.tasks import first_of
from allocator.messages.arrivals import Arrival
from tests.brokers.scripted import CONNECT, PING, PUBLISH, SUBSCRIBE, Scripted, stay, until
from tests.contracts.test_bus import KEPT, publish, receive, run

WILL = Publication("t", b"gone", retain=True)


def bus_of(site, **options):
    return mqtt_bus(Broker("mqtt", Listen("127.0.0.1", site.port), **options))


async def confirm(connection, *publications):
    confirmed = asyncio.Event()
    connection.publish(publications, confirmed.set)
    await first_of(confirmed.wait(), connection.lost())


@pytest.mark.parametrize("protocol", ["auto", "3.1.1"])
def test_without_retain_the_will_and_publications_go_unretained(site, protocol, caplog):
    bus = bus_of(site.use_mosquitto("retain_available false\n"), protocol=protocol)

    async def step():
        async with bus(KEPT) as listener:
            await listener.subscribe(["t"])
            async with bus(Session("mortal", will=WILL)), bus(Session("other")) as other:
                await confirm(other, *[Publication("t", b"here", retain=True)] * 2)
            found = [each.payload for each in await receive(listener, 3)]
            assert found == [b"here", b"here", b"gone"]

    run(step())
    assert caplog.text.count("does not retain") == 1


def test_one_hang_up_is_not_taken_for_a_refusal_to_retain():
    async def step():
        async with (
            Scripted(hang_ups=1).bus(protocol="3.1.1") as bus,
            bus(Session("mortal", will=WILL)) as connection,
        ):
            assert connection.connack.retain_available

    run(step())


@pytest.mark.parametrize("will", [None, WILL])
def test_a_broker_without_qos_1_is_refused_in_words(site, will):
    bus = bus_of(site.use_mosquitto("max_qos 0\n"))

    async def step():
        with pytest.raises(Refused, match="only QoS 0"):
            async with bus(Session("careful", will=will)):
                pass

    run(step())


def test_the_largest_payload_fits_on_the_longest_topic(site, caplog):
    prefix = "p" * 1000
    site.use_mosquitto("max_packet_size 3000\n").configure(mqtt=f'prefix = "{prefix}"')
    bus = mqtt_bus(load_config(site.config).broker())
    topic = f"{prefix}/{'a' * 100}/decisions/{'%20' * 256}"

    async def step():
        async with bus(KEPT) as connection:
            payload = b"x" * connection.max_payload_bytes
            assert len(payload) > 1000
            response = Publication("reply", payload, correlation=b"c" * 2500, optional=True)
            await confirm(connection, response, Publication(topic, payload))
            with pytest.raises(Refused, match="3,000 bytes do not fit"):
                await confirm(connection, Publication("t", b"x" * 3000))

    run(step())
    assert "refused a publication on 'reply'" in caplog.text


@pytest.mark.parametrize(
    ("limit", "protocol"), [("max_packet_size", "3.1.1"), ("message_size_limit", "5")]
)
def test_arrays_shrink_to_a_limit_that_is_not_announced(site, limit, protocol):
    site.use_mosquitto(f"{limit} 30000\n")
    bus = bus_of(site, protocol=protocol, max_publish_bytes=100_000)

    async def use(connection):
        await confirm(connection, Publication("t", b"x" * connection.max_array_bytes))
        return connection.max_array_bytes, connection.max_payload_bytes

    async def step():
        assert await Reconnector(bus, Session("out"), "it").run(use) == (25_000, 100_000)

    run(step())


def test_hanging_up_on_a_publication_is_not_blamed_on_another_daemon(site, caplog):
    bus = bus_of(site.use_mosquitto("max_packet_size 1000\n"), protocol="3.1.1")
    reconnector = Reconnector(bus, Session("out"), "it")
    sending = reconnector.run(lambda each: confirm(each, Publication("t", b"x" * 1500)))
    run(first_of(sending, until(lambda: reconnector.reconnects >= 3)))
    assert "another daemon" not in caplog.text
    assert "the largest of 1,500 bytes" in caplog.text


def test_no_more_is_unconfirmed_than_the_broker_receives():
    broker = Scripted({"ReceiveMaximum": 3})

    async def step():
        async with broker.bus() as bus, bus(KEPT) as connection:
            connection.publish([Publication("t", b"x")] * 10, lambda: None)
            await connection.subscribe(["allocator/behind-the-publications"])
            assert len(broker.bodies(PUBLISH)) == 3

    run(step())


def test_pings_follow_the_servers_keep_alive():
    broker = Scripted({"ServerKeepAlive": 1})

    async def step():
        async with broker.bus(keepalive_seconds=600) as bus, bus(KEPT):
            await until(lambda: broker.bodies(PING))

    run(step())


def test_a_short_expiry_is_reported_once_and_an_assigned_id_is_kept(caplog):
    broker = Scripted({"SessionExpiryInterval": 3600, "AssignedClientIdentifier": "given"})

    async def step():
        async with broker.bus() as bus:
            reconnector = Reconnector(bus, KEPT, "it")

            async def interrupt():
                await until(lambda: reconnector.connection)
                broker.hang_up()
                await until(lambda: reconnector.reconnects and reconnector.connection)

            await first_of(reconnector.run(stay), interrupt())
            assert reconnector.session_expiry_seconds == 3600

    run(step())
    assert caplog.text.count("shortened the session expiry to 3600 s") == 1
    assert broker.bodies(CONNECT)[1].endswith(b"given")


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_lost_session_is_counted_and_a_kept_one_is_not(site, protocol, caplog):
    bus = bus_of(site.use_mosquitto(), protocol=protocol)

    async def losses(session, **options):
        reconnector = Reconnector(bus, session, "it", **options)
        await reconnector.run(lambda connection: connection.subscribe(["t"]))
        assert reconnector.session_expiry_seconds is None
        return reconnector.sessions_lost

    async def step():
        assert await losses(KEPT) == 0
        assert await losses(KEPT, expects_session=True) == 0
        assert "lost the session" not in caplog.text
        assert await losses(Session("new", persistent=True), expects_session=True) == 1
        reconnector = Reconnector(bus, KEPT, "it")

        async def restart():
            await until(lambda: reconnector.connection)
            site.broker.kill()
            site.broker.start()
            await until(lambda: reconnector.reconnects and reconnector.connection)

        await first_of(reconnector.run(stay), restart())
        assert reconnector.sessions_lost == 1

    run(step())
    assert caplog.text.count("lost the session") == 2


def test_auto_tries_3_1_1_after_a_hang_up_and_5_again_next_time():
    broker = Scripted(speaks_5=False)

    async def step():
        async with broker.bus() as bus:
            await publish(bus, [])
            broker.speaks_5 = True
            await publish(bus, [])
        assert broker.versions() == [5, 4, 5]
        broker.speaks_5 = False
        async with broker.bus(protocol="5") as bus:
            with pytest.raises(BusError):
                await publish(bus, [])
        assert broker.versions()[3:] == [5]

    run(step())


def test_send_uses_no_wildcard_where_there_is_none():
    broker = Scripted({"WildcardSubscriptionAvailable": 0})
    pools = [f"p{number}" for number in range(20)]

    async def step():
        async with broker.bus() as bus:
            sender = Sender(bus, "it", "allocator", pools, 1, 1000)
            await first_of(sender.run(None), sender.send("p0", Arrival("a", {"u": 1.0})))
            filters = b"".join(body[2:] for body in broker.bodies(SUBSCRIBE))
            assert b"allocator/p19/decisions" in filters
            assert b"/#" not in filters
            assert b"/+/" not in filters
            with pytest.raises(Failure, match="route_by_user"):
                await Sender(bus, "it", "allocator", pools, 1, 1000, ["p0"]).run(None)

    run(step())
