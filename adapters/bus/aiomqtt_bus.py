"""The bus on aiomqtt. This is the only file that reaches past it, to the paho client inside.

aiomqtt connects, subscribes and keeps alive. For the rest its own paths will not do: it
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
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from adapters.bus.address import Broker
from adapters.bus.link import (
    GOODBYE_SECONDS,
    NEVER_EXPIRES,
    WINDOW,
    Link,
    Parcel,
    UnsupportedProtocol,
    check_granted,
    connect_seconds,
)
from adapters.bus.protocol import BusError, Delivery, Publication, Refused, Session
from adapters.tasks import cancel

_PACKETS_PER_TURN = 256
_UNSUPPORTED_PROTOCOL = 0x84

# Every failure is reported once, by whoever reconnects.
_silent = logging.getLogger("aiomqtt.silent")
_silent.disabled = True


class _Connection(Link):
    def __init__(self, broker: Broker, session: Session, version_5: bool) -> None:
        super().__init__(broker)
        self._loop = asyncio.get_running_loop()
        self._client = _make_client(broker, session, version_5)
        self._sent: dict[int, tuple[Publication, Parcel]] = {}
        self._paused = False
        self.will_stands = session.will is not None
        self._paho = inner = self._client._client
        inner.manual_ack_set(True)
        inner.disable_logger()
        inner.on_message, inner.on_publish = self._on_message, self._on_publish
        inner.on_connect, inner.on_disconnect = self._on_connect, self._on_disconnect
        self._client._disconnected.add_done_callback(self._on_end)
        dial = functools.partial(self._dial, self._client._client_connect)
        self._client._client_connect = dial  # type: ignore[method-assign]
        self._dialling = False

    async def open(self) -> None:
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
        """A session with a will just hangs up, since a polite goodbye would cancel the will."""
        try:
            if not self.failure.done() and not self.will_stands:
                with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                    async with asyncio.timeout(GOODBYE_SECONDS):
                        await self._client.__aexit__(None, None, None)
        finally:
            self._abandon()

    async def subscribe(self, topics: Sequence[str]) -> None:
        try:
            filters = [(topic, 1) for topic in topics]
            codes = await self.patiently(self._client.subscribe(filters, timeout=math.inf))
        except aiomqtt.MqttError as error:
            raise BusError(f"cannot subscribe: {error}") from None
        check_granted(topics, [getattr(code, "value", code) for code in codes])

    def resume_reading(self) -> None:
        if self._paused and (connection := self._paho.socket()):
            self._paused = False
            self._loop.add_reader(connection.fileno(), self._read)
            self._loop.call_soon(self._read)  # TLS may hold bytes that the socket no longer shows.

    def send(self, publication: Publication, parcel: Parcel) -> None:
        properties = None
        if publication.correlation is not None:
            properties = Properties(PacketTypes.PUBLISH)
            properties.CorrelationData = publication.correlation
        topic, payload, retain = publication.topic, publication.payload, publication.retain
        info = self._paho.publish(topic, payload, 1, retain, properties)
        if info.rc:
            self.fail(BusError(f"cannot publish: {paho.error_string(info.rc)}"))
        self._sent[info.mid] = publication, parcel

    def _dial(self, connect: Callable[[], None]) -> None:
        """In a thread, which cannot be cancelled: what it opens too late is closed after it."""
        self._dialling = True
        try:
            connect()
        finally:
            self._dialling = False
            with contextlib.suppress(RuntimeError):  # The loop is gone, and the process follows.
                self._loop.call_soon_threadsafe(self._hang_up_if_failed)

    def _read(self) -> None:
        """Many packets a turn, where aiomqtt reads one: what is waiting makes one commit."""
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

    def _on_publish(
        self, _: paho.Client, __: Any, packet_id: int, code: ReasonCode, ___: Any
    ) -> None:
        self.answered(*self._sent.pop(packet_id), str(code) if code.is_failure else None)

    def _on_connect(self, *arguments: Any) -> None:
        code, properties = arguments[3:]
        if code.is_failure:
            kind = UnsupportedProtocol if code.value == _UNSUPPORTED_PROTOCOL else Refused
            self.fail(kind(f"the broker refused the login: {code}"))
        elif properties is not None:
            names = "ReceiveMaximum", "MaximumPacketSize"
            self.respect(*(getattr(properties, name, None) for name in names))
        self._client._on_connect(*arguments)

    def _on_disconnect(self, *arguments: Any) -> None:
        reason = str(arguments[3])
        known = "" if reason == "Unspecified error" else f": {reason}"
        self.fail(BusError(f"the connection ended{known}"))
        self._client._on_disconnect(*arguments)

    def _on_end(self, ended: asyncio.Future[None]) -> None:
        cause = None if ended.cancelled() else ended.exception()
        self.fail(BusError(f"the connection ended: {cause}"))

    def _abandon(self) -> None:
        self.fail(BusError("the connection was closed"))
        self._hang_up_if_failed()

    def _hang_up_if_failed(self) -> None:
        if self.failure.done() and not self._dialling and (connection := self._paho.socket()):
            # aiomqtt registers its writer a turn late, so that turn must come before the close.
            self._paho.on_socket_register_write = lambda *_: None
            self._loop.remove_reader(connection.fileno())
            self._loop.call_soon(self._paho._sock_close)
            if self._client._misc_task:
                self._client._misc_task.cancel()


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
async def connect(broker: Broker, session: Session, version_5: bool) -> AsyncIterator[_Connection]:
    connection = _Connection(broker, session, version_5)
    await connection.open()
    try:
        yield connection
    finally:
        await connection.close()
