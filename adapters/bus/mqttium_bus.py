"""The bus on mqttium, from the extra [fast]. It is pinned, as two private names are used."""

import asyncio
import contextlib
import functools
import time
from collections import deque
from collections.abc import AsyncIterator, Sequence
from typing import NoReturn

import mqttium
from mqttium.api import AsyncClient, Message, Properties, PublishMessage, PublishReceipt
from mqttium.codec import properties as property_codec

from adapters.bus.address import Broker
from adapters.bus.link import (
    DISCONNECT_SECONDS,
    NEVER_EXPIRES,
    WINDOW,
    Confirmation,
    Link,
    connect_seconds,
)
from adapters.bus.protocol import BusError, Connack, Delivery, HungUp, Publication, Session
from adapters.bus.reasons import (
    INVALID_PACKET,
    UnsupportedProtocol,
    check_granted,
    connection_refusal,
    describe,
    disconnect_reason,
)
from adapters.tasks import cancel, cancellably, first_of

_LARGEST_PACKET_BYTES = 268_435_455
_ERRORS = (mqttium.MQTTError, OSError, ValueError)

# Mosquitto 2.0.11 passes on a response topic with a wildcard. mqttium would hang up on it, get it
# again, and never see another message. The daemon checks response topics itself.
property_codec._validate_response_topic = lambda value, error_type: None


class _Connection(Link):
    def __init__(self, broker: Broker, client: AsyncClient) -> None:
        super().__init__(broker)
        self._client = client
        self._room = asyncio.Event()
        self._sent: deque[tuple[PublishReceipt, Publication, Confirmation]] = deque()
        self._unacknowledged: deque[Message] = deque()
        self._due = asyncio.Event()

    async def run(self) -> None:
        try:
            await first_of(self._read(), self._keep_acknowledging())
        except _ERRORS as error:
            self.on_end(error)
        finally:
            self.on_end(None)

    def on_end(self, error: BaseException | None) -> None:
        if isinstance(error, mqttium.BrokerDisconnectError):
            self.hung_up(disconnect_reason(error.reason_code))
        elif isinstance(error, mqttium.MalformedPacketError | mqttium.ProtocolError):
            self.hung_up(INVALID_PACKET)
        elif error is None or _is_hang_up(error):
            self.hung_up()
        else:
            self.fail(BusError(f"the connection ended: {error}"))

    async def subscribe(self, topics: Sequence[str]) -> None:
        self.check_wildcards(topics)
        try:
            result = await self.unless_silent(self._client.subscribe(topics, qos=1, timeout=1e9))
        except mqttium.SubscribeError as error:
            result = error.result
        except _ERRORS as error:
            raise BusError(f"cannot subscribe: {error}") from None
        check_granted(topics, result.reason_codes)

    def resume_reading(self) -> None:
        self._room.set()
        # Messages prove the broker alive, and the answer to a ping may be behind a whole backlog.
        self._client._ping_pending = False

    def send(self, publication: Publication, confirmation: Confirmation) -> None:
        topic, payload, correlation = (
            publication.topic,
            publication.payload,
            publication.correlation,
        )
        properties = None if correlation is None else Properties({"correlation_data": correlation})
        try:
            receipt = self._client.publish_nowait(
                topic, payload, qos=1, retain=publication.retain, properties=properties
            )
        except _ERRORS as error:
            self.fail(BusError(f"cannot publish: {error}"))
        else:
            if not self._sent:
                receipt.add_done_callback(self._collect_receipts)
            self._sent.append((receipt, publication, confirmation))

    async def acknowledge_all(self) -> None:
        while self._unacknowledged:
            # A message that the broker sent twice is acknowledged twice, which mqttium refuses.
            with contextlib.suppress(mqttium.ProtocolError):
                await self._client.ack(self._unacknowledged.popleft())

    def _collect_receipts(self, _: PublishReceipt) -> None:
        """Only the oldest receipt has a callback, since one for each is about 10% slower."""
        while self._sent and self._sent[0][0].is_done():
            receipt, publication, confirmation = self._sent[0]
            error = receipt.exception()
            if error is None or isinstance(error, mqttium.PublishRejectedError):
                refusal = describe(error.reason_code) if error else None
                self.answered(publication, confirmation, refusal)
            else:
                self.on_end(error)
            # Removed last, or a `send` from within `answered` would add a second callback.
            self._sent.popleft()
        if self._sent:
            self._sent[0][0].add_done_callback(self._collect_receipts)

    def _acknowledge(self, message: Message) -> None:
        if not self.failure.done():
            self._unacknowledged.append(message)
            self._due.set()

    async def _keep_acknowledging(self) -> NoReturn:
        while True:
            await self._due.wait()
            self._due.clear()
            await self.acknowledge_all()

    async def _read(self) -> None:
        async for message in self._client.messages():
            acknowledge = functools.partial(self._acknowledge, message)
            delivery = Delivery(
                message.topic, message.payload, message.retain, time.monotonic(), acknowledge
            )
            if properties := message.properties:
                delivery.response_topic = properties.get("response_topic")
                delivery.correlation = properties.get("correlation_data")
            if self.hold(delivery):
                self._room.clear()
                await self._room.wait()


