"""A request's body, read whole and unpacked, or not at all."""

import contextlib
import zlib
from collections.abc import AsyncIterator

from aiohttp import web
from aiohttp.http import HttpProcessingError

from adapters.web.connections import SMALL_BYTES
from adapters.web.replies import HttpError
from adapters.web.request import Request

_PACKED = ("gzip", "x-gzip", "deflate", "br", "zstd")
_GZIP_OR_ZLIB, _RAW_DEFLATE = zlib.MAX_WBITS | 32, -zlib.MAX_WBITS
# Each costs a copy of all that follows it.
_MOST_MEMBERS = 1000


@contextlib.asynccontextmanager
async def held_body(request: Request, most_bytes: int) -> AsyncIterator[bytes]:
    """The body, which counts against the budget for bodies while the block runs."""
    budget = request.connection.connections.bodies
    if held := _bytes_to_reserve(request, most_bytes):
        await budget.take(held)
    try:
        body = await _read_body(request, most_bytes)
        if held > len(body):
            budget.give_back(held - len(body))
            held = len(body)
        yield body
    finally:
        if held:
            budget.give_back(held)


def _bytes_to_reserve(request: Request, most_bytes: int) -> int:
    """How much memory the body may take, or 0 if that is little enough for any connection."""
    if "Content-Encoding" in request.headers:
        return most_bytes
    content = request.content
    size = content.total_bytes if content.is_eof() else request.content_length or most_bytes
    return min(size, most_bytes) if size > SMALL_BYTES else 0


async def _read_body(request: Request, most_bytes: int) -> bytes:
    """The body, or of one over the limit, just enough for it to be rejected like any other.

    Raises `HttpError` if it is cut off or wrongly encoded.
    """
    content, connection = request.content, request.connection
    try:
        chunks = [content.read_nowait()]
        if not content.at_eof():
            connection.allow(connection.connections.patience_seconds, "send_time")
            if request.headers.get("Expect", "").lower() == "100-continue":
                connection.ask_for_the_body()
            size = len(chunks[0])
            while size <= most_bytes and (chunk := await content.readany()):
                chunks.append(chunk)
                size += len(chunk)
            connection.allow_to_serve()
        body = b"".join(chunks)
        encoding = request.headers.get("Content-Encoding", "").strip().lower()
        if encoding in _PACKED and len(body) <= most_bytes:
            return _unpack(body, encoding, most_bytes)
    except (ConnectionError, web.RequestPayloadError, HttpProcessingError, zlib.error):
        raise HttpError(400, "the body is cut off or wrongly encoded") from None
    return body


def _unpack(packed: bytes, encoding: str, most_bytes: int) -> bytes:
    if encoding in ("br", "zstd"):
        raise HttpError(400, f"a body may be packed with gzip or deflate, but not {encoding}")
    # Some clients leave out the header that `deflate` should have, whose first byte ends in 8.
    is_raw = encoding == "deflate" and int.from_bytes(packed[:1]) & 0xF != zlib.DEFLATED
    body = bytearray()
    for _ in range(_MOST_MEMBERS):
        member = zlib.decompressobj(_RAW_DEFLATE if is_raw else _GZIP_OR_ZLIB)
        body += member.decompress(packed, most_bytes + 1 - len(body))
        if len(body) > most_bytes or (member.eof and not member.unused_data):
            return bytes(body)
        if not member.eof:
            break
        packed = member.unused_data
    raise zlib.error
