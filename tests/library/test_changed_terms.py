"""Adjustments, retirements and edits leave a trace only where an arrival met them."""

import copy

import pytest

from allocator import Budget, Coverage, Linear, Pool, Reach, Rejected, TopK


def after(pool, *steps):
    """A number is an offer to `a`, and a dictionary an adjustment of `a`."""
    for step in steps:
        if isinstance(step, dict):
            pool.adjust("a", **step)
        else:
            pool.allocate({"a": step})
    return pool


@pytest.mark.parametrize(
    ("valuation", "steps", "optimum"),
    [
        (Budget(10), [{"budget": 2}, 2, 2, 6], 2),
        (Budget(2), [{"add_budget": 8}, {"add_budget": -8}, 2, 2, 6], 2),
        (Budget(2), [2, {"budget": 10}, {"budget": 2}, 2, 6], 2),
        (Budget(2), [2, 2, 6, {"budget": 10}], 2),
        (Budget(10), [{"budget": 2}, 2, {"budget": 5}, 2, 6], 5),
        (Budget(10), [2, {"budget": 2}, 2, 6], 10),
        (Linear(), [{"capacity": 1}, 6, 2, 2], 6),
        (Linear(capacity=3), [{"capacity": 1}, 6, 2, 2], 6),
        (Linear(capacity=1), [6, {"capacity": 3}, {"capacity": 1}, 2, 2], 6),
        (Linear(capacity=3), [6, {"capacity": 1}, 2, 2], 10),
    ],
)
def test_only_limits_under_which_an_arrival_was_decided_count(valuation, steps, optimum):
    pool = Pool({"a": valuation})
    for step in steps:
        pool = Pool.load(after(pool, step).save())
    assert pool.certificate().upper_bound >= optimum
    assert 1 - 1e-9 <= pool.tighten().upper_bound / optimum <= 1.002


def test_curvature_follows_every_offer_after_a_top_up():
    pool = after(Pool({"a": Budget(10)}), 6, 6, 6, 6, 6)
    assert pool.certificate().max_curvature == 1
    assert after(pool, {"budget": 100}).certificate().max_curvature == 0
    assert after(pool, {"budget": 20}).certificate().max_curvature == 1


@pytest.mark.parametrize("rule", ["capacity", "concurrency"])
def test_a_deleted_users_rule_is_gone(rule):
    users = {"a": Budget(100), "b": Linear(), "gone": Linear(**{rule: 1})}
    pool = Pool(users, policy="paced", expected_arrivals=100_000)
    pool.retire_user("gone")
    pool.new_epoch(), pool.new_epoch()
    for _ in range(100):
        pool.allocate({"a": 1, "b": 0.05})
    assert pool.certificate().welfare >= 50
    assert pool.certificate().ignores == ()
    pool.resume_user("gone")
    assert pool.certificate().ignores == (("concurrency",) if rule == "concurrency" else ())


@pytest.mark.parametrize("merge", [False, True])
@pytest.mark.parametrize("offer", [{"news": 2}, 0.5, {"news": -1}])
def test_a_catalogs_offer_must_fit_a_retired_user_too(offer, merge):
    pool = Pool({"a": Linear(), "b": Reach()}, catalog={"k": {"a": 1}})
    pool.retire_user("b")
    with pytest.raises(Rejected, match="'b'"):
        pool.set_offers("k", {"a": 2, "b": offer}, merge=merge)
    pool.resume_user("b")
    assert pool.allocate(kind="k").gain == 1


def test_a_catalogs_offer_that_no_longer_fits_stops_nobody_else():
    pool = Pool({"a": Linear(), "b": Linear()}, catalog={"k": {"a": 1, "b": 5}})
    pool.set_user("b", Coverage())
    pool.new_epoch()
    assert [pool.allocate(kind="k").user for _ in range(2)] == ["a", "a"]
    assert pool.allocate({"b": {"news": 3}}, kind="k").user == "b"
    with pytest.raises(Rejected, match="takes topics"):
        pool.allocate({"b": 3}, kind="k")


def test_merging_offers_changes_no_copy_of_the_pool():
    pool = Pool(default=Linear(), catalog={"k": {"a": 1}})
    twin = copy.copy(pool)
    pool.set_offers("k", {"b": 2}, merge=True)
    twin.set_offers("k", {"c": 3}, merge=True)
    assert [each.allocate(kind="k").runner_up for each in (pool, twin)] == ["a", "a"]


@pytest.mark.parametrize("policy", ["balance", "paced"])
@pytest.mark.parametrize("winners", [None, 2])
def test_with_decline_worthless_nobody_wins_for_nothing(policy, winners):
    users = {"spent": Budget(0), "t": TopK(2)}
    pool = Pool(users, policy=policy, winners=winners, decline_worthless=True, guarantee=0)
    pool.allocate({"t": 10})
    decision = pool.allocate({"spent": 1, "t": 3})
    assert (decision.user, decision.gain, pool.user("spent").wins) == ("t", 3, 0)