def _make_client(broker: Broker, session: Session, version_5: bool) -> AsyncClient:
    will, versions = session.will, mqttium.MQTTProtocolVersion
    expiry = {"session_expiry_interval": NEVER_EXPIRES if session.persistent else 0}
    return AsyncClient(
        session.client_id,
        protocol=versions.MQTTv5 if version_5 else versions.MQTTv311,
        clean_start=not session.persistent,
        keepalive=broker.keepalive_seconds,
        username=broker.username,
        password=broker.password,
        connect_properties=Properties(expiry) if version_5 else None,
        will=PublishMessage(will.topic, will.payload, qos=1, retain=will.retain) if will else None,
        manual_ack=True,
        # Mosquitto 2.0.11 overruns Receive Maximum, at which mqttium would hang up.
        max_inbound_inflight=65_535,
        # An oversize message must be received to be rejected, or the broker would resend it.
        maximum_packet_size=_LARGEST_PACKET_BYTES,
        max_iterator_messages=WINDOW,
        max_iterator_bytes=None,
        # `Link` and the outbox bound these already.
        max_unacknowledged_bytes=None,
        max_write_queue_bytes=4 * _LARGEST_PACKET_BYTES,
        connect_timeout=connect_seconds(broker),
    )


def _is_hang_up(error: BaseException) -> bool:
    """mqttium has no class for the end of the stream, and raises its base class for it."""
    return type(error) is mqttium.MQTTError or isinstance(
        error, ConnectionError | mqttium.NotConnectedError
    )


async def _open(client: AsyncClient, broker: Broker) -> Connack:
    try:
        if broker.over_websocket:
            packet = await client.connect_ws(f"{broker}{broker.path}", ssl=broker.tls)
        else:
            packet = await client.connect(broker.address.host, broker.address.port, ssl=broker.tls)
    except mqttium.ConnectRefusedError as error:
        raise connection_refusal(error.reason_code) from None
    except _ERRORS as error:
        if "invalid reason code 0x01" in str(error):  # A 3.1.1 broker's answer to MQTT 5.
            raise UnsupportedProtocol("the broker does not speak MQTT 5") from None
        if _is_hang_up(error):
            raise HungUp from None
        raise BusError(str(error.__cause__ or error) or type(error).__name__) from None
    properties = packet.properties or Properties()
    return Connack(
        session_present=packet.session_present,
        session_expiry_seconds=properties.get("session_expiry_interval"),
        assigned_client_id=properties.get("assigned_client_identifier"),
        receive_maximum=properties.get("receive_maximum"),
        max_packet_bytes=properties.get("maximum_packet_size"),
        max_qos=client.negotiated.maximum_qos,
        retain_available=client.negotiated.retain_available,
        wildcards_available=client.negotiated.wildcard_subscription_available,
    )


async def _disconnect(client: AsyncClient) -> None:
    with contextlib.suppress(*_ERRORS):
        async with asyncio.timeout(DISCONNECT_SECONDS):
            await client.disconnect()


@contextlib.asynccontextmanager
async def connect(broker: Broker, session: Session, version_5: bool) -> AsyncIterator[_Connection]:
    client = _make_client(broker, session, version_5)
    try:
        connack = await cancellably(_open(client, broker))
    except asyncio.CancelledError:
        await _disconnect(client)
        raise
    connection = _Connection(broker, client)
    connection.honour(connack)
    client.on_disconnect = connection.on_end
    running = asyncio.create_task(connection.run())
    try:
        if connection.failure.done():
            raise connection.failure.result()
        yield connection
    finally:
        with contextlib.suppress(*_ERRORS):
            async with asyncio.timeout(DISCONNECT_SECONDS):
                await connection.acknowledge_all()
                # mqttium always sends DISCONNECT, which cancels the will, so it is published here.
                will = session.will if connection.will_is_due else None
                if will and not connection.failure.done():
                    retain = will.retain and connack.retain_available
                    await client.publish_nowait(
                        will.topic, will.payload, qos=1, retain=retain
                    ).wait()
        await _disconnect(client)
        await cancel([running])
