"""The daemon's handle on the solver's process: one job at a time, within a share of a core."""

import asyncio
import contextlib
import os
import sys
import time
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Protocol

import msgspec

from adapters.config.schema import Audit, Cluster, Log
from adapters.solver.jobs import LENGTH_BYTES, Job, Result, Setup, frame

# Work that may be done at once after a quiet spell, beyond the long-run share.
_BURST_SECONDS = 2.0
_PATIENCE_SECONDS_PER_ARRIVAL = 1e-4
_REST_AFTER_FAILURE_SECONDS = 1.0


class Solver(Protocol):
    """Finds prices for the dual bound. All pools share one, and take turns at it."""

    def turn(self) -> AbstractAsyncContextManager[None]:
        """Waits until a job may start. Make the job inside, so that it is fresh."""

    async def solve(self, job: Job) -> Result:
        """Do one job. This never raises: a failure is a result with an `error`."""


class SolverProcess:
    """The `Solver` as a child process, which starts at the first job and again after a failure."""

    def __init__(self, settings: Audit, state_directory: Path, cluster: Cluster, log: Log) -> None:
        self._settings = settings
        self._directory, self._cluster, self._log = state_directory, cluster, log
        self._process: asyncio.subprocess.Process | None = None
        self._lock = asyncio.Lock()
        self._rested_at = 0.0
        self._timeouts_in_a_row = 0

    @contextlib.asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        async with self._lock:
            allowance = _BURST_SECONDS / self._settings.cpu_share
            await asyncio.sleep(self._rested_at - allowance - time.monotonic())
            yield

    async def solve(self, job: Job) -> Result:
        started, worked = time.monotonic(), None
        patience = self._settings.timeout_seconds + job.arrivals * _PATIENCE_SECONDS_PER_ARRIVAL
        # A solve that is merely slow must finish in the end.
        patience *= 2**self._timeouts_in_a_row
        try:
            async with asyncio.timeout(patience):
                result = await self._exchange(job)
            self._timeouts_in_a_row, worked = 0, result.cpu_seconds
            return result
        except TimeoutError:
            self._timeouts_in_a_row += 1
            error = f"it gave no answer in {patience:.0f} s"
        except (OSError, EOFError, msgspec.DecodeError):
            error = "its process died"
        except asyncio.CancelledError:
            self._kill()  # Its answer would be taken for that of the next job.
            raise
        finally:
            # Waiting for a busy core is not work. Only a job with no answer counts by the clock.
            if worked is None:
                worked = time.monotonic() - started
            self._rested_at = max(self._rested_at, started) + worked / self._settings.cpu_share
        await self.close()
        await asyncio.sleep(_REST_AFTER_FAILURE_SECONDS)
        return Result(error=error)

    async def close(self) -> None:
        """Kill the process, if one is running, and wait for its end."""
        if process := self._kill():
            await process.wait()

    def _kill(self) -> asyncio.subprocess.Process | None:
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
        return process

    async def _exchange(self, job: Job) -> Result:
        request = frame(job)
        if self._process is None:
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "adapters.solver.process"),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
                # Out of reach of Ctrl-C, but in our session: Linux heeds `nice` only within one.
                process_group=0,
            )
            setup = Setup(str(self._directory.absolute()), sys.path, self._cluster, self._log)
            request = frame(setup) + request
        stdin, stdout = self._process.stdin, self._process.stdout
        assert stdin is not None
        assert stdout is not None
        stdin.write(request)
        await stdin.drain()
        length = int.from_bytes(await stdout.readexactly(LENGTH_BYTES))
        return msgspec.msgpack.decode(await stdout.readexactly(length), type=Result)
