"""Values too large for one message, kept in chunks in a bucket of NATS's object store.

nats-py's own methods fall short here. Its chunks have random subjects, so nobody can find those of
a writer that was killed, and its reader waits for ever if they are gone.
"""

import base64
import contextlib
import hashlib
import json
import secrets
from collections.abc import Callable

from nats.js import api
from nats.js.errors import BadObjectMetaError, NotFoundError
from nats.js.object_store import ObjectStore

from adapters.journal.nats_connection import Nats

_CHUNK_BYTES = 1 << 19


class Objects:
    """Objects by name. A name has parts such as `note/ads/snapshot`, each fit for a subject."""

    def __init__(self, nats: Nats) -> None:
        self._nats, self._bucket = nats, f"{nats.settings.name}-objects"
        self._stream = f"OBJ_{self._bucket}"
        self._chunks, self._metas = f"$O.{self._bucket}.C.", f"$O.{self._bucket}.M."

    async def create(self) -> None:
        """Make the bucket, unless it is there."""
        streams = self._nats.streams
        if await self._nats.stream(self._stream) is None:
            await self._nats.create(lambda n: streams.create_object_store(self._bucket, replicas=n))

    async def put(self, name: str, content: bytes, most_bytes: int) -> None:
        """Store an object in chunks of at most this size, and drop what earlier writes left."""
        streams, stem = self._nats.streams, name.replace("/", ".")
        size, digest = min(_CHUNK_BYTES, most_bytes), _digest(content)
        starts = range(0, len(content), size)

        async def write_chunks() -> tuple[str, int]:
            # Each try has a subject of its own, as a chunk that timed out may still arrive.
            nuid = f"{stem}.{secrets.token_hex(8)}"
            subject = self._chunks + nuid
            stored = [await streams.publish(subject, content[at : at + size]) for at in starts]
            return nuid, stored[0].seq

        earlier = await self._info(name)
        nuid, first = await self._nats.persistently(write_chunks)
        info = api.ObjectInfo(
            name, self._bucket, nuid, size=len(content), chunks=len(starts), digest=digest
        )
        meta, replacing = json.dumps(info.as_dict()).encode(), {api.Header.ROLLUP.value: "sub"}
        subject = self._meta_of(name)
        await self._nats.persistently(lambda: streams.publish(subject, meta, headers=replacing))
        await self._nats.purge(self._stream, f"{self._chunks}{stem}.*", first)
        # One from storage format 2 or earlier has a random subject, which that purge misses.
        if earlier and not earlier.nuid.startswith(stem):
            await self._nats.purge(self._stream, self._chunks + earlier.nuid)

    async def get(self, name: str) -> bytes | None:
        """An object, or None if it is missing or damaged."""
        tried = None
        # Again if it was replaced meanwhile.
        while (info := await self._info(name)) and info.nuid != tried:
            content, seq, tried = bytearray(), 0, info.nuid
            while len(content) < (info.size or 0) and (
                chunk := await self._nats.message(self._stream, seq + 1, self._chunks + info.nuid)
            ):
                content += chunk.data or b""
                seq = chunk.seq or seq + 1
            if _digest(content) == info.digest:
                return bytes(content)
        return None

    async def drop(self, is_unwanted: Callable[[list[str]], bool]) -> None:
        """Drop the objects that are picked by the parts of their names."""
        stream = await self._nats.stream(self._stream, f"{self._metas}>")
        for subject in (stream and stream.state.subjects) or ():
            name = base64.urlsafe_b64decode(subject.removeprefix(self._metas)).decode()
            if is_unwanted(name.split("/")):
                if info := await self._info(name):
                    await self._nats.purge(self._stream, self._chunks + info.nuid)
                await self._nats.purge(self._stream, subject)

    async def drop_chunks(self, prefix: str) -> None:
        """Drop the chunks of all names below this one, even those whose write never finished."""
        subjects = f"{self._chunks}{prefix.replace('/', '.')}.>"
        # Usually there are none, and a purge would still wait for every replica's disk.
        if await self._nats.message(self._stream, 1, subjects):
            await self._nats.purge(self._stream, subjects)

    def _meta_of(self, name: str) -> str:
        return self._metas + base64.urlsafe_b64encode(name.encode()).decode()

    async def _info(self, name: str) -> api.ObjectInfo | None:
        async def ask() -> api.ObjectInfo | None:
            bucket = ObjectStore(self._bucket, self._stream, self._nats.streams)
            with contextlib.suppress(NotFoundError, BadObjectMetaError):
                return await bucket.get_info(name)
            return None

        return await self._nats.persistently(ask)


def _digest(content: bytes | bytearray) -> str:
    return f"SHA-256={base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode()}"
