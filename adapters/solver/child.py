"""A child process of the daemon that reads the journal by itself, at a low priority.

Requests come on its standard input and answers go on its standard output, each as MessagePack with
its length in front. It ends when that input closes, however the daemon went.
"""

import asyncio
import contextlib
import logging
import os
import queue
import sys
import threading
from collections.abc import Callable

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from adapters import logs
from adapters.config.schema import Cluster, Log
from adapters.errors import Failure, UsageError
from adapters.factories import encode_msgpack

log = logging.getLogger(__name__)

_LENGTH_BYTES = 4


class Setup(Struct, frozen=True):
    """The first message to a new process, which says where the journal and the code are."""

    state_directory: str
    cluster: Cluster
    log: Log
    module_path: list[str] = []


class Child:
    """The daemon's side. The process starts at the first request, and again after it is killed."""

    def __init__(self, module: str, setup: Setup) -> None:
        self._module, self._setup = module, setup
        self._process: asyncio.subprocess.Process | None = None

    async def exchange(self, message: Struct) -> bytes:
        """Send a request and read its answer. A dead process raises `OSError` or `EOFError`."""
        request = _frame(message)
        if self._process is None:
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", self._module),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
                # Out of reach of Ctrl-C, but in our session: Linux heeds `nice` only within one.
                process_group=0,
            )
            request = _frame(replace(self._setup, module_path=sys.path)) + request
        stdin, stdout = self._process.stdin, self._process.stdout
        assert stdin is not None
        assert stdout is not None
        stdin.write(request)
        await stdin.drain()
        return await stdout.readexactly(int.from_bytes(await stdout.readexactly(_LENGTH_BYTES)))

    def kill(self) -> asyncio.subprocess.Process | None:
        """Kill the process, if one is running, and return it."""
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
        return process

    async def aclose(self) -> None:
        """Kill the process, if one is running, and wait for its end."""
        if process := self.kill():
            await process.wait()


class Frames:
    """The child's side of the two pipes."""

    def __init__(self) -> None:
        # Custom code may print, and must not do so into the answers.
        self._answers = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)
        self._requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._read, daemon=True).start()

    def get(self) -> bytes:
        """Wait for the next request."""
        return self._requests.get()

    def send(self, answer: Struct) -> None:
        self._answers.write(_frame(answer))
        self._answers.flush()

    def _read(self) -> None:
        while header := sys.stdin.buffer.read(_LENGTH_BYTES):
            self._requests.put(sys.stdin.buffer.read(int.from_bytes(header)))
        os._exit(0)  # The daemon is gone, and no work is worth finishing.


def run_child(name: str, serve: Callable[[Setup, Frames], None]) -> None:
    """The child's whole life: take the set-up, and let `serve` answer the requests."""
    os.nice(10)
    frames = Frames()
    try:
        setup = msgspec.msgpack.decode(frames.get(), type=Setup)
        sys.path[:] = setup.module_path
        logs.set_up(setup.log.format, setup.log.level)
        serve(setup, frames)
    except Exception as error:
        is_expected = isinstance(error, Failure | UsageError | OSError | MemoryError)
        log.error("%s stopped: %s", name, str(error) or repr(error), exc_info=not is_expected)
        os._exit(1)


def _frame(message: Struct) -> bytes:
    content = encode_msgpack(message)
    return len(content).to_bytes(_LENGTH_BYTES) + content
