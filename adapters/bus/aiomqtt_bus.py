"""The bus on aiomqtt. This is the only file that reaches past it, to the paho client inside.

aiomqtt connects, subscribes and keeps alive. The rest is done here, because aiomqtt
acknowledges on receipt, discards when its queue is full, and counts a refused publication as sent.
"""

import asyncio
import contextlib
import functools
import logging
import math
import os
import socket
import time
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any

import aiomqtt
import paho.mqtt.client as paho
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from adapters.bus.address import Broker
from adapters.bus.link import (
    DISCONNECT_SECONDS,
    NEVER_EXPIRES,
    WINDOW,
    Confirmation,
    Link,
    connect_seconds,
)
from adapters.bus.negotiation import Negotiator
from adapters.bus.protocol import Bus, BusError, Connack, Delivery, Publication, Session
from adapters.bus.reasons import (
    INVALID_PACKET,
    TOO_LARGE,
    check_granted,
    connection_refusal,
    describe,
    disconnect_reason,
)
from adapters.tasks import cancel

_PACKETS_PER_TURN = 256
_FIRST_FAILURE = 0x80

# Every failure is reported once, by whoever reconnects.
_silent = logging.getLogger("aiomqtt.silent")
_silent.disabled = True


class _Connection(Link):
    """One connection to the broker, made by aiomqtt and then driven through its paho client."""

    def __init__(self, broker: Broker, session: Session, version_5: bool) -> None:
        super().__init__(broker)
        self._loop = asyncio.get_running_loop()
        self._client = _make_client(broker, session, version_5)
        self._sent: dict[int, tuple[Publication, Confirmation]] = {}
        self._paused = False
        self.will_is_due = session.will is not None
        self._paho = inner = self._client._client
        inner.manual_ack_set(True)
        inner.disable_logger()
        inner.on_message = self._on_message
        inner._handle_pubackcomp = self._on_puback  # type: ignore[assignment]
        inner.on_connect, inner.on_disconnect = self._on_connect, self._on_disconnect
        self._client._disconnected.add_done_callback(self._on_end)
        connect = functools.partial(self._connect_socket, self._client._client_connect)
        self._client._client_connect = connect  # type: ignore[method-assign]
        self._connecting = False

    async def open(self) -> None:
        """Connect and log in, or raise `BusError`."""
        opening = asyncio.ensure_future(self._client.__aenter__())
        try:
            either: list[asyncio.Future[Any]] = [opening, self.failure]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if self.failure.done():
                raise self.failure.result()
            await opening
        except BaseException as error:
            self._abandon()
            await cancel([opening])
            if isinstance(error, aiomqtt.MqttError):
                raise BusError(str(error)) from None
            raise
        if connection := self._paho.socket():
            # Set through the descriptor, since aiomqtt cannot set it on a WebSocket.
            with socket.socket(fileno=os.dup(connection.fileno())) as duplicate:
                duplicate.setblocking(False)
                duplicate.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if not self._paused:
                self._loop.add_reader(connection.fileno(), self._read)

    async def close(self) -> None:
        """End the connection.

        A session with a will only closes its socket, since DISCONNECT would cancel the will.
        """
        try:
            if not self.failure.done() and not self.will_is_due:
                with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                    async with asyncio.timeout(DISCONNECT_SECONDS):
                        await self._client.__aexit__(None, None, None)
        finally:
            self._abandon()

    async def subscribe(self, topics: Sequence[str]) -> None:
        self.check_wildcards(topics)
        try:
            filters = [(topic, 1) for topic in topics]
            codes = await self.unless_silent(self._client.subscribe(filters, timeout=math.inf))
        except aiomqtt.MqttError as error:
            raise BusError(f"cannot subscribe: {error}") from None
        check_granted(topics, [getattr(code, "value", code) for code in codes])

    def resume_reading(self) -> None:
        if self._paused and (connection := self._paho.socket()):
            self._paused = False
            self._loop.add_reader(connection.fileno(), self._read)
            self._loop.call_soon(self._read)  # TLS may hold bytes that the socket no longer shows.

    def send(self, publication: Publication, confirmation: Confirmation) -> None:
        properties = None
        if publication.correlation is not None:
            properties = Properties(PacketTypes.PUBLISH)
            properties.CorrelationData = publication.correlation
        topic, payload, retain = publication.topic, publication.payload, publication.retain
        info = self._paho.publish(topic, payload, 1, retain, properties)
        if info.rc:
            self.fail(BusError(f"cannot publish: {paho.error_string(info.rc)}"))
        self._sent[info.mid] = publication, confirmation

    def _connect_socket(self, connect: Callable[[], None]) -> None:
        """Connect in a thread. That cannot be cancelled, so a late socket is closed afterwards."""
        self._connecting = True
        try:
            connect()
        finally:
            self._connecting = False
            with contextlib.suppress(RuntimeError):  # The loop is gone, and the process follows.
                self._loop.call_soon_threadsafe(self._hang_up_if_failed)

    def _read(self) -> None:
        """Read many packets where aiomqtt reads one, so that a backlog shares one commit."""
        try:
            for _ in range(_PACKETS_PER_TURN):
                packets = self.packets
                if self._paused or self._paho.loop_read() or packets == self.packets:
                    break
        except Exception as error:
            self.fail(BusError(f"cannot read from the broker: {error!r}"))
        pending = getattr(self._paho.socket(), "pending", None)
        if pending and pending() and not self._paused and not self.failure.done():
            self._loop.call_soon(self._read)

    def _acknowledge(self, packet_id: int, qos: int) -> None:
        if not self.failure.done():
            self._paho.ack(packet_id, qos)

    def _on_message(self, _: paho.Client, __: Any, message: paho.MQTTMessage) -> None:
        payload, properties = bytes(message.payload), message.properties
        acknowledge = functools.partial(self._acknowledge, message.mid, message.qos)
        delivery = Delivery(message.topic, payload, message.retain, time.monotonic(), acknowledge)
        if properties is not None:
            delivery.response_topic = getattr(properties, "ResponseTopic", None)
            delivery.correlation = getattr(properties, "CorrelationData", None)
        if self.hold(delivery) and (connection := self._paho.socket()):
            self._paused = True
            self._loop.remove_reader(connection.fileno())

    def _on_puback(self, _: str) -> MQTTErrorCode:
        """Take a PUBACK in place of paho, which builds a table of all properties for each."""
        packet = self._paho._in_packet["packet"]
        if len(packet) < 2:
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        # The reason code is left out for success, and always under MQTT 3.1.1.
        packet_id, code = int.from_bytes(packet[:2]), int.from_bytes(packet[2:3])
        refusal = describe(code) if code >= _FIRST_FAILURE else None
        if refusal == TOO_LARGE:  # Mosquitto 2.0 says so here, where others hang up.
            self.hung_up(refusal)
        elif sent := self._sent.pop(packet_id, None):
            del self._paho._out_messages[packet_id]
            self.answered(*sent, refusal)
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _on_connect(self, *arguments: Any) -> None:
        flags, code, properties = arguments[2:]
        if code.is_failure:
            self.fail(connection_refusal(code.value))
        else:
            self.honour(_read_connack(flags.session_present, properties))
        self._client._on_connect(*arguments)

    def _on_disconnect(self, *arguments: Any) -> None:
        flags, code = arguments[2:4]
        if flags.is_disconnect_packet_from_server or not disconnect_reason(code.value):
            self.hung_up(disconnect_reason(code.value))
        elif code == "Protocol error":
            self.hung_up(INVALID_PACKET)
        else:  # paho itself gave up, as after an unanswered ping.
            self.fail(BusError(f"the connection ended: {code}"))
        self._client._on_disconnect(*arguments)

    def _on_end(self, ended: asyncio.Future[None]) -> None:
        cause = None if ended.cancelled() else ended.exception()
        self.fail(BusError(f"the connection ended: {cause}"))

    def _abandon(self) -> None:
        self.fail(BusError("the connection was closed"))
        self._hang_up_if_failed()

    def _hang_up_if_failed(self) -> None:
        if self.failure.done() and not self._connecting and (connection := self._paho.socket()):
            # aiomqtt registers its writer a turn late, so that turn must come before the close.
            self._paho.on_socket_register_write = lambda *_: None
            self._loop.remove_reader(connection.fileno())
            self._loop.call_soon(self._paho._sock_close)
            if self._client._misc_task:
                self._client._misc_task.cancel()


