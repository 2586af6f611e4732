"""Time, the waiting line and `ties`, as the library's callers meet them."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from allocator import Budget, Linear, OpenSlot, Pool, Rejected, Waiting

ONE = Linear(concurrency=1)
ALL = {"a": 3, "b": 2, "c": 1}


def busy(**options):
    pool = Pool({"a": ONE}, **options)
    pool.allocate({"a": 1}, id="first", at=100)
    return pool


@pytest.mark.parametrize(
    "at",
    [
        1_772_616_600.25,
        np.float64(1_772_616_600.25),
        "2026-03-04T09:30:00.25",
        datetime(2026, 3, 4, 9, 30, 0, 250_000, UTC),
        datetime(2026, 3, 4, 10, 30, 0, 250_000, timezone(timedelta(hours=1))),
        np.datetime64("2026-03-04T09:30:00.250000000"),
        pd.Timestamp("2026-03-04 09:30:00.25"),
    ],
    ids=repr,
)
def test_each_form_of_a_time(at):
    pool = Pool({"a": Linear()}, timed=True)
    assert pool.allocate({"a": 1}, at=at).at == "2026-03-04T09:30:00.250Z"
    assert pool.allocate({"a": 1}, at=5).at == "2026-03-04T09:30:00.250Z"


@pytest.mark.parametrize(
    "bad",
    [
        *(
            {"at": x}
            for x in ("noon", True, -1, float("nan"), 1.7e12, 10**400, pd.NaT, np.datetime64("NaT"))
        ),
        *({"priority": x} for x in ("high", True, float("inf"), 10**400, [1])),
        *({key: x} for key in ("wait", "hold") for x in (-1, "10m", float("nan"), {})),
    ],
    ids=lambda bad: repr(bad)[:30],
)
def test_a_bad_term_is_refused_by_name_and_lets_no_time_pass(bad):
    pool, plain = busy(wait=10), Pool({"a": ONE})
    pool.allocate({"a": 1})
    saved = pool.save()
    with pytest.raises(Rejected, match=f"`{next(iter(bad))}`"):
        pool.allocate({"a": 1}, **{"at": 500, **bad})
    assert pool.save() == saved
    assert plain.allocate({"a": 1}, **bad) == Pool({"a": ONE}).allocate({"a": 1})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"wait": "soon"}, "wait: expected a duration"),
        ({"hold": -1}, "hold: expected seconds"),
        ({"hold": float("inf")}, "hold: expected seconds"),
        ({"wait": 10**400}, "wait: "),
        ({"wait": True}, "wait: expected"),
        ({"wait": 5, "policy": "paced"}, "cannot go with the policy paced"),
        ({"wait": 5, "spread": True}, "cannot go with spread"),
        ({"ties": "random"}, "must be one of"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        Pool(**options)


def test_a_hold_ends_before_a_wait_and_both_before_an_arrival_of_that_instant():
    pool = busy(wait=timedelta(seconds=10), hold="10s")
    assert pool.allocate({"a": 1}, id="x", wait=999) == Waiting("x", "default")
    pool.allocate({"a": 1}, id="y")
    assert pool.allocate({"a": 1}, id="z", at=110, priority=9) == Waiting("z", "default")
    later = [(x.id, x.user, x.reason, x.waited) for x in pool.decisions(after=1)]
    assert later == [("x", "a", None, 10), ("y", None, "expired", 10)]
    assert pool.allocate({"a": 1}, id="y") == pool.decisions()[-1]
    assert pool.open_slots("a") == [OpenSlot("x", "a", "1970-01-01T00:01:50.000Z")]


def test_a_new_epoch_and_a_top_up_serve_the_line():
    pool = Pool({"a": Budget(1)}, wait="forever", decline_worthless=True)
    for id in "xyz":
        pool.allocate({"a": 1}, id=id)
    pool.adjust("a", add_budget=1)
    assert pool.new_epoch().arrivals == 2
    assert [(x.id, x.epoch, x.gain) for x in pool.decisions()] == [
        ("x", 1, 1),
        ("y", 1, 1),
        ("z", 2, 1),
    ]


def test_one_of_several_winners_declines_and_nobody_gets_two_places():
    pool = Pool(dict.fromkeys("abc", Linear(concurrency=2)), winners=2, timed=True)
    pool.allocate(ALL, id=7, meta={"n": 10**30})
    with pytest.raises(Rejected, match="several winners"):
        pool.decline(7)
    again = pool.decline(7, "a", id=1)
    assert ([x.user for x in again.winners], again.replaces, again.meta) == (
        ["c"],
        "7",
        {"n": 10**30},
    )
    pool = Pool.load(pool.save())
    assert pool.decline(7, "c").user is None
    assert [(x.id, x.user) for x in pool.open_slots()] == [("7", "b")]


@pytest.mark.parametrize("ties", ["round_robin", "least_loaded"])
def test_ties_share_equal_work_across_epochs_and_need_no_time(ties):
    pool, winners = Pool(dict.fromkeys("abc", Linear()), ties=ties), ""
    for _ in range(6):
        decision = pool.allocate(dict.fromkeys("abc", 1))
        winners += decision.user
        pool.new_epoch()
    assert (winners, decision.at) == ("abcabc", None)
    assert pool.allocate({"a": 1, "c": 1.001}).user == "c"


def test_a_pool_that_keeps_no_time_says_so():
    for call in lambda pool: pool.advance(5), lambda pool: pool.decline("first"):
        with pytest.raises(Rejected, match="timed"):
            call(busy())


def test_a_newcomer_takes_what_waits_when_the_defaults_dates_begin():
    later = Linear(from_="2027-01-01T09:05:00Z")
    pool = Pool({"ann": Linear(concurrency=0)}, default=later, wait="1h")
    assert pool.allocate({"ann": 1, "newcomer": 1}, at="2027-01-01T09:00:00Z").waiting
    [decision] = pool.advance("2027-01-01T09:30:00Z")
    assert (decision.user, decision.waited) == ("newcomer", 300)
