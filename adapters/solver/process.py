"""The solver's process, which answers each job with a result."""

import asyncio
import time
from pathlib import Path

import msgspec
from msgspec.structs import replace

from adapters.errors import Failure
from adapters.factories import from_name
from adapters.journal.stores import open_to_read
from adapters.solver.child import Frames, Setup, run_child
from adapters.solver.jobs import Job, Result
from adapters.solver.runner import JobRunner
from allocator.errors import Rejected


def _serve(setup: Setup, frames: Frames) -> None:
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
            frames.send(replace(result, cpu_seconds=used))


if __name__ == "__main__":
    run_child("the solver", _serve)