def _read_connack(session_present: bool, properties: Properties | None) -> Connack:
    return Connack(
        session_present=session_present,
        session_expiry_seconds=getattr(properties, "SessionExpiryInterval", None),
        assigned_client_id=getattr(properties, "AssignedClientIdentifier", None),
        receive_maximum=getattr(properties, "ReceiveMaximum", None),
        max_packet_bytes=getattr(properties, "MaximumPacketSize", None),
        max_qos=getattr(properties, "MaximumQoS", 2),
        retain_available=bool(getattr(properties, "RetainAvailable", True)),
        wildcards_available=bool(getattr(properties, "WildcardSubscriptionAvailable", True)),
    )


def _make_client(broker: Broker, session: Session, version_5: bool) -> aiomqtt.Client:
    properties = None
    if version_5:
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval = NEVER_EXPIRES if session.persistent else 0
        properties.ReceiveMaximum = WINDOW
    will = session.will
    return aiomqtt.Client(
        broker.address.host,
        broker.address.port,
        username=broker.username,
        password=broker.password,
        logger=_silent,
        identifier=session.client_id,
        protocol=aiomqtt.ProtocolVersion.V5 if version_5 else aiomqtt.ProtocolVersion.V311,
        will=aiomqtt.Will(will.topic, will.payload, 1, will.retain) if will else None,
        clean_session=None if version_5 else not session.persistent,
        clean_start=not session.persistent if version_5 else paho.MQTT_CLEAN_START_FIRST_ONLY,
        properties=properties,
        transport="websockets" if broker.over_websocket else "tcp",
        websocket_path=broker.path if broker.over_websocket else None,
        tls_context=broker.tls,
        timeout=connect_seconds(broker),
        keepalive=broker.keepalive_seconds,
        max_inflight_messages=0,  # `Link` keeps the window; paho would scan it at every PUBACK.
    )


@contextlib.asynccontextmanager
async def _connect(broker: Broker, session: Session, version_5: bool) -> AsyncIterator[_Connection]:
    connection = _Connection(broker, session, version_5)
    await connection.open()
    try:
        yield connection
    finally:
        await connection.close()


def mqtt_bus(broker: Broker) -> Bus:
    """The way to open connections to this broker, each on the best terms that it accepts."""
    return Negotiator(broker, _connect).connect
