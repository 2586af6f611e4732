"""Every pool's journal in one SQLite file: WAL, synchronous=FULL, one writer.

Writes that wait while a commit is under way share the next one, whichever pools they are for.
"""

import asyncio
import contextlib
import os
import queue
import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

from adapters.errors import explain
from adapters.journal.entries import FORMAT_VERSION
from adapters.journal.protocol import Block, JournalError

T = TypeVar("T")
_Statement: TypeAlias = tuple[str, tuple[Any, ...]]

FILE_NAME = "journal.sqlite"
RESTORING_NAME = "restore-in-progress"
MIGRATED_NAME = "journal.sqlite.migrated"
_APPLICATION_ID = 0x616C6C6F
_READ_BYTES = 1 << 19
_PRUNED_BLOCKS_PER_COMMIT = 200
# A note waits so long to share a commit, as one of its own would hold the next decision up.
_NOTE_WAITS_SECONDS = 0.02
# Large, rewritten often and rebuilt if lost: a file of its own keeps it out of the commits' way.
_NOTE_IN_A_FILE = "snapshot"
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE blocks (
        pool TEXT NOT NULL, position INTEGER NOT NULL, last_seq INTEGER NOT NULL,
        checksum INTEGER NOT NULL, body BLOB NOT NULL, UNIQUE (pool, position)
    );
    CREATE INDEX blocks_by_seq ON blocks (pool, last_seq, position);
    CREATE TABLE notes (
        pool TEXT NOT NULL, name TEXT NOT NULL, value BLOB NOT NULL, UNIQUE (pool, name)
    );
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""
_SELECT = "SELECT position, last_seq, checksum, body FROM blocks WHERE pool = ?"
_FLOOR = "coalesce((SELECT value FROM notes WHERE pool = ?1 AND name = 'first'), 1)"
_LAST = f"(SELECT coalesce(max(position), {_FLOOR} - 1) FROM blocks WHERE pool = ?1)"
# A block that does not follow the last gets a NULL position, which the table refuses.
_APPEND = f"INSERT INTO blocks VALUES (?1, CASE WHEN ?2 = {_LAST} + 1 THEN ?2 END, ?3, ?4, ?5)"
_INSERT = "INSERT INTO blocks VALUES (?, ?, ?, ?, ?)"
_PUT = "INSERT OR REPLACE INTO notes VALUES (?, ?, ?)"


class _Write(NamedTuple):
    """Statements that wait for the writing thread, and the future that tells of their commit."""

    statements: list[_Statement]
    done: asyncio.Future[None]
    can_wait: bool


