"""Messages from what `mosquitto_sub` prints: with topics, with timestamps, or as JSON."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import TypeAlias

import msgspec

from adapters.files.encoding import compose
from adapters.files.json_values import json_values
from adapters.files.text import TextFile

# The line that it starts on, its payload, the pool that its topic names, and when it was captured.
Message: TypeAlias = tuple[int, bytes, str | None, object]

_STAMP = rb"\[?\d[\d:.,/+TZ-]{7,}(?: \d[\d:.,+Z-]{4,})?(?: [+-]\d{4}| [A-Z]{3,4})?\]?[ \t|]+"
_TOPIC_AND_PAYLOAD = re.compile(rb'(%s)?([^\s{\["]\S*/\S+)(?:[ \t]|$)(.*)' % _STAMP, re.DOTALL)
_STAMP_AND_PAYLOAD = re.compile(rb'(%s)()(\[?\s*\{\s*(?:".*|$))' % _STAMP, re.DOTALL)
_OUR_TOPIC = re.compile(
    rb"(?:%s)?\S+/(?:(?:arrivals|control|decisions(?:/\S+)?|waiting|changes|rejections|certificate"
    rb"|epochs)[ \t][\[{]|status o)" % _STAMP
)


class _Envelope(msgspec.Struct):
    """A message as `mosquitto_sub` prints it in JSON.

    `-F %j` gives the payload as a string, and `-F %J` as JSON.
    """

    topic: str
    payload: msgspec.Raw
    tst: object = None
    # A record may have a topic and a payload as fields of its own.
    offers: object = None
    kind: object = None
    command: object = None


_decode_envelope = msgspec.json.Decoder(_Envelope).decode


def is_capture(head: list[bytes]) -> bool:
    """Whether a file's first lines have the daemon's topics or timestamps before their payloads."""
    first = next(filter(bytes.strip, head), b"")
    return any(map(_OUR_TOPIC.match, head)) or bool(_STAMP_AND_PAYLOAD.fullmatch(first))


def may_be_envelope(record: bytes) -> bool:
    """A quick test of whether a record may be `mosquitto_sub`'s JSON around a payload."""
    return b'"payload"' in record and b'"topic"' in record


def captured_lines(file: TextFile) -> Iterator[Message]:
    """The messages in a capture of text.

    Each has a topic, a timestamp or both, and then a payload, which may go on over further lines.
    """
    topic, payload, size, start, stamp = None, list[bytes](), 0, 0, ""
    lines = chain(chain.from_iterable(file.line_blocks()), [b"end/of/file"])
    for number, line in enumerate(lines, 1):
        if match := _STAMP_AND_PAYLOAD.fullmatch(line) or _TOPIC_AND_PAYLOAD.fullmatch(line):
            if topic is not None:
                text = topic.decode(errors="replace")
                yield from _if_input(start, b"\n".join(payload), text, stamp or None)
            topic, payload, size, start = match[2], [match[3]], 0, number
            stamp = (match[1] or b"").decode().strip("[] \t|")
        elif size <= file.limits.message_bytes:
            payload.append(line)
            size += len(line) + 1


def in_json_values(file: TextFile) -> Iterator[Message]:
    """The messages in a JSON array or in indented objects, taken out of any envelopes."""
    return _unwrapped((line, compose(value)) for line, value in json_values(file))


def in_json_lines(file: TextFile) -> Iterator[Message]:
    """The messages in JSON Lines, taken out of any envelopes."""
    lines = enumerate(chain.from_iterable(file.line_blocks()), 1)
    return _unwrapped((number, line) for number, line in lines if line.strip())


def _unwrapped(records: Iterable[tuple[int, bytes]]) -> Iterator[Message]:
    """The payloads of those records that are envelopes, and the others as they are."""
    for line, record in records:
        try:
            envelope = _decode_envelope(record) if may_be_envelope(record) else None
            if envelope is None or any((envelope.offers, envelope.kind, envelope.command)):
                yield line, record, None, None
                continue
            payload = bytes(envelope.payload)
            if payload.startswith(b'"'):
                payload = msgspec.json.decode(payload).encode()
        except (ValueError, msgspec.DecodeError, RecursionError):
            yield line, record, None, None
        else:
            yield from _if_input(line, payload, envelope.topic, envelope.tst)


def _if_input(line: int, payload: bytes, topic: str, stamp: object) -> Iterator[Message]:
    *_, pool, suffix = f"/{topic}".split("/")
    if not topic:
        yield line, payload, None, stamp
    elif suffix in ("arrivals", "control") and pool != "decisions":
        yield line, payload, pool, stamp
