"""The daemon's handle on the solver's process: one job at a time, within a share of a core."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from typing import Protocol

import msgspec

from adapters.config.schema import Audit
from adapters.solver.child import Child, Setup
from adapters.solver.jobs import Job, Result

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

    def __init__(self, settings: Audit, setup: Setup) -> None:
        self._settings, self._child = settings, Child("adapters.solver.process", setup)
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
                result = msgspec.msgpack.decode(await self._child.exchange(job), type=Result)
            self._timeouts_in_a_row, worked = 0, result.cpu_seconds
            return result
        except TimeoutError:
            self._timeouts_in_a_row += 1
            error = f"it gave no answer in {patience:.0f} s"
        except (OSError, EOFError, msgspec.DecodeError):
            error = "its process died"
        except asyncio.CancelledError:
            self._child.kill()  # Its answer would be taken for that of the next job.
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
        await self._child.aclose()
