"""The solver's process: jobs on standard input, and results on standard output."""

import asyncio
import logging
import os
import queue
import sys
import threading
import time
from pathlib import Path
from typing import BinaryIO

import msgspec
from msgspec.structs import replace

from adapters import logs
from adapters.errors import Failure, UsageError
from adapters.factories import from_name
from adapters.journal.stores import open_to_read
from adapters.solver.jobs import LENGTH_BYTES, Job, Result, Setup, frame
from adapters.solver.runner import JobRunner
from allocator.errors import Rejected

log = logging.getLogger("adapters.solver.process")  # Its `__name__` is `__main__`.


def _read_frames(frames: queue.SimpleQueue[bytes]) -> None:
    while header := sys.stdin.buffer.read(LENGTH_BYTES):
        frames.put(sys.stdin.buffer.read(int.from_bytes(header)))
    os._exit(0)  # The daemon is gone, however it went, and no solve is worth finishing.


def _serve(frames: queue.SimpleQueue[bytes], replies: BinaryIO) -> None:
    setup = msgspec.msgpack.decode(frames.get(), type=Setup)
    sys.path[:] = setup.module_path
    logs.set_up(setup.log.format, setup.log.level)
    scratch = None if setup.cluster.servers else setup.state_directory
    with asyncio.Runner() as runner:
        jobs = JobRunner(
            runner.run(open_to_read(Path(setup.state_directory), setup.cluster)), scratch
        )
        reported = 0.0
        while True:
            # Waited for inside the loop, which a connection to a cluster needs for its pings.
            request = runner.run(asyncio.to_thread(frames.get))
            job = msgspec.msgpack.decode(request, type=Job, dec_hook=from_name)
            try:
                result = runner.run(jobs.solve(job))
            except (Failure, Rejected) as error:
                result = Result(error=str(error))
            used = time.process_time() - reported
            reported += used
            replies.write(frame(replace(result, cpu_seconds=used)))
            replies.flush()


def main() -> None:
    """Answer jobs at a low priority, until the daemon closes standard input."""
    os.nice(10)
    # Custom code may print, and must not do so into the replies.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    frames: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_read_frames, args=[frames], daemon=True).start()
    try:
        _serve(frames, replies)
    except Exception as error:
        is_expected = isinstance(error, Failure | UsageError | OSError | MemoryError)
        log.error("the solver stopped: %s", str(error) or repr(error), exc_info=not is_expected)
        os._exit(1)


if __name__ == "__main__":
    main()
