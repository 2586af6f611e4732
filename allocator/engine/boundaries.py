"""How a timed pool passes through the boundaries at which its epochs end by the clock."""

from collections.abc import Iterator
from typing import Final

from allocator.engine.engine import Engine
from allocator.messages.control import Control, NewEpoch
from allocator.schedule import timestamp

# After so many boundaries with no input between them, the rest of that gap is one epoch.
_MOST_BOUNDARIES: Final = 1000


def epoch_end(boundary: float, at: float | None = None) -> NewEpoch:
    """The command that ends an epoch for this boundary, or that does so later, at `at`."""
    return NewEpoch(id=f"clock-{timestamp(boundary)}", source="clock", at=at or boundary)


def steps_until(engine: Engine, moment: int) -> Iterator[Control]:
    """The commands that let time pass, with each timer and each epoch's end when it is due.

    Apply each, and serve the line, before taking the next.
    """
    schedule, passed = engine.roster.schedule(), 0
    if engine.clock_mark is None:
        engine.clock_mark = moment / 1000
    while schedule and (boundary := schedule.next_boundary(engine.clock_mark)) * 1000 <= moment:
        passed += 1
        if passed > _MOST_BOUNDARIES:
            boundary = schedule.latest_boundary(moment / 1000)
        yield from engine.steps_to(round(boundary * 1000) - 1)
        yield epoch_end(boundary)
    yield from engine.steps_to(moment)