class SqliteStore:
    """A single daemon's `Store`. One thread reads and one writes, so the event loop never waits."""

    def __init__(self, directory: Path, *, writable: bool, name: str = FILE_NAME) -> None:
        self.directory = directory
        self._path = directory / name
        self._writes: queue.SimpleQueue[_Write | None] = queue.SimpleQueue()
        self._reading = ThreadPoolExecutor(1, "journal-reader")
        self._writing: threading.Thread | None = None
        # It goes with the first write, so that a start which fails leaves the old format.
        self._upgrade: list[_Statement] = []
        with self.explained("open"):
            if writable:
                self._check_not_lost()
                writer = self._connect("rwc")
                writer.execute("PRAGMA journal_mode = WAL")
                writer.execute("PRAGMA synchronous = FULL")
                writer.execute("PRAGMA fullfsync = ON")
                if not (version := writer.execute("PRAGMA user_version").fetchone()[0]):
                    writer.executescript(_SCHEMA)
                elif version < FORMAT_VERSION:
                    self._upgrade.append((f"PRAGMA user_version = {FORMAT_VERSION}", ()))
                self._writing = threading.Thread(target=self._write_all, args=[writer], daemon=True)
                self._writing.start()
            self._reader = self._connect_to_read()

    async def pools(self) -> list[str]:
        query = "SELECT DISTINCT pool FROM blocks ORDER BY pool"
        return await self.query(query, (), lambda rows: [pool for (pool,) in rows])

    async def journal(self, pool: str) -> "SqliteJournal":
        return SqliteJournal(self, pool)

    async def copy_to(self, path: Path) -> None:
        """Copy the file in one read transaction, which no write restarts or waits for."""
        await self.query("VACUUM INTO ?", (str(path),), list)

    async def close(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._reading, self._close)
        self._reading.shutdown()

    async def query(
        self, sql: str, parameters: tuple[Any, ...], take: Callable[[sqlite3.Cursor], T]
    ) -> T:
        """Run a query on the reading thread, and return what `take` makes of its rows there."""

        def run() -> T:
            with self.explained("read"), contextlib.closing(self._reader.cursor()) as cursor:
                return take(cursor.execute(sql, parameters))

        return await asyncio.get_running_loop().run_in_executor(self._reading, run)

    async def write(self, statements: list[_Statement], *, can_wait: bool = False) -> None:
        """Commit the statements together. With `can_wait`, they wait a little to share a commit."""
        if self._writing is None:
            raise JournalError(f"the journal {self._path} is open for reading only")
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._writes.put(_Write(statements, done, can_wait))
        await done

    @contextlib.contextmanager
    def explained(self, action: str) -> Iterator[None]:
        """Turn errors of SQLite and of the system into a `JournalError` that says what to do."""
        try:
            yield
        except OSError as error:
            raise JournalError(f"cannot {action} {self._path}: {explain(error)}") from None
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorname", "")
            advice = ""
            if code.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
                advice = "; it is damaged, so restore it from a backup"
            elif code.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
                advice = "; the disk may be full. Nothing unstored was acknowledged"
            raise JournalError(
                f"cannot {action} the journal {self._path}: {error}{advice}"
            ) from None

    def _check_not_lost(self) -> None:
        """SQLite would start afresh, and delete the log with the last commits in it."""
        log, path = self._path.with_name(f"{self._path.name}-wal"), self._path
        if log.exists() and log.stat().st_size and not (path.exists() and path.stat().st_size):
            raise JournalError(
                f"the journal {path} is lost, as only {log.name} is left. "
                "Put a backup in place with `allocator restore`"
            )

    def _connect_to_read(self) -> sqlite3.Connection:
        try:
            return self._connect("ro")
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY")):
                raise
        # SQLite cannot make its shared-memory file in a read-only folder. A running daemon would
        # have left one, so there is no writer to share with.
        has_log = self._path.with_name(f"{self._path.name}-wal").exists()
        return self._connect("ro", "&vfs=unix-none" if has_log else "&immutable=1")

    def _connect(self, mode: str, unshared: str = "") -> sqlite3.Connection:
        uri = f"{self._path.absolute().as_uri()}?mode={mode}{unshared}"
        connection = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
        if unshared:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        application, version, tables = connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if application != _APPLICATION_ID and (tables or mode == "ro"):
            raise JournalError(f"{self._path} is not a journal of this program")
        if version > FORMAT_VERSION:
            raise JournalError(
                f"the journal {self._path} has format {version}, from a newer allocator; "
                f"this one reads format {FORMAT_VERSION}. Upgrade to open it"
            )
        return connection

    def _close(self) -> None:
        self._reader.close()
        if self._writing:
            self._writes.put(None)
            self._writing.join()

    def _write_all(self, connection: sqlite3.Connection) -> None:
        closing = False
        while not closing:
            waiting = [first := self._writes.get()]
            if first and first.can_wait:
                with contextlib.suppress(queue.Empty):
                    waiting.append(self._writes.get(timeout=_NOTE_WAITS_SECONDS))
            waiting.extend(self._writes.get() for _ in range(self._writes.qsize()))
            closing = None in waiting
            if writes := [write for write in waiting if write]:
                statements = [each for write in writes for each in write.statements]
                error = self._commit(connection, self._upgrade + statements)
                self._upgrade = self._upgrade if error else []
                futures = [write.done for write in writes]
                with contextlib.suppress(RuntimeError):  # The loop is gone, and nobody waits.
                    futures[0].get_loop().call_soon_threadsafe(_finish, futures, error)
        with contextlib.suppress(sqlite3.Error):
            connection.close()

    def _commit(
        self, connection: sqlite3.Connection, statements: list[_Statement]
    ) -> Exception | None:
        try:
            with self.explained("write"), connection:
                if len(statements) > 1:
                    connection.execute("BEGIN IMMEDIATE")
                for statement in statements:
                    connection.execute(*statement)
        except Exception as error:
            return error
        return None


