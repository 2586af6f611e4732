"""Reads a log ahead of `send`, so that a misread is found before any decision is made for good."""

import contextlib
import copy
import pickle
import queue
import tempfile
import threading
import time
from collections.abc import Iterator
from typing import TypeAlias

from adapters.config.load import Config
from adapters.replay.driver import Replay
from adapters.replay.listeners import Listener
from adapters.replay.routing import Router
from allocator.errors import Rejected
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Advance, Control, NewEpoch
from allocator.times import moment_of

Routed: TypeAlias = tuple[str, Arrival | Control]

_READ_AHEAD = 2000
_BLOCK_RECORDS = 500
# Messages in a pipe may never end, so only those that come within this time are checked.
_PIPE_SECONDS = 1.0


class Preview:
    """Replays what it reads and holds it in a temporary file. Later records go to `rest`."""

    def __init__(self, config: Config, router: Router) -> None:
        # It ends with EOFError, or with the error that stopped the reading.
        self.rest: queue.Queue[Routed | BaseException] = queue.Queue(_READ_AHEAD)
        # Records that a daemon wrote for itself or that let time pass, which are never sent.
        self.recorded = 0
        self._router = router
        # The daemon will decide by its own clock, which users' dates and flights follow.
        now = moment_of(time.time())
        self._replay: Replay | None = Replay(config, router, Listener(), fixed_time=now)
        has_control = config.file.mqtt.control or config.file.http.control
        has_catalog = any(config.pools[pool].catalog for pool in router.pools)
        self._replay.findings.knows_the_kinds = has_catalog or not has_control
        self._file = router.reader.file.closing(tempfile.TemporaryFile())  # noqa: SIM115
        self._block: list[Routed] = []
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._error: Exception | None = None

    def check(self) -> None:
        """Read ahead, and warn of whatever a replay of those records would warn of."""
        reader = self._router.reader
        # In a thread, because reading a pipe may block while answers must be read.
        threading.Thread(target=self._read, daemon=True).start()
        self._ended.wait(_PIPE_SECONDS if reader.file.is_pipe and not reader.is_table else None)
        with self._lock:
            replay, self._replay = self._replay, None
            if self._error:
                raise self._error
            assert replay is not None
            replay.report(is_whole=self._ended.is_set())

    def held(self) -> Iterator[Routed]:
        """The records that `check` read, in their order."""
        end = self._file.tell()
        self._file.seek(0)
        while self._file.tell() < end:
            yield from pickle.load(self._file)
        yield from self._block

    def _read(self) -> None:
        try:
            for pool, record in self._router:
                if _is_for_logs_only(record):
                    self.recorded += 1
                elif not self._hold(pool, record):
                    self.rest.put((pool, record))
        except Exception as error:
            self._error = error
        self._ended.set()
        self.rest.put(self._error or EOFError())

    def _hold(self, pool: str, record: Arrival | Control) -> bool:
        with self._lock:
            if self._replay is None:
                return False
            # The daemon may know users that the file does not, so it alone rejects.
            with contextlib.suppress(Rejected):
                self._replay.take(pool, copy.copy(record))
            self._block.append((pool, record))
            if len(self._block) >= _BLOCK_RECORDS:
                pickle.dump(self._block, self._file)
                self._block = []
            return True


def _is_for_logs_only(record: Arrival | Control) -> bool:
    if isinstance(record, Arrival | NewEpoch):
        return False
    return record.source is not None or isinstance(record, Advance)
