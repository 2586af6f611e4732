"""What a pool takes from the wall clock, which may jump either way."""

import logging
import time

from adapters.daemon.journaled import JournaledEngine
from adapters.schedule import Schedule, timestamp
from allocator.messages.control import NewEpoch, SetClock
from allocator.messages.definition import EpochRule

log = logging.getLogger(__name__)

# A step back of up to this, or of up to one period, is waited out, so no boundary is repeated.
_SMALL_STEP_SECONDS = 300.0
_NOTICED_STEP_SECONDS = 60.0
_TRUSTED_AFTER_SECONDS = 600.0


class EpochClock:
    """Ends a pool's epochs on its schedule, by commands that go into the journal."""

    def __init__(self, pool: str) -> None:
        self._pool = pool
        self._rule = EpochRule()
        self._schedule: Schedule | None = None
        self._warned_of: float | None = None

    def follow(self, state: JournaledEngine) -> None:
        """End the epoch if a boundary has passed. However many have, one epoch ends."""
        if (rule := state.engine.roster.options.epoch) != self._rule:
            self._rule = rule
            self._schedule = Schedule(rule.every, rule.timezone) if rule.every else None
        if self._schedule is None:
            return
        boundary, mark = self._schedule.latest_boundary(state.now), state.engine.clock_mark or 0.0
        if boundary > mark:
            state.command(NewEpoch(id=f"clock-{timestamp(boundary)}", source="clock", at=boundary))
        elif mark - state.now > max(self._schedule.period_seconds, _SMALL_STEP_SECONDS):
            self._warn(mark, state.now, "epochs follow the clock again from its next boundary")
            state.command(SetClock(id=f"clock-{timestamp(boundary)}", source="clock", at=boundary))
        elif mark - state.now > _NOTICED_STEP_SECONDS and mark != self._warned_of:
            self._warn(mark, state.now, "no epoch ends by the clock until it has passed that time")

    def _warn(self, mark: float, now: float, outcome: str) -> None:
        self._warned_of = mark
        log.warning(
            "pool %r: the clock has gone back from %s to %s; %s",
            *(self._pool, timestamp(mark), timestamp(now), outcome),
        )


class SteadyClock:
    """The wall clock, but a jump ahead counts only once it has lasted. Pruning cannot be undone."""

    def __init__(self) -> None:
        self._offset = time.time() - time.monotonic()
        self._ahead_since: float | None = None

    def observe(self) -> None:
        """Compare with the wall clock. Call this regularly, as `now` follows only what was seen."""
        elapsed = time.monotonic()
        offset = time.time() - elapsed
        if offset - self._offset > _NOTICED_STEP_SECONDS:
            self._ahead_since = self._ahead_since or elapsed
            if elapsed - self._ahead_since < _TRUSTED_AFTER_SECONDS:
                return
        self._offset, self._ahead_since = offset, None

    def now(self) -> float:
        return time.monotonic() + self._offset