def _finish(futures: list[asyncio.Future[None]], error: Exception | None) -> None:
    for future in futures:
        if future.done():
            continue
        if error:
            future.set_exception(error)
        else:
            future.set_result(None)


class SqliteJournal:
    """One pool's `Journal`: its rows in the shared file, and its snapshot in a file of its own."""

    def __init__(self, store: SqliteStore, pool: str) -> None:
        self._store, self._pool = store, pool
        # Capitals are marked, since some file systems ignore case.
        name = "".join(f"+{letter}" if letter.isupper() else letter for letter in pool)
        self._file = store.directory / f"{name}.{_NOTE_IN_A_FILE}"

    async def span(self) -> tuple[int, int]:
        return await self._store.query(f"SELECT {_FLOOR}, {_LAST}", (self._pool,), next)

    async def append(self, blocks: Sequence[Block], *, allow_gaps: bool = False) -> None:
        """Add blocks. Gaps are only for keeping what is left of a damaged journal."""
        rows = [(self._pool, b.position, b.last_seq, b.checksum, b.body) for b in blocks]
        await self._store.write([(_INSERT if allow_gaps else _APPEND, row) for row in rows])

    async def read(self, first: int, last: int) -> list[Block]:
        sql = f"{_SELECT} AND position BETWEEN max(?, {_FLOOR}) AND ? ORDER BY position"
        return await self._store.query(sql, (self._pool, first, last), _some_blocks)

    async def find(self, seq: int) -> Block | None:
        held = f"+position >= {_FLOOR}"  # The plus keeps SQLite on the index by seq.
        sql = f"{_SELECT} AND last_seq >= ? AND {held} ORDER BY last_seq, position LIMIT 1"
        return next(iter(await self._store.query(sql, (self._pool, seq), _some_blocks)), None)

    async def prune(self, before: int) -> None:
        """Moves the floor at once, then deletes in small commits that hold no decision up.

        An empty journal then starts at `before`, as the copy of a pruned one must.
        """
        await self._store.write([(_PUT, (self._pool, "first", before))])
        lowest = "SELECT min(position) FROM blocks WHERE pool = ?"
        (position,) = await self._store.query(lowest, (self._pool,), next)
        while position is not None and position < before:
            position = min(before, position + _PRUNED_BLOCKS_PER_COMMIT)
            sql = "DELETE FROM blocks WHERE pool = ? AND position < ?"
            await self._store.write([(sql, (self._pool, position))])

    async def put(self, name: str, note: bytes) -> None:
        if name == _NOTE_IN_A_FILE:
            await asyncio.to_thread(self._replace_file, note)
        else:
            await self._store.write([(_PUT, (self._pool, name, note))], can_wait=True)

    async def get(self, name: str) -> bytes | None:
        if name == _NOTE_IN_A_FILE:
            with contextlib.suppress(OSError):
                return await asyncio.to_thread(self._file.read_bytes)
            return None
        sql = "SELECT value FROM notes WHERE pool = ? AND name = ?"
        return await self._store.query(sql, (self._pool, name), lambda rows: next(rows, [None])[0])

    def _replace_file(self, content: bytes) -> None:
        draft = self._file.with_suffix(".draft")
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._file)
        except OSError as error:
            with contextlib.suppress(OSError):
                draft.unlink()
            raise JournalError(f"cannot write {self._file}: {explain(error)}") from None


def _some_blocks(rows: sqlite3.Cursor) -> list[Block]:
    blocks, size = [], 0
    for row in rows:
        blocks.append(Block(*row))
        size += len(row[3])
        if size >= _READ_BYTES:
            break
    return blocks
