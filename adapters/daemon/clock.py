"""What a pool takes from the wall clock, which may jump either way."""

import logging
from collections.abc import Callable, Iterator

from adapters.daemon.journaled import JournaledEngine
from allocator.engine.boundaries import epoch_end, steps_until
from allocator.engine.engine import Engine
from allocator.messages.control import Advance, Control, SetClock
from allocator.schedule import Schedule, timestamp
from allocator.times import moment_of

log = logging.getLogger(__name__)

# A step back of up to this, or of up to one period, is waited out, so no boundary is repeated.
_SMALL_STEP_SECONDS = 300.0
_NOTICED_STEP_SECONDS = 60.0
# A larger step ahead than this is no correction of drift, and counts only once it has lasted.
_DOUBTED_STEP_SECONDS = 2.0
_TRUSTED_AFTER_SECONDS = 600.0
# A timer that is later than this was missed, and fires now and not at the time that it was due.
_GAP_SECONDS = 1.0
# How fast a pool's time runs while it is ahead of the wall clock, so that the two meet again.
_RATE_WHILE_AHEAD = 0.99


class SteadyClock:
    """The wall clock, but a jump ahead counts only once it has lasted.

    Neither pruning nor an expired wait can be undone.
    """

    def __init__(self, wall: Callable[[], float], elapsed: Callable[[], float]) -> None:
        self._wall, self._elapsed = wall, elapsed
        self._offset = wall() - elapsed()
        self._ahead_since: float | None = None

    def observe(self) -> bool:
        """Compare with the wall clock, and say whether a jump ahead counts from now on.

        Call this regularly, as `now` follows only what was seen.
        """
        elapsed = self._elapsed()
        offset = self._wall() - elapsed
        if has_jumped := offset - self._offset > _DOUBTED_STEP_SECONDS:
            self._ahead_since = self._ahead_since or elapsed
            if elapsed - self._ahead_since < _TRUSTED_AFTER_SECONDS:
                return False
        self._offset, self._ahead_since = offset, None
        return has_jumped

    def now(self) -> float:
        return self._elapsed() + self._offset


class PoolClock:
    """Ends a pool's epochs on its schedule, and gives a timed pool its time.

    It does both by commands that go into the journal.
    """

    def __init__(self, pool: str, wall: Callable[[], float], elapsed: Callable[[], float]) -> None:
        self._pool, self._wall, self._elapsed = pool, wall, elapsed
        self._steady = SteadyClock(wall, elapsed)
        # The time that the pool was last given, and the elapsed time then.
        self._given: tuple[float, float] | None = None
        self._warned_of: float | None = None
        self._is_apart = False

    def commands(self, state: JournaledEngine, is_timed: bool) -> Iterator[Control]:
        """Set `state.now`, and give the commands for all that has come due by then.

        Carry each out, and serve the line, before taking the next.
        """
        engine, has_jumped = state.engine, self._steady.observe()
        schedule = engine.roster.schedule()
        if is_timed:
            before = self._given
            state.now = now = self._pools_time(engine)
            if before is None or has_jumped or now - before[0] > _GAP_SECONDS:
                yield from _across_a_gap(engine, schedule, moment_of(now) / 1000, has_jumped)
            else:
                yield from steps_until(engine, moment_of(now))
        else:
            state.now, self._given = self._wall(), None
        if schedule is not None:
            yield from self._for_the_schedule(schedule, engine.clock_mark or 0.0, state.now)

    def _pools_time(self, engine: Engine) -> float:
        elapsed = self._elapsed()
        before, then = self._given or (engine.dispatch.now / 1000, elapsed)
        now = max(self._steady.now(), before + _RATE_WHILE_AHEAD * (elapsed - then))
        self._given = now, elapsed
        self._warn_if_apart(now)
        return now

    def _for_the_schedule(self, schedule: Schedule, mark: float, now: float) -> Iterator[Control]:
        """End the epoch if a boundary has passed. However many have, one epoch ends."""
        boundary = schedule.latest_boundary(now)
        if boundary > mark:
            yield epoch_end(boundary)
        elif mark - now > max(schedule.period_seconds, _SMALL_STEP_SECONDS):
            self._warn(mark, now, "epochs follow the clock again from its next boundary")
            yield _set_clock(boundary)
        elif mark - now > _NOTICED_STEP_SECONDS and mark != self._warned_of:
            self._warn(mark, now, "no epoch ends by the clock until it has passed that time")

    def _warn(self, mark: float, now: float, outcome: str) -> None:
        self._warned_of = mark
        log.warning(
            "pool %r: the clock has gone back from %s to %s; %s",
            *(self._pool, timestamp(mark), timestamp(now), outcome),
        )

    def _warn_if_apart(self, now: float) -> None:
        lead = self._wall() - now
        was_apart, self._is_apart = self._is_apart, abs(lead) > _NOTICED_STEP_SECONDS
        if self._is_apart and not was_apart:
            outcome = (
                "follows it only if that lasts" if lead > 0 else "runs on, and never goes back"
            )
            log.warning(
                "pool %r: the clock is %s s %s the pool's time, %s, which %s",
                *(self._pool, f"{abs(lead):,.0f}", "ahead of" if lead > 0 else "behind"),
                *(timestamp(now), outcome),
            )


def _across_a_gap(
    engine: Engine, schedule: Schedule | None, now: float, has_jumped: bool
) -> Iterator[Control]:
    """Bring a timed pool to the present in one step."""
    boundary = schedule.latest_boundary(now) if schedule else 0.0
    has_ended = boundary > (engine.clock_mark or 0.0)
    if engine.rulebook.learner is not None:
        # The break began at this time, which a snapshot may have had and the journal not.
        yield Advance(id="clock", source="clock", at=engine.dispatch.now / 1000)
    if has_jumped:
        yield _set_clock(now)
    if has_ended:  # First, so that what is overdue counts in the epoch in which it happens.
        yield epoch_end(boundary, now)
    yield Advance(after_gap=True, id="clock", source="clock", at=now)


def _set_clock(at: float) -> SetClock:
    return SetClock(id=f"clock-{timestamp(at)}", source="clock", at=at)
