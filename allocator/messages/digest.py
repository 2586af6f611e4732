"""Checksums of content. They catch accidents, and are no signatures."""

import zlib

import msgspec

from allocator.messages.arrivals import Arrival

_PRIME = 2**61 - 1
_BASE = 1_000_003

_pack = msgspec.msgpack.Encoder(order="deterministic").encode
_sorted_json = msgspec.json.Encoder(order="deterministic").encode


def fingerprint(arrival: Arrival) -> int:
    """Of the content, whatever the order of its keys. A collision only hides a conflict."""
    checksum = zlib.crc32(_pack(arrival.offers))
    if arrival.kind is None and arrival.meta is None:
        return checksum
    return zlib.crc32(_sorted_json((arrival.kind, arrival.meta)), checksum)


def extend(digest: int, fingerprint: int) -> int:
    """The digest of some arrivals, in order, with one more. That of none is 0."""
    return (digest * _BASE + fingerprint) % _PRIME


def join(digest: int, later: int, count: int) -> int:
    """As `extend` by each of `count` arrivals, whose own digest is `later`."""
    return (digest * pow(_BASE, count, _PRIME) + later) % _PRIME
