"""Each pool's journal as a JetStream stream, whose sequence numbers are the blocks' positions.

An append names the last sequence that it expects. So once another worker has appended anything,
this one can commit nothing more, whatever it believes about its lease.

A restore uses the same positions again. So it gives the pool's history a new name, which is in the
stream's subject and in the keys of its notes and objects. A worker that was frozen meanwhile still
has the old name, and can touch nothing.
"""

import asyncio
import contextlib
import functools
import secrets
from collections.abc import AsyncIterator, Sequence
from typing import Self

import msgspec
import nats.errors
from nats.js import api
from nats.js.errors import APIError, NoStreamResponseError, NotFoundError
from nats.js.kv import KeyValue

from adapters.journal.entries import FORMAT_VERSION
from adapters.journal.nats_connection import Nats
from adapters.journal.nats_objects import Objects
from adapters.journal.protocol import (
    MOVING_NOTE,
    NOTES,
    Block,
    Fenced,
    JournalError,
    Lost,
    Pruned,
    why_missing,
)

_WRONG_LAST_SEQUENCE = 10071
_HEADER_BYTES = 1024
_READ_BYTES, _READ_BLOCKS = 1 << 19, 256
_KNOWN_SEQS = 5000
_INLINE, _IN_AN_OBJECT = b"=", b">"
# It outlasts the pool's stream, and so tells a deleted one from one that was never made.
_BEGUN_NOTE = "begun"


class _Stored(msgspec.Struct, array_like=True):
    """A block as a message. One too large for a message has its body in the object store."""

    format: int
    # Tells this writer's block from an equal one of another's.
    writer: str = ""
    last_seq: int = 0
    checksum: int = 0
    body: bytes | None = None


_decode_stored = msgspec.msgpack.Decoder(_Stored).decode


class JetStreamStore:
    """A cluster's `Store`: a stream for each pool, a bucket of notes and one of large objects."""

    def __init__(self, nats: Nats, writable: bool) -> None:
        self.nats = nats
        self.writable = writable
        self.notes: KeyValue
        self.objects = Objects(nats)
        self.prefix = f"{nats.settings.name}-journal-"

    async def open(self) -> Self:
        """Connect, and for a writer, make the two buckets if they are missing. Call this first."""
        nats, name = self.nats, self.nats.settings.name
        await nats.connect()
        if self.writable:
            await self.objects.create()
        elif not await self.pools() and not await nats.stream(f"KV_{name}-notes"):
            raise JournalError(f"these servers have no cluster named {name!r}; see cluster.name")
        self.notes = await nats.bucket("notes")
        return self

    async def pools(self) -> list[str]:
        names = await self.nats.stream_names()
        return sorted(x.removeprefix(self.prefix) for x in names if x.startswith(self.prefix))

    async def journal(self, pool: str) -> "JetStreamJournal":
        stream = await self.nats.stream(self.prefix + pool)
        return JetStreamJournal(self, pool, _history_in(stream) if stream else pool)

    async def close(self) -> None:
        await self.nats.close()


def _history_in(stream: api.StreamInfo) -> str:
    return "".join(stream.config.subjects or ()).rpartition(".")[2]


