"""Each pool's journal as a JetStream stream, whose sequence numbers are the blocks' positions.

An append names the last sequence that it expects. So once another worker has appended anything,
this one can commit nothing more, whatever it believes about its lease.
"""

import asyncio
import contextlib
import functools
import io
import secrets
from collections.abc import Sequence
from typing import Self

import msgspec
import nats.errors
from nats.js import api
from nats.js.errors import APIError, DigestMismatchError, NotFoundError
from nats.js.kv import KeyValue
from nats.js.object_store import ObjectStore

from adapters.journal.entries import FORMAT_VERSION
from adapters.journal.nats_connection import Nats
from adapters.journal.protocol import NOTES, Block, Fenced, JournalError
from adapters.tasks import cancellably

_WRONG_LAST_SEQUENCE = 10071
_HEADER_BYTES = 1024
_READ_BYTES, _READ_AT_ONCE = 1 << 19, 64
_OBJECT_SECONDS = 60.0
_KNOWN_SEQS = 5000
_INLINE, _IN_AN_OBJECT = b"=", b">"


class _Stored(msgspec.Struct, array_like=True):
    """A block as a message. One too large for a message has its body in the object store."""

    format: int
    # Tells this writer's block from an equal one of another's.
    writer: str = ""
    last_seq: int = 0
    checksum: int = 0
    body: bytes | None = None


class JetStreamStore:
    """A cluster's `Store`: a stream for each pool, a bucket of notes and one of large objects."""

    def __init__(self, nats: Nats, writable: bool) -> None:
        self.nats = nats
        self.writable = writable
        self.notes: KeyValue
        self.objects: ObjectStore

    async def open(self) -> Self:
        """Connect, and make the two buckets if they are missing. Call this before all else."""
        nats, name = self.nats, f"{self.nats.settings.name}-objects"

        async def objects(replicas: int) -> ObjectStore:
            with contextlib.suppress(NotFoundError):
                return await nats.streams.object_store(name)
            return await nats.streams.create_object_store(name, replicas=replicas)

        await nats.connect()
        self.notes, self.objects = await nats.bucket("notes"), await nats.create(objects)
        return self

    async def pools(self) -> list[str]:
        prefix, pools, offset = f"{self.nats.settings.name}-journal-", [], 0
        while page := await self.nats.persistently(lambda: self.nats.streams.streams_info(offset)):  # noqa: B023
            names = [each.config.name or "" for each in page if each.state.messages]
            pools += [name.removeprefix(prefix) for name in names if name.startswith(prefix)]
            offset += len(page)
        return sorted(pools)

    async def journal(self, pool: str) -> "JetStreamJournal":
        return JetStreamJournal(self, pool)

    async def close(self) -> None:
        await self.nats.close()


