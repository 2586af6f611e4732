"""A wall clock that jumps."""

import time

from adapters.daemon.clock import EpochClock, SteadyClock
from adapters.daemon.journaled import JournaledEngine
from allocator.messages.definition import Definition, EpochRule, Options

DAY = 86_400.0
MIDNIGHT = 20_000 * DAY


def epochs_at(times):
    definition = Definition(options=Options(epoch=EpochRule(every="1d")))
    state, clock, numbers = JournaledEngine.begin("p", definition, MIDNIGHT), EpochClock("p"), []
    for seconds in times:
        state.now = MIDNIGHT + seconds
        clock.follow(state)
        numbers.append(state.engine.epoch.number)
    recovered = JournaledEngine.resume("p", state.uncommitted(at_least_one=True)[0])
    assert recovered.engine.clock_mark == state.engine.clock_mark
    return numbers


def test_daily_epochs_resume_after_the_clock_ran_far_ahead(caplog):
    assert epochs_at([10, 400 * DAY, 12, DAY - 1, DAY + 1, 2 * DAY + 1]) == [1, 2, 2, 2, 3, 4]
    assert "the clock has gone back" in caplog.text


def test_a_small_step_back_repeats_no_boundary():
    assert epochs_at([DAY + 1, DAY - 3600, DAY + 1, 2 * DAY]) == [2, 2, 2, 3]


def test_retention_believes_a_jump_ahead_only_once_it_has_lasted(monkeypatch):
    elapsed, jump = [0.0], [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: elapsed[0] + 1)
    monkeypatch.setattr(time, "time", lambda: MIDNIGHT + elapsed[0] + jump[0])
    clock, seen = SteadyClock(), []
    for elapsed[0], jump[0] in (1, 400 * DAY), (2, 0), (3, DAY), (700, DAY):
        clock.observe()
        seen.append(clock.now() - MIDNIGHT)
    assert seen == [1, 2, 3, DAY + 700]