class JetStreamJournal:
    """One pool's `Journal` in a cluster, with a message of its stream for each block."""

    def __init__(self, store: JetStreamStore, pool: str, history: str) -> None:
        self._store, self._nats, self._streams = store, store.nats, store.nats.streams
        self._pool, self._history, self._writer = pool, history, secrets.token_hex(8)
        self._stream = store.prefix + pool
        self._has_appended = False
        # By position, which spares a search most of its requests.
        self._last_seqs: dict[int, int] = {}

    @property
    def _subject(self) -> str:
        return f"_{self._nats.settings.name}.journal.{self._history}"

    @property
    def _message_bytes(self) -> int:
        return self._nats.client.max_payload - _HEADER_BYTES

    async def span(self) -> tuple[int, int]:
        stream = await self._nats.stream(self._stream)
        if stream is None:
            # Storage format 2 had no note of the beginning.
            if not (await self.get(_BEGUN_NOTE) or await self.get("confirmed")):
                return 1, 0
            # Asked again, as another worker may have begun the pool just now.
            if (stream := await self._nats.stream(self._stream)) is None:
                raise Lost(self._pool, f"the stream {self._stream} has been deleted")
        if _history_in(stream) != self._history:
            raise Fenced(f"pool {self._pool!r} has been restored from a backup")
        return max(1, stream.state.first_seq), stream.state.last_seq

    async def begin_at(self, position: int) -> None:
        """Make the stream for a journal that starts at `position`, unless it is there."""
        if await self.span() == (1, 0) and not await self._nats.stream(self._stream):
            await self._make_stream(position)

    async def begin_anew(self, position: int) -> None:
        """Drop every block and note, for a history that starts at `position`, as a restore does."""

        async def drop() -> None:
            with contextlib.suppress(NotFoundError):
                await self._streams.delete_stream(self._stream)

        await self._nats.persistently(drop)
        for name in NOTES:
            await self.put(name, b"")
        await self._store.objects.drop(lambda parts: parts[1].partition("=")[0] == self._pool)
        for kind in "note", "block":
            await self._store.objects.drop_chunks(f"{kind}/{self._history}")
        self._history, self._last_seqs = f"{self._pool}={secrets.token_hex(8)}", {}
        await self._make_stream(position)

    async def append(self, blocks: Sequence[Block]) -> None:
        if not self._store.writable:
            raise JournalError("the journal is open for reading only")
        for block in blocks:
            if block.position == 1:
                await self.begin_at(1)
            fits, name = len(block.body) <= self._message_bytes, self._object_of(block.position)
            if not fits:
                objects = self._store.objects
                await objects.put(f"{name}/{self._writer}", block.body, self._message_bytes)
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
            if fits and not self._has_appended and block.position > 1:
                # A former owner that was killed in mid-write was writing this very position.
                await self._store.objects.drop_chunks(name)
            self._has_appended = True

    async def read(self, first: int, last: int) -> list[Block]:
        blocks: list[Block] = []
        size, step = 0, self._nats.reads_at_once
        while first <= last and size < _READ_BYTES and len(blocks) < _READ_BLOCKS:
            positions = range(first, min(last + 1, first + step))
            for block in await asyncio.gather(*map(self._block, positions)):
                if block is None:
                    return blocks
                blocks.append(block)
                size += len(block.body)
            first = positions.stop
        return blocks

    async def survivors(self) -> AsyncIterator[Block]:
        """Every block that can still be read, whatever is missing between them."""
        position = 0
        while message := await self._nats.message(self._stream, position + 1, next_on=">"):
            position = message.seq or position + 1
            with contextlib.suppress(msgspec.DecodeError):
                if block := await self._whole(position, _decode_stored(message.data or b"")):
                    yield block

    async def find(self, seq: int) -> Block | None:
        low, last = await self.span()
        high = last + 1
        for position, last_seq in self._last_seqs.items():
            if last_seq < seq:
                low = max(low, position + 1)
            elif position >= low:
                high = min(high, position)
        missing = None
        while low < high:
            if (block := await self._block(middle := (low + high) // 2)) is None:
                missing = middle
            low, high = (low, middle) if block and block.last_seq >= seq else (middle + 1, high)
        if low > last and missing != last:
            return None
        if low <= last and (block := await self._block(low)):
            return block
        if isinstance(error := await why_missing(self, min(low, last)), Pruned):
            return await self.find(seq)
        raise error

    async def prune(self, before: int) -> None:
        await self._nats.purge(self._stream, self._subject, before)
        await self._store.objects.drop(
            lambda parts: parts[:2] == ["block", self._history] and int(parts[2]) < before
        )

    async def put(self, name: str, note: bytes) -> None:
        value = _INLINE + note
        if (name == "snapshot" and note) or len(note) > self._message_bytes:
            await self._store.objects.put(f"note/{self._history}/{name}", note, self._message_bytes)
            value = _IN_AN_OBJECT
        await self._nats.persistently(lambda: self._store.notes.put(self._key_of(name), value))

    async def get(self, name: str) -> bytes | None:
        async def ask() -> bytes | None:
            with contextlib.suppress(NotFoundError):
                return (await self._store.notes.get(self._key_of(name))).value
            return None

        value = await self._nats.persistently(ask)
        if value == _IN_AN_OBJECT:
            return await self._store.objects.get(f"note/{self._history}/{name}")
        return (value and value[1:]) or None

    def _key_of(self, note: str) -> str:
        return f"{self._pool if note in (_BEGUN_NOTE, MOVING_NOTE) else self._history}.{note}"

    def _object_of(self, position: int) -> str:
        return f"block/{self._history}/{position}"

    async def _make_stream(self, position: int) -> None:
        async def make(replicas: int) -> None:
            first = position if position > 1 else None
            config = api.StreamConfig(
                self._stream, subjects=[self._subject], num_replicas=replicas, first_seq=first
            )
            await self._streams.add_stream(config)

        await self._nats.create(make)
        await self.put(_BEGUN_NOTE, b"yes")

    async def _publish(self, position: int, message: bytes) -> None:
        """Append one message at `position`, or raise `Fenced` if another worker's is there.

        After a timeout this runs again. If the first try got through, reading back shows it.
        """
        headers = {api.Header.EXPECTED_LAST_SEQUENCE.value: str(position - 1)}
        try:
            await self._streams.publish(self._subject, message, headers=headers)
        except (NoStreamResponseError, nats.errors.TimeoutError):
            await self.span()  # It raises if the stream is gone or replaced, and not just away.
            raise
        except APIError as error:
            if error.err_code != _WRONG_LAST_SEQUENCE:
                raise
            if await self._message(position) != message:
                raise Fenced(f"another worker has written to pool {self._pool!r}") from None

    async def _message(self, position: int) -> bytes | None:
        # A leader that was just elected may not yet show all that is committed.
        for delay_seconds in (0.0, 0.1, 0.5):
            await asyncio.sleep(delay_seconds)
            if message := await self._nats.message(self._stream, position):
                return message.data or b""
        return None

    async def _block(self, position: int) -> Block | None:
        if (message := await self._message(position)) is None:
            return None
        try:
            stored = _decode_stored(message)
        except msgspec.DecodeError:
            problem = f"the journal is damaged at block {position}; restore it from a backup"
            raise JournalError(problem) from None
        if stored.format > FORMAT_VERSION:
            raise JournalError(f"the journal has format {stored.format}, from a newer allocator")
        self._remember(position, stored.last_seq)
        return await self._whole(position, stored)

    async def _whole(self, position: int, stored: _Stored) -> Block | None:
        body = stored.body
        if body is None:
            body = await self._store.objects.get(f"{self._object_of(position)}/{stored.writer}")
        return None if body is None else Block(position, stored.last_seq, stored.checksum, body)

    def _remember(self, position: int, last_seq: int) -> None:
        if len(self._last_seqs) >= _KNOWN_SEQS:
            self._last_seqs.clear()
        self._last_seqs[position] = last_seq
