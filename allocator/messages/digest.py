"""Checksums of content. They catch accidents, and are no signatures."""

import zlib
from typing import Final

import msgspec

from allocator.messages.arrivals import Arrival
from allocator.messages.control import Control

_PRIME: Final = 2**61 - 1
_BASE: Final = 1_000_003

_crc32: Final = zlib.crc32
_pack: Final = msgspec.msgpack.Encoder(order="deterministic").encode
_sorted_json: Final = msgspec.json.Encoder(order="deterministic").encode


def fingerprint(arrival: Arrival) -> int:
    """Of the content, whatever the order of its keys. A collision only hides a conflict."""
    checksum: int = _crc32(_pack(arrival.offers))
    kind, meta, winners = arrival.kind, arrival.meta, arrival.winners
    if kind is not None or meta is not None:
        checksum = _crc32(_sorted_json((kind, meta)), checksum)
    return checksum if winners is None else _crc32(_pack(winners), checksum)


def command_fingerprint(command: Control) -> int:
    return _crc32(msgspec.json.encode(command, order="deterministic", enc_hook=repr))


def extend(digest: int, fingerprint: int) -> int:
    """The digest of some arrivals, in order, with one more. That of none is 0."""
    return (digest * _BASE + fingerprint) % _PRIME
