"""The solver's process: reads the journal, keeps each running epoch's tape, answers jobs."""

import asyncio
import os
import queue
import sys
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import msgspec

from adapters.audit.jobs import LENGTH_BYTES, Job, Result, Setup, frame
from adapters.errors import Failure
from adapters.factories import from_name
from adapters.files.spool import Spool
from adapters.journal.entries import decided_in
from adapters.journal.protocol import Store, scan
from adapters.journal.stores import open_to_read
from allocator.certificate.solver import solve
from allocator.certificate.tape import Tape
from allocator.errors import Rejected
from allocator.valuations.base import Valuation


@dataclass
class _Progress:
    first_seq: int
    seq: int
    position: int
    valuations: dict[str, Valuation]
    tape: Tape


class Solver:
    def __init__(self, store: Store, scratch: str | None) -> None:
        self._store, self._scratch = store, scratch
        self._running: dict[str, _Progress] = {}

    async def solve(self, job: Job) -> Result:
        # Taken out and put back last, so that a job which fails halfway leaves no partial tape.
        progress = self._running.pop(job.pool, None)
        if progress is None or progress.first_seq != job.first_seq or progress.seq > job.last_seq:
            valuations: dict[str, Valuation] = {}
            tape = Tape(valuations, Spool(self._scratch))
            progress = _Progress(
                job.first_seq, job.first_seq - 1, job.first_position, valuations, tape
            )
        progress.valuations.update(job.valuations)
        await self._read(job, progress)
        solution = solve(progress.tape)
        if not job.is_final:
            self._running[job.pool] = progress
        return Result(solution.prices, solution.upper_bound)

    async def _read(self, job: Job, progress: _Progress) -> None:
        needs_winners = any(valuation.majorant is None for valuation in job.valuations.values())
        journal = await self._store.journal(job.pool)
        async for block in scan(journal, progress.position, job.last_position):
            for seq, entry in decided_in(block):
                if seq == progress.seq + 1 <= job.last_seq:
                    progress.tape.add(
                        entry.offers(), entry.decoded().user if needs_winners else None
                    )
                    progress.seq = seq
        progress.position = job.last_position
        if progress.seq != job.last_seq:
            raise Failure(f"the journal lacks decision {progress.seq + 1}")


def _read_frames(frames: queue.SimpleQueue[bytes]) -> None:
    while header := sys.stdin.buffer.read(LENGTH_BYTES):
        frames.put(sys.stdin.buffer.read(int.from_bytes(header)))
    os._exit(0)  # The daemon is gone, however it went, and no solve is worth finishing.


def _serve(frames: queue.SimpleQueue[bytes], replies: BinaryIO) -> None:
    setup = msgspec.msgpack.decode(frames.get(), type=Setup)
    sys.path[:] = setup.module_path
    scratch = None if setup.cluster.servers else setup.state_directory
    with asyncio.Runner() as runner:
        solver = Solver(
            runner.run(open_to_read(Path(setup.state_directory), setup.cluster)), scratch
        )
        while True:
            # Waited for inside the loop, which a connection to a cluster needs for its pings.
            request = runner.run(asyncio.to_thread(frames.get))
            job = msgspec.msgpack.decode(request, type=Job, dec_hook=from_name)
            try:
                result = runner.run(solver.solve(job))
            except (Failure, Rejected) as error:
                result = Result(error=str(error))
            replies.write(frame(result))
            replies.flush()


def main() -> None:
    os.nice(10)
    # Custom code may print, and must not do so into the replies.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    frames: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_read_frames, args=[frames], daemon=True).start()
    try:
        _serve(frames, replies)
    except (Failure, BrokenPipeError, MemoryError) as error:
        print(f"the solver stopped: {error!r}", file=sys.stderr, flush=True)
        os._exit(1)


if __name__ == "__main__":
    main()
