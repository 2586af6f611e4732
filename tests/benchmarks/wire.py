"""Just enough MQTT 3.1.1 on a raw socket to load a broker without being the bottleneck."""

import socket
import time


def _packet(first_byte, body):
    length, remaining = bytearray(), len(body)
    while True:
        remaining, digit = divmod(remaining, 128)
        length.append(digit | 128 * bool(remaining))
        if not remaining:
            return bytes([first_byte]) + length + body


def _text(words):
    return len(words).to_bytes(2) + words.encode()


class Wire:
    def __init__(self, port, name, topics):
        self._socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._incoming, self._outgoing, self._packet_id = b"", [], 0
        self._outgoing.append(_packet(0x10, _text("MQTT") + b"\x04\x02\x00\x00" + _text(name)))
        self._outgoing.append(
            _packet(0x82, b"\x00\x01" + b"".join(_text(t) + b"\x01" for t in topics))
        )
        self._subscribed = False
        while not self._subscribed:
            self.receive()

    def close(self):
        self._socket.close()

    def publish(self, topic, payload):
        self._packet_id = self._packet_id % 65_535 + 1
        self._outgoing.append(_packet(0x32, _text(topic) + self._packet_id.to_bytes(2) + payload))

    def receive(self):
        """Send what waits, read once, and return the payloads that came."""
        self._socket.sendall(b"".join(self._outgoing))
        self._outgoing.clear()
        chunk = self._socket.recv(1 << 20)
        assert chunk, "the broker hung up"
        data, at, payloads = self._incoming + chunk, 0, []
        while (found := _frame(data, at)) is not None:
            kind, (start, at) = data[at] >> 4, found
            self._subscribed |= kind == 9
            if kind == 3:
                packet_id = start + 2 + int.from_bytes(data[start : start + 2])
                self._outgoing.append(b"\x40\x02" + data[packet_id : packet_id + 2])
                payloads.append(data[packet_id + 2 : at])
        self._incoming = data[at:]
        return payloads


def _frame(data, at):
    length = 0
    for place, byte in enumerate(data[at + 1 : at + 5]):
        length |= (byte & 127) << 7 * place
        if byte < 128:
            start = at + 2 + place
            return (start, start + length) if start + length <= len(data) else None
    return None


def pump(port, payloads, pools=("ads",), window=500):
    """Seconds until every message is answered, with `window` unanswered at a time."""
    wire = Wire(port, "load", [f"allocator/{pool}/decisions" for pool in pools])
    started, waiting = time.perf_counter(), 0
    for number, payload in enumerate(payloads):
        wire.publish(f"allocator/{pools[number % len(pools)]}/arrivals", payload)
        waiting += 1
        while waiting >= window:
            waiting -= len(wire.receive())
    while waiting > 0:
        waiting -= len(wire.receive())
    seconds = time.perf_counter() - started
    wire.close()
    return seconds


def round_trips(port, payloads, per_second):
    """Each message's wait, counted from when it was due, so that a stall delays those behind it."""
    wire, waits = Wire(port, "load", ["allocator/ads/decisions"]), []
    due = time.perf_counter()
    for payload in payloads:
        due += 1 / per_second
        if (early := due - time.perf_counter()) > 0:
            time.sleep(early)
        sent = time.perf_counter() if early > 0 else due
        wire.publish("allocator/ads/arrivals", payload)
        while not wire.receive():
            pass
        waits.append(time.perf_counter() - sent)
    wire.close()
    return waits
