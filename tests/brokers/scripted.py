"""A broker that answers as a test tells it to, for what no installed broker can be made to say."""

import asyncio
import contextlib
from dataclasses import dataclass, field

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from adapters.bus.address import Broker, Listen
from adapters.bus.aiomqtt_bus import mqtt_bus

CONNECT, PUBLISH, SUBSCRIBE, PING = 1, 3, 8, 12


@dataclass
class Scripted:
    # The CONNACK's properties, by paho's names.
    properties: dict = field(default_factory=dict)
    speaks_5: bool = True
    # How many of the first connections it closes with no answer.
    hang_ups: int = 0
    # Each packet received, as its type and its body.
    packets: list = field(default_factory=list)
    writers: list = field(default_factory=list)

    def bodies(self, kind):
        return [body for each, body in self.packets if each == kind]

    def versions(self):
        return [body[6] for body in self.bodies(CONNECT)]

    def hang_up(self):
        self.writers[-1].close()

    @contextlib.asynccontextmanager
    async def bus(self, **options):
        async with await asyncio.start_server(self._serve, "127.0.0.1", 0) as server:
            address = Listen(*server.sockets[0].getsockname())
            yield mqtt_bus(Broker("mqtt", address, **options))

    async def _serve(self, reader, writer):
        self.writers.append(writer)
        with contextlib.closing(writer), contextlib.suppress(EOFError, ConnectionError):
            while True:
                kind, body = await _read_packet(reader)
                self.packets.append((kind, body))
                if len(self.writers) <= self.hang_ups:
                    return
                if kind == CONNECT and body[6] == 5 and not self.speaks_5:
                    return
                if kind == CONNECT:
                    writer.write(self._connack(body[6]))
                elif kind == SUBSCRIBE:
                    granted = b"\1" * body.count(b"allocator/")
                    writer.write(bytes([0x90, 3 + len(granted), *body[:2], 0]) + granted)
                elif kind == PING:
                    writer.write(b"\xd0\0")

    def _connack(self, version):
        properties = Properties(PacketTypes.CONNACK)
        for name, value in self.properties.items():
            setattr(properties, name, value)
        body = b"\0\0" + (properties.pack() if version == 5 else b"")
        return bytes([0x20, len(body)]) + body


async def _read_packet(reader):
    kind, length = (await reader.readexactly(1))[0] >> 4, 0
    for shift in range(0, 28, 7):
        byte = (await reader.readexactly(1))[0]
        length |= (byte & 127) << shift
        if byte < 128:
            break
    return kind, await reader.readexactly(length)


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


async def stay(connection):
    await asyncio.Future()
