"""Checksums of content. They catch accidents, and are no signatures."""

import zlib
from typing import Final

import msgspec
from mypy_extensions import i64

from allocator.messages.arrivals import Arrival
from allocator.messages.control import Control

_PRIME: Final = 0x1FFF_FFFF_FFFF_FFFF  # 2**61 - 1
_BASE: Final = 1_000_003

_crc32: Final = zlib.crc32
_pack: Final = msgspec.msgpack.Encoder(order="deterministic").encode
_sorted_json: Final = msgspec.json.Encoder(order="deterministic").encode
_OF_NO_OFFERS: Final[int] = _crc32(_pack(None))


def fingerprint(arrival: Arrival) -> int:
    """A checksum of an arrival's content, which tells a repeat of its id from a conflict.

    The order of the keys does not matter. A collision only hides a conflict.
    """
    offers = arrival.offers
    checksum: int = _OF_NO_OFFERS if offers is None else _crc32(_pack(offers))
    kind, meta, winners = arrival.kind, arrival.meta, arrival.winners
    if kind is not None or meta is not None:
        checksum = _crc32(_sorted_json((kind, meta)), checksum)
    if (costs := arrival.costs) is not None:
        checksum = _crc32(_pack(costs), checksum)
    return checksum if winners is None else _crc32(_pack(winners), checksum)


def timed_fingerprint(arrival: Arrival) -> int:
    """An arrival's fingerprint, with the fields that only a timed pool reads."""
    checksum, terms = fingerprint(arrival), (arrival.priority, arrival.wait, arrival.hold)
    return checksum if terms == (None, None, None) else _crc32(_pack(terms), checksum)


def command_fingerprint(command: Control) -> int:
    """A checksum of a command, which tells a repeat of its id from a conflict."""
    return _crc32(msgspec.json.encode(command, order="deterministic", enc_hook=repr))


def extend(digest: i64, fingerprint: i64) -> i64:
    """The digest of some arrivals, in order, with one more. That of none is 0."""
    # This is (digest * _BASE + fingerprint) % _PRIME, within 64 bits: 2**61 counts as 1.
    upper = (digest >> 31) * _BASE
    lower = (digest & (0x7FFF_FFFF)) * _BASE
    return ((upper >> 30) + ((upper & (0x3FFF_FFFF)) << 31) + lower + fingerprint) % _PRIME
