"""A wall clock that jumps."""

from adapters.daemon.clock import PoolClock, SteadyClock
from adapters.daemon.journaled import JournaledEngine
from allocator import Linear
from allocator.messages.arrivals import Arrival
from allocator.messages.definition import Definition, EpochRule, Options
from allocator.times import rfc_3339

DAY = 86_400.0
MIDNIGHT = 20_000 * DAY


def epochs_at(times):
    definition = Definition(options=Options(epoch=EpochRule(every="1d")))
    state, numbers, seconds = JournaledEngine.begin("p", definition, MIDNIGHT), [], [0]
    clock = PoolClock("p", lambda: MIDNIGHT + seconds[0], lambda: 1.0)
    for seconds[0] in times:
        for command in clock.commands(state, is_timed=False):
            state.command(command)
        numbers.append(state.engine.epoch.number)
    recovered = JournaledEngine.resume("p", state.uncommitted(at_least_one=True)[0])
    assert recovered.engine.clock_mark == state.engine.clock_mark
    return numbers


def test_daily_epochs_resume_after_the_clock_ran_far_ahead(caplog):
    assert epochs_at([10, 400 * DAY, 12, DAY - 1, DAY + 1, 2 * DAY + 1]) == [1, 2, 2, 2, 3, 4]
    assert "the clock has gone back" in caplog.text


def test_a_small_step_back_repeats_no_boundary():
    assert epochs_at([DAY + 1, DAY - 3600, DAY + 1, 2 * DAY]) == [2, 2, 2, 3]


def test_retention_believes_a_jump_ahead_only_once_it_has_lasted():
    elapsed, jump = [0.0], [0.0]
    clock, seen = SteadyClock(lambda: MIDNIGHT + elapsed[0] + jump[0], lambda: elapsed[0] + 1), []
    for elapsed[0], jump[0] in (1, 400 * DAY), (2, 0), (3, DAY), (700, DAY):
        clock.observe()
        seen.append(clock.now() - MIDNIGHT)
    assert seen == [1, 2, 3, DAY + 700]


class TimedPool:
    """One agent who is busy, an arrival that may wait for an hour, and a clock to play with."""

    def __init__(self, **options):
        self.elapsed, self.jump, self.decisions = 1.0, 0.0, []
        definition = Definition({"a": Linear(concurrency=1)}, {}, Options(wait="1h", **options))
        self.state = JournaledEngine.begin("p", definition, MIDNIGHT)
        self.restart()
        self.arrive("busy"), self.arrive("waits")

    def restart(self):
        self._clock = PoolClock(
            "p", lambda: MIDNIGHT + self.elapsed + self.jump, lambda: self.elapsed
        )
        self.run(0)

    def arrive(self, id, **terms):
        self.state.arrive(Arrival(id, {"a": 1.0}, **terms), 0, 10**6)

    def run(self, seconds):
        for step in [0] + [0.5] * int(2 * seconds):
            self.elapsed += step
            for command in self._clock.commands(self.state, is_timed=True):
                self.state.command(command)
                self.decisions += [decision for decision, _ in iter(self.state.serve, None)]
        return self.state.engine.dispatch.now / 1000 - MIDNIGHT


def test_a_jump_far_ahead_and_back_changes_nothing_in_a_timed_pool(caplog):
    pool = TimedPool(epoch=EpochRule(every="1d"))
    pool.jump = 400 * DAY
    assert pool.run(100) == 101
    assert "ahead of the pool's time" in caplog.text
    pool.jump = 0
    assert (pool.run(100), pool.decisions, pool.state.engine.epoch.number) == (201, [], 1)


def test_a_jump_that_lasts_moves_the_timers_along_and_the_way_back_freezes_nothing():
    pool = TimedPool(epoch=EpochRule(every="1d"))
    pool.jump = 400 * DAY
    assert (pool.run(700), pool.decisions) == (400 * DAY + 701, [])
    assert pool.state.engine.epoch.number == 2
    pool.jump = 0
    assert 400 * DAY + 3690 < pool.run(3050) < 400 * DAY + 3751
    assert [(each.reason, each.waited) for each in pool.decisions] == [("expired", 3600)]


def test_after_a_restart_with_the_clock_set_back_time_runs_on_until_the_two_meet():
    pool = TimedPool()
    pool.jump = -10
    pool.restart()
    pool.arrive("short", wait=2)
    assert 3.9 < pool.run(3) < 4
    assert [each.id for each in pool.decisions] == ["short"]
    assert pool.run(1000) == 994


def test_idle_time_is_not_journaled_and_a_timer_fires_at_its_time():
    pool = TimedPool()
    pool.state.uncommitted(at_least_one=False), pool.state.committed()
    pool.run(3599)
    assert pool.state.uncommitted(at_least_one=False) == []
    pool.run(2)
    assert [each.at for each in pool.decisions] == [rfc_3339(int(MIDNIGHT + 3601) * 1000)]


def test_what_is_overdue_happens_now_in_todays_epoch_and_is_given_to_nobody():
    pool = TimedPool(hold="30m", epoch=EpochRule(every="1d"))
    pool.elapsed += 3 * DAY
    pool.restart()
    (late,) = pool.decisions
    assert (late.reason, late.waited, late.epoch) == ("expired", 3 * DAY, 2)
    assert pool.state.engine.rulebook.ledger.slot_count == 0
