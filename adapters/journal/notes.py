"""The checksum on a journal's notes. A note that fails it counts as missing."""

import zlib
from typing import TypeVar

import msgspec

from adapters.factories import encode_msgpack, from_name

T = TypeVar("T")


def with_checksum(value: object) -> bytes:
    """A value as a note for the journal, which `checked` reads back."""
    content = encode_msgpack(value)
    return content + zlib.crc32(content).to_bytes(4)


def checked(note: bytes | None, kind: type[T]) -> T | None:
    """The value in a note, or None if that is missing, damaged or of another kind."""
    if not isinstance(note, bytes) or len(note) < 5:
        return None
    content = memoryview(note)[:-4]
    if zlib.crc32(content).to_bytes(4) != note[-4:]:
        return None
    try:
        return msgspec.msgpack.decode(content, type=kind, dec_hook=from_name)
    except msgspec.DecodeError:
        return None