class JetStreamJournal:
    """One pool's `Journal` in a cluster, with a message of its stream for each block."""

    def __init__(self, store: JetStreamStore, pool: str) -> None:
        self._store, self._nats, self._streams = store, store.nats, store.nats.streams
        self._pool, self._writer = pool, secrets.token_hex(8)
        self._stream = f"{store.nats.settings.name}-journal-{pool}"
        self._subject = f"_{store.nats.settings.name}.journal.{pool}"
        self._exists = False
        # By position, which spares a search most of its requests.
        self._last_seqs: dict[int, int] = {}

    @property
    def _message_bytes(self) -> int:
        return self._nats.client.max_payload - _HEADER_BYTES

    async def span(self) -> tuple[int, int]:
        async def ask() -> tuple[int, int]:
            try:
                state = (await self._streams.stream_info(self._stream)).state
            except NotFoundError:
                return 1, 0
            self._exists = True
            return max(1, state.first_seq), state.last_seq

        return await self._nats.persistently(ask)

    async def begin_at(self, position: int) -> None:
        """Make the stream, for a journal that starts at `position`."""

        async def make(replicas: int) -> None:
            first = position if position > 1 else None
            config = api.StreamConfig(
                self._stream, subjects=[self._subject], num_replicas=replicas, first_seq=first
            )
            await self._streams.add_stream(config)

        await self.span()
        if not self._exists:
            await self._nats.create(make)
            self._exists = True

    async def delete(self) -> None:
        """Drop every block and note. Only a restore does this, while no worker runs."""

        async def drop() -> None:
            with contextlib.suppress(NotFoundError):
                await self._streams.delete_stream(self._stream)

        await self._nats.persistently(drop)
        self._exists, self._last_seqs = False, {}
        for name in NOTES:
            await self.put(name, b"")

    async def append(self, blocks: Sequence[Block]) -> None:
        if not self._store.writable:
            raise JournalError("the journal is open for reading only")
        if not self._exists:
            await self.begin_at(1)
        for block in blocks:
            fits = len(block.body) <= self._message_bytes
            if not fits:
                await self._put_object(
                    f"block/{self._pool}/{block.position}/{self._writer}", block.body
                )
            stored = _Stored(
                FORMAT_VERSION,
                self._writer,
                block.last_seq,
                block.checksum,
                block.body if fits else None,
            )
            message = msgspec.msgpack.encode(stored)
            await self._nats.persistently(functools.partial(self._publish, block.position, message))
            self._remember(block.position, block.last_seq)

    async def read(self, first: int, last: int) -> list[Block]:
        blocks: list[Block] = []
        size, step = 0, 1
        while first <= last and size < _READ_BYTES and len(blocks) < 4 * _READ_AT_ONCE:
            positions = range(first, min(last + 1, first + step))
            for block in await asyncio.gather(*map(self._block, positions)):
                if block is None:
                    return blocks
                blocks.append(block)
                size += len(block.body)
            first, step = positions.stop, min(_READ_AT_ONCE, 2 * step)
        return blocks

    async def find(self, seq: int) -> Block | None:
        low, last = await self.span()
        high = last + 1
        for position, last_seq in self._last_seqs.items():
            if last_seq < seq:
                low = max(low, position + 1)
            elif position >= low:
                high = min(high, position)
        while low < high:
            block = await self._block(middle := (low + high) // 2)
            low, high = (low, middle) if block and block.last_seq >= seq else (middle + 1, high)
        return await self._block(low) if low <= last else None

    async def prune(self, before: int) -> None:
        await self._nats.persistently(lambda: self._streams.purge_stream(self._stream, seq=before))
        with contextlib.suppress(nats.errors.Error, OSError):  # The next pruning tries again.
            async with asyncio.timeout(_OBJECT_SECONDS):
                for each in await cancellably(self._store.objects.list(ignore_deletes=True)):
                    kind, pool, *rest = each.name.split("/")
                    if (kind, pool) == ("block", self._pool) and int(rest[0]) < before:
                        await cancellably(self._store.objects.delete(each.name))

    async def put(self, name: str, note: bytes) -> None:
        value = _INLINE + note
        if (name == "snapshot" and note) or len(note) > self._message_bytes:
            await self._put_object(f"note/{self._pool}/{name}", note)
            value = _IN_AN_OBJECT
        await self._nats.persistently(lambda: self._store.notes.put(f"{self._pool}.{name}", value))

    async def get(self, name: str) -> bytes | None:
        async def ask() -> bytes | None:
            with contextlib.suppress(NotFoundError):
                return (await self._store.notes.get(f"{self._pool}.{name}")).value
            return None

        value = await self._nats.persistently(ask)
        if value == _IN_AN_OBJECT:
            return await self._get_object(f"note/{self._pool}/{name}")
        return (value and value[1:]) or None

    async def _publish(self, position: int, message: bytes) -> None:
        """Append one message at `position`, or raise `Fenced` if another worker's is there.

        After a timeout this runs again. If the first try got through, reading back shows it.
        """
        headers = {api.Header.EXPECTED_LAST_SEQUENCE.value: str(position - 1)}
        try:
            await self._streams.publish(self._subject, message, headers=headers)
        except APIError as error:
            if error.err_code != _WRONG_LAST_SEQUENCE:
                raise
            if await self._message(position) != message:
                raise Fenced(f"another worker has written to pool {self._pool!r}") from None

    async def _message(self, position: int) -> bytes | None:
        # A leader that was just elected may not yet show all that is committed.
        for delay_seconds in (0.0, 0.1, 0.5):
            await asyncio.sleep(delay_seconds)
            with contextlib.suppress(NotFoundError):
                return (await self._streams.get_msg(self._stream, position)).data
        return None

    async def _block(self, position: int) -> Block | None:
        message = await self._nats.persistently(lambda: self._message(position))
        if message is None:
            return None
        try:
            stored = msgspec.msgpack.decode(message, type=_Stored)
        except msgspec.DecodeError:
            raise JournalError(f"the journal is damaged at block {position}") from None
        if stored.format > FORMAT_VERSION:
            raise JournalError(f"the journal has format {stored.format}, from a newer allocator")
        body = stored.body
        if body is None:
            body = await self._get_object(f"block/{self._pool}/{position}/{stored.writer}")
        self._remember(position, stored.last_seq)
        return None if body is None else Block(position, stored.last_seq, stored.checksum, body)

    def _remember(self, position: int, last_seq: int) -> None:
        if len(self._last_seqs) >= _KNOWN_SEQS:
            self._last_seqs.clear()
        self._last_seqs[position] = last_seq

    async def _put_object(self, name: str, content: bytes) -> None:
        chunk_bytes = min(1 << 19, self._message_bytes)
        meta = api.ObjectMeta(name, options=api.ObjectMetaOptions(max_chunk_size=chunk_bytes))
        await self._nats.persistently(lambda: self._store.objects.put(name, content, meta))

    async def _get_object(self, name: str) -> bytes | None:
        async def ask() -> bytes | None:
            content = io.BytesIO()
            with contextlib.suppress(NotFoundError, DigestMismatchError):
                await asyncio.wait_for(self._store.objects.get(name, content), _OBJECT_SECONDS)
                return content.getvalue()
            return None

        return await self._nats.persistently(ask)
