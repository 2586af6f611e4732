"""An iterator run in a second process, so that a long file keeps two cores busy."""

import contextlib
import os
import pickle
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any, BinaryIO, NoReturn, TypeVar

from adapters.errors import Failure

T = TypeVar("T")

# How far ahead it may get. Each refill wakes the other process, which is slow.
_PIPE_BYTES = 1 << 20


@contextlib.contextmanager
def run_ahead(items: Iterator[T]) -> Iterator[Iterator[T]]:
    """The same items, and the same error if there is one. Whatever else `items` changes is lost.

    Where a fork is unsafe, useless or refused, they are made here as usual.
    """
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb", _PIPE_BYTES) as inlet, os.fdopen(writing, "wb") as outlet:
        process = _fork(outlet)
        if process is None:
            yield items
            return
        if not process:
            inlet.close()  # So that writing fails once the parent is gone, however it went.
            _send(items, outlet)
        try:
            outlet.close()
            yield _received(inlet)
        finally:
            # Where SIGCHLD is ignored, the system has taken an ended process away already.
            with contextlib.suppress(ChildProcessError, ProcessLookupError):
                if not os.waitpid(process, os.WNOHANG)[0]:
                    os.kill(process, signal.SIGKILL)
                    os.waitpid(process, 0)


def _fork(pipe: BinaryIO) -> int | None:
    if sys.platform != "linux" or threading.active_count() > 1 or len(os.sched_getaffinity(0)) < 2:
        return None
    import fcntl

    with contextlib.suppress(PermissionError):
        fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    try:
        return os.fork()
    except OSError:
        return None


def _send(items: Iterator[object], outlet: BinaryIO) -> NoReturn:
    def send(value: object) -> None:
        outlet.write(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        outlet.flush()

    try:
        while True:
            send(next(items))
    except Exception as error:
        send(error)  # StopIteration too, so that an end is told from a death.
    finally:
        os._exit(0)  # Nothing of the parent's may be flushed or cleaned up twice.


def _received(inlet: BinaryIO) -> Iterator[Any]:
    while True:
        try:
            item = pickle.load(inlet)
        except (EOFError, pickle.UnpicklingError):
            raise Failure("the process that was reading ahead has died") from None
        if isinstance(item, StopIteration):
            return
        if isinstance(item, Exception):
            raise item
        yield item
