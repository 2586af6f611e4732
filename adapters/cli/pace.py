"""A steady rate, for the commands that send arrivals."""

import asyncio
import time


class Pace:
    """Spaces out calls to a steady rate, and lets the event loop run even with no limit."""

    def __init__(self, per_second: float | None) -> None:
        self._interval = 1 / per_second if per_second else 0.0
        self._due = time.monotonic()
        self._calls = 0

    async def wait(self) -> None:
        """Wait until the next call is due."""
        now = time.monotonic()
        # After a stall it makes up for at most 0.1 s, so that no burst follows.
        self._due = max(self._due + self._interval, now - 0.1)
        self._calls += 1
        if self._due - now > 0.001 or not self._calls % 100:
            await asyncio.sleep(max(0.0, self._due - now))
