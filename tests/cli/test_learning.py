"""Trying `learn` on a log, before a pool switches to it."""

import json

import pytest

from tests.support import weeks
from tests.support.weeks import DAY, HOUR, MONDAY

POOL = """
[pools.p]
epoch = {{ every = "1d" }}
{}
default = {{ valuation = "budget", budget = 25, capacity = 30 }}
quotas.all = {{ amount = 120, charge = "spend" }}
"""


@pytest.fixture
def log(site):
    arrivals = weeks.stream(weeks.seeded_market("budget", 150), weeks.volumes(150, [1, 1, 1, 1]))
    records = [{"id": n, "at": at, "offers": x} for n, (at, x) in enumerate(arrivals)]
    return site.write("log.jsonl", [x for x in records if x["at"] < MONDAY + 3 * DAY + 12 * HOUR])


def compared(site, log, *flags):
    result = site.run("compare", site.config, log, "--json", *flags)
    return json.loads(result.out)["pools"]["p"]["policies"]["paced"]["welfare"], result.err


@pytest.mark.parametrize(
    ("epoch", "warning"), [(1, "no epoch before epoch 1"), (3, None), (4, "choose a whole one")]
)
def test_compare_shows_what_the_pool_would_earn_after_the_switch(site, log, epoch, warning):
    site.configure(POOL.format('policy = "paced"\nlearn = true'))
    switched = site.replay(log, "--epoch", epoch)["pools"]["p"]["welfare"]
    assert compared(site, log, "--epoch", epoch)[0] == switched
    site.configure(POOL.format(""))
    welfare, said = compared(site, log, "--epoch", epoch, "--learn")
    assert welfare == switched
    assert warning in said if warning else "warning" not in said
    assert "--learn has it forecast" in compared(site, log)[1]


def test_compare_follows_an_exports_breaks(site, log):
    site.configure(POOL.format('policy = "paced"\nlearn = true'))
    down, up = MONDAY + 2 * DAY + 8 * HOUR, MONDAY + 2 * DAY + 14 * HOUR
    records = [x for x in map(json.loads, log.read_text().splitlines()) if not down < x["at"] < up]
    gap = {"id": "clock", "source": "clock", "command": "advance", "after_gap": True, "at": up}
    unbroken = compared(site, site.write("log.jsonl", records), "--epoch", 3)[0]
    site.write("log.jsonl", sorted([gap, *records], key=lambda each: each["at"]))
    replayed = site.replay(log, "--epoch", 3)["pools"]["p"]["welfare"]
    assert compared(site, log, "--epoch", 3)[0] == replayed != unbroken


def test_the_flags_stand_for_the_key_and_what_they_write_verifies(site, log):
    site.configure(POOL.format('policy = "paced"\nlearn = true'))
    learnt, plain = site.replay(log), site.replay(log, "--no-learn")
    assert (
        "needs --no-learn"
        in site.run("replay", site.config, log, "--expected-arrivals", 9, status=2).err
    )
    site.configure(POOL.format('policy = "paced"\ntimed = true'))
    assert site.replay(log) == plain != learnt
    site.configure(POOL.format('policy = "paced"'))
    files = "--decisions", "decisions.csv", "--witness", "witness.json"
    assert site.replay(log, "--learn", *files) == learnt
    assert "Verified" in site.run("verify", site.config, log, "--learn", *files).out


def test_replay_warns_of_each_epoch_that_overran_and_check_of_a_count_that_is_not_used(site, log):
    site.configure(POOL.format("spread = true\ntimed = true\nexpected_arrivals = 100"))
    assert "epoch 1 and 2 more of pool 'p' had more" in site.run("replay", site.config, log).err
    assert "had more" not in site.run("replay", site.config, log, "--learn").err
    site.configure(POOL.format("learn = true\nexpected_arrivals = 100"))
    assert "expected_arrivals is not used" in site.run("check", site.config).err
    site.configure("[pools.p]\nlearn = true")
    assert "pools.p.learn: needs epochs" in site.run("check", site.config, status=2).err


def test_a_log_or_an_export_with_no_times_is_warned_of(site):
    site.configure(POOL.format('policy = "paced"\nlearn = true'))
    log = site.write("log.jsonl", [{"offers": {"a": 1}}])
    result = site.run("replay", site.config, log)
    assert "no time passes" in result.err
    assert "it has no forecast" in " ".join(result.out.split())
    start = {"command": "start", "id": "start", "source": "config", "definition": {}}
    site.write("log.jsonl", [start, {"offers": {"a": 1}}])
    assert "nothing to learn from" in site.run("replay", site.config, log, "--reconfigure").err


@pytest.mark.parametrize(
    "damage",
    [
        {"counts": [1, 2]},
        {"time": 0},
        {"periods": [[0, [None] * 48, 5]]},
        {"past_demands": {" budget": {"a": [1, 1, 0, [1, 2, 3]]}}},
        {"past_demands": {" budget": {"a": [0, 1, 0, []]}}},
        {"unseen": [48]},
    ],
    ids=str,
)
def test_an_export_whose_learning_is_damaged_is_refused(site, damage):
    site.configure(POOL.format("learn = true"))
    now = 1000 * MONDAY
    learnt = {
        "period_seconds": DAY,
        "timezone": "UTC",
        "start": now,
        "time": now,
        "watched_from": now,
    }
    start = {"command": "start", "id": "start", "source": "config", "time": now}
    start["definition"] = {"options": {"learn": True, "epoch": {"every": "1d"}}}
    site.run("replay", site.config, site.write("log.jsonl", [start | {"learnt": learnt}]))
    log = site.write("log.jsonl", [start | {"learnt": learnt | damage}])
    assert "learnt" in site.run("replay", site.config, log, status=1).err
