"""Quotas, costs and dates in the library, case by case. tests/properties has the random mixes."""

import math
import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from allocator import Budget, Linear, Pool, Quota, Rejected, Waiting
from allocator.engine.solving import solve_epoch
from allocator.offline.problem import Problem, run_online
from allocator.schedule import Schedule
from tests.support import datasets, relaxation, streams
from tests.support.epochs import solved

AB = {"a": Linear(), "b": Linear()}
DAYS = {"every": "1d"}


def winners(pool, count, offers=None, **others):
    return [pool.allocate(offers or {"a": 1}, **others).user for _ in range(count)]


def used(pool):
    return {(each.quota, each.user): each.used for each in pool.quotas()}


@pytest.mark.parametrize(
    ("amount", "cost", "count"),
    [(1, 0.1, 10), (0.3, 0.1, 3), (1 / 3, 1 / 9, 3), (700, 0.07, 10_000)],
)
def test_decimals_add_up_as_written(amount, cost, count):
    pool = Pool(AB, quotas={"q": Quota(amount)})
    assert winners(pool, count + 1, costs={"q": cost}) == ["a"] * count + [None]
    assert winners(pool, 1, costs={"q": 1e-9 * cost}) + winners(pool, 1) == [None, "a"]


def test_a_budget_can_be_spent_to_its_end_under_a_quota_of_the_same_size():
    for seed in range(50):
        rng, pool = (
            random.Random(seed),
            Pool({"a": Budget(1.5, weight=0.3)}, quotas={"q": Quota(1.5, charge="spend")}),
        )
        assert {pool.allocate({"a": rng.random() / 2}).user for _ in range(30)} == {"a"}


def test_the_winners_of_one_arrival_count_together():
    pool = Pool(default=Linear(), winners=3, quotas={"q": Quota(1)})
    costs = {"q": {"a": 0.6, "b": 0.6, "c": 0.4}}
    decision = pool.allocate({"a": 3, "b": 2, "c": 1}, costs=costs)
    assert ([each.user for each in decision.winners], decision.reason) == (["a", "c"], "full")
    assert pool.certificate().bounds.stepwise is None


def test_spread_holds_a_quota_back_also_among_several_winners():
    options = {"spread": True, "expected_arrivals": 100, "winners": 2}
    pool = Pool(AB, quotas={"q": Quota(50, charge="win")}, **options)
    for count in range(1, 101):
        decision = pool.allocate({"a": 1, "b": 1})
        assert count / 2 <= used(pool)["q", None] <= count / 2 + 1
        assert decision.reason == ("ahead" if count < 98 else "full")


def test_the_order_of_keys_never_matters():
    rng, users = random.Random(0), [f"u{number}" for number in range(6)]
    quotas = {"q": Quota(60), "r": Quota(each=9), "s": Quota(150, charge="spend")}
    options = {"policy": "paced", "expected_arrivals": 300, "winners": 3, "default": Linear()}
    pools = [Pool(quotas=quotas, **options) for _ in range(2)]

    def shuffled(table):
        return (
            dict(rng.sample(list(table.items()), len(table))) if isinstance(table, dict) else table
        )

    for _ in range(300):
        offers, costs = ({user: rng.random() for user in users} for _ in range(2))
        given = {"q": costs, "r": rng.random()}
        one, other = (
            pool.allocate(
                shuffled(offers), costs=shuffled({q: shuffled(x) for q, x in given.items()})
            )
            for pool in pools
        )
        assert one == other
    assert pools[0].witness() == pools[1].witness()
    assert len({repr(sorted(x._core.engine.epoch.policy.dump()[2:], key=str)) for x in pools}) == 1


@pytest.mark.parametrize(
    ("costs", "words"),
    [
        ({"q": -1}, "cost in 'q' must be"),
        ({"q": {"a": math.nan}}, "cost in 'q' for 'a' must be"),
        ({"q": math.inf}, "not inf"),
        ({"q": None}, "not None"),
        ({"q": True}, "not True"),
        ({"q": 10**400}, "from 0 to 1e"),
        ({"q": {"a": {"news": 1}}}, "for 'a' must be"),
        ({"q": {7: 1}}, "must be text"),
        ({"qq": 1}, "names no quota: 'qq'; did you mean 'q'"),
        ({"q": {"aa": 1}}, "name no user: 'aa'"),
        ([1], "must map quotas"),
    ],
)
def test_a_bad_cost_is_refused_with_its_place_unless_the_pool_has_no_quota(costs, words):
    pool = Pool(AB, quotas={"q": Quota(5)})
    before = pool.save()
    with pytest.raises(Rejected, match=words) as caught:
        pool.allocate({"a": 1}, costs=costs)
    assert (caught.value.reason, pool.save()) == ("invalid_offer", before)
    plain, given = Pool(AB), Pool(AB)
    assert given.allocate({"a": 1}, costs=costs) == plain.allocate({"a": 1})
    assert given.save() == plain.save()


def test_a_repeat_must_have_the_same_costs_however_they_are_written():
    pool = Pool(AB, quotas={"caf\u00e9": Quota(5)})
    first = pool.allocate({"a": 1}, id="r", costs={"caf\u00e9": 2})
    for cost in 2.0, "2", Decimal(2), np.float32(2):
        assert pool.allocate({"a": 1}, id="r", costs={"cafe\u0301": cost}) == first
    with pytest.raises(Rejected, match="other content"):
        pool.allocate({"a": 1}, id="r", costs={"caf\u00e9": 3})
    assert list(used(pool).values()) == [2]


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({}, "needs `amount`"),
        ({"amount": 1, "each": 1}, "not both"),
        ({"amount": -1}, "`amount` must be"),
        ({"each": {"a": math.inf}}, "`each.a` must be"),
        ({"amount": 1, "others": 1}, "not both"),
        ({"each": 1, "others": 1}, "only with a table"),
        ({"amount": 1, "users": "a"}, "users: expected a list"),
        ({"amount": 1, "users": []}, "is empty"),
        ({"amount": 1, "users": ["aa"]}, "users: the pool has no user 'aa'"),
        ({"each": {"aa": 1}}, "each: the pool has no user 'aa'"),
        ({"amount": 1, "charge": "costs"}, "did you mean 'cost'"),
        ({"amount": 1, "renew": "never"}, "did you mean 'renews'"),
        ({"amount": 1, "until": "2027-01-31"}, "only with renews"),
        ({"amount": 1, "renews": "never", "until": "2027-01-31"}, "until: needs epochs"),
        ({"amount": 1, "renews": "never", "until": "2027-02-31"}, "must be a date"),
        ({"amount": 1, "renews": "never", "until": 20270131}, "must be a date"),
    ],
)
def test_a_bad_quota_is_refused_with_its_place_and_changes_nothing(spec, words):
    with pytest.raises(ValueError, match=f"quotas.q.*{words}"):
        Pool(AB, quotas={"q": spec})
    pool = Pool(AB, quotas={"q": Quota(1)})
    with pytest.raises(Rejected, match=words) as caught:
        pool.set_quota("q", spec)
    assert (caught.value.reason, pool.quotas()) == (
        "invalid_rule",
        Pool(AB, quotas={"q": Quota(1)}).quotas(),
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"quota": "none", "amount": 1},
        {"quota": "shared"},
        {"quota": "shared", "amount": 1, "add": 1},
        {"quota": "shared", "amount": -1},
        {"quota": "shared", "add": math.nan},
        {"quota": "shared", "amount": "much"},
        {"quota": "shared", "user": "a", "amount": 1},
        {"quota": "own", "amount": 1},
        {"quota": "own", "user": "b", "amount": 1},
        {"quota": "own", "user": "a", "amount": 1, "capacity": 1},
    ],
)
def test_a_bad_adjustment_is_refused_and_changes_nothing(fields):
    pool = Pool(AB, quotas={"shared": Quota(2), "own": Quota(each={"a": 2})})
    before = pool.quotas(), pool.witness()
    with pytest.raises(Rejected) as caught:
        pool.adjust(**fields)
    assert (caught.value.reason, pool.quotas(), pool.witness()) == ("invalid_rule", *before)


def test_a_new_quota_and_its_new_users_count_at_once_and_other_changes_wait():
    pool = Pool(AB)
    winners(pool, 3)
    pool.set_quota("q", Quota(2, users=["a"], charge="win"))
    assert winners(pool, 3) == ["a", "a", None]
    pool.set_quota("q", Quota(3, users=["b"], charge="win"))
    assert winners(pool, 1) + winners(pool, 1, {"b": 1}) == [None, None]
    certificate = pool.new_epoch()
    assert (certificate.ignores, certificate.upper_bound >= 6) == (("q",), True)
    assert winners(pool, 4, {"b": 1}) + winners(pool, 4) == ["b"] * 3 + [None] + ["a"] * 4
    pool.set_quota("q", None)
    assert (winners(pool, 1, {"b": 1}), pool.new_epoch().ignores, pool.quotas()) == ([None], (), [])


def test_a_flight_keeps_its_use_and_its_adjustment_until_its_amount_is_edited():
    pool = Pool(AB, quotas={"q": Quota(5, charge="win", renews="never")})
    winners(pool, 2), pool.adjust(quota="q", add=2)
    for spec, amount in (
        (Quota(5, users=["a"], charge="win", renews="never"), 7),
        (Quota(4, charge="win", renews="never"), 4),
    ):
        pool.set_quota("q", spec), pool.new_epoch()
        pool = Pool.load(pool.save())
        assert [(each.amount, each.used) for each in pool.quotas()] == [(amount, 2)]
    assert winners(pool, 3) == ["a", "a", None]


def test_each_users_own_until_shares_out_their_flight():
    users = {"a": Linear(until=date(2027, 3, 29)), "b": Linear()}
    epoch = {"every": "1d", "timezone": "Europe/Berlin"}  # The 28th has 23 hours.
    pool = Pool(users, quotas={"q": Quota(each=12, charge="spend", renews="never")}, epoch=epoch)
    won = [winners(pool, 9, at=f"2027-03-{day}T21:30Z").count("a") for day in range(26, 31)]
    assert (won, pool.quotas()[1].epoch_amount) == ([3, 3, 3, 3, 0], 12)


@pytest.mark.parametrize("every", ["20m", "1h", "2h", "1d", "2d", "1w", "1mo", "3mo"])
@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "Australia/Lord_Howe"])
def test_the_epochs_left_are_those_that_the_schedule_passes(every, zone):
    schedule, rng = Schedule(every, zone), random.Random(0)
    for _ in range(10):
        now = (
            datetime(2027, 3, 27, 12, tzinfo=UTC).timestamp()
            - rng.uniform(0, 9) * schedule.period_seconds
        )
        last, count, boundary = now + rng.uniform(0, 40) * schedule.period_seconds, 0, now
        while boundary <= last:
            count, boundary = count + 1, schedule.next_boundary(boundary)
        assert schedule.epochs_left(now, last) == count


def test_offers_count_only_within_a_users_dates():
    dated = Linear(from_=date(2027, 1, 2), until="2027-01-03")
    pool = Pool(
        {"a": dated, "b": Linear()},
        catalog={"k": {"a": 2, "b": 1}},
        epoch={"timezone": "Asia/Tokyo"},
    )
    first, end = datetime(2027, 1, 1, 15, tzinfo=UTC), datetime(2027, 1, 3, 15, tzinfo=UTC)
    instant = timedelta(milliseconds=1)
    won = [
        pool.allocate(kind="k", at=at).user for at in (first - instant, first, end - instant, end)
    ]
    assert (won, pool.certificate().ratio) == (["b", "a", "a", "b"], 1)
    pool.set_user("a", Linear(until="2027-01-04"))
    assert pool.allocate(kind="k").user == "a"
    with pytest.raises(ValueError, match="is before `from`"):
        Linear(from_="2027-01-02", until="2027-01-01")


def test_a_user_takes_what_waits_at_the_moment_that_their_dates_begin():
    pool = Pool({"a": Linear(concurrency=0), "b": Linear(from_=100)}, wait="1h")
    assert isinstance(pool.allocate({"a": 1, "b": 1}, at=10), Waiting)
    assert pool.allocate({"b": 1}).user is None
    assert [(each.user, each.waited) for each in pool.advance(500)] == [("b", 90)]


def test_an_arrivals_own_costs_replace_the_catalogs():
    pool = Pool(AB, quotas={"q": Quota(each=99)}, winners=2)
    pool.set_offers("k", {"a": 1, "b": 1}, costs={"q": 2})
    pool.allocate(kind="k", costs={"q": {"a": 5}})
    pool.set_offers("k", {"b": 1}, costs={"q": {"b": 10}}, merge=True)
    pool.allocate(kind="k"), pool.allocate(kind="k", costs={"q": 0.5})
    pool.set_offers("k", {"a": 1, "b": 1})
    pool.allocate(kind="k")
    assert used(pool) == {("q", "a"): 7.5, ("q", "b"): 12.5}


def test_tables_of_costs():
    quotas = {name: Quota(each=pd.Series({"a": 99, "b": 99})) for name in "qrs"}
    pool, offers = Pool(AB, quotas=quotas), pd.DataFrame({"a": [2, np.nan], "b": [1, 1]})
    by_user = pd.DataFrame({"b": [3, 4], "a": [5, np.nan]})
    pool.allocate_many(offers, costs={"q": by_user, "r": np.array([1, 2]), "s": 7})
    assert list(used(pool).values()) == [5, 4, 1, 2, 7, 7]
    with pytest.raises(ValueError, match="costs in 'q' must be"):
        pool.allocate_many(offers, costs={"q": [1, 2, 3]})
    with pytest.raises(Rejected, match="row 0: the cost in 'q' for 'b'"):
        pool.allocate_many(offers, costs={"q": by_user[["a"]]})


def test_a_price_is_what_one_more_unit_would_add():
    pool = Pool(AB, quotas={"dollars": Quota(2.5), "spare": Quota(99)})
    for worth in 10, 41, 50, 60:
        pool.allocate({"a": worth}, costs={"dollars": 1, "spare": 1})
    assert pool.tighten().upper_bound == pytest.approx(60 + 50 + 41 / 2, rel=1e-4)
    assert pool.witness().quota_prices == {"dollars": pytest.approx(41, rel=1e-3)}


def test_the_bound_is_tight_where_a_shared_budget_is_a_little_below_the_users_own():
    """At its highest price the quota leaves nothing of their offers, which hid their own prices."""
    users = {"a": Budget(60), "b": Budget(80), "house": Linear(), "shed": Linear()}
    pool = Pool(users, winners=2, quotas={"both": Quota(130, users=["a", "b"], charge="spend")})
    for _ in range(100):
        pool.allocate({"a": 1, "b": 1, "house": 0.2, "shed": 0.2})
    assert pool.tighten().upper_bound == pytest.approx(130 + 70 * 0.2, rel=0.005)


def test_with_nothing_left_nothing_could_have_been_won():
    pool = Pool(AB, quotas={"q": Quota(0)})
    for cost in 0.3, 0.7, 1e-6:
        pool.allocate({"a": 0.1}, costs={"q": cost})
    assert pool.tighten().ratio == 1


def test_a_certificate_names_only_a_few_of_many_quotas_that_it_ignores():
    pool = Pool(AB, quotas={f"q{number:02}": Quota(1, renews="release") for number in range(99)})
    assert pool.certificate().ignores[-2:] == ("q19", "other quotas")


def test_exact_cannot_understate_a_budget_to_slip_under_a_quota_by_spend():
    quotas = {"q": Quota(5, charge="spend")}
    problem = Problem({"a": Budget(6)}, [{"a": 4.0}, {"a": 3.0}], quotas=quotas)
    start = run_online(problem, problem.open())
    best, is_optimal = solved(problem, start, 100)
    assert (best.welfare, is_optimal) == (4, True)


@pytest.mark.system
@pytest.mark.parametrize(("name", "optimum"), [("gap1-0", 336), ("gap12-0", 1451)])
def test_exact_on_generalized_assignment(name, optimum):
    problem = datasets.gap(name)
    start = run_online(problem, problem.open())
    best, is_optimal = solved(problem, start, 100)
    assert (best.welfare, is_optimal) == (optimum, True)


@pytest.mark.system
@pytest.mark.parametrize(
    ("make", "share"),
    [(datasets.llm, 0.995), (lambda: datasets.gap("c201600"), 0.98), (streams.advertisers, 0.98)],
    ids=["llm", "gap", "advertisers"],
)
def test_paced_and_the_bound_against_a_linear_program(make, share):
    problem = make()
    paced, optimum = run_online(problem, problem.open("paced")), relaxation.quota_optimum(problem)
    bound = solve_epoch(paced.epoch).upper_bound
    assert optimum <= bound * (1 + 1e-9) <= 1.005 * optimum
    assert paced.welfare >= share * bound


def test_paced_copes_with_a_tight_quota_whose_costs_differ_widely():
    rng = random.Random(1)
    offers = [{user: rng.random() for user in "ab"} for _ in range(3000)]
    costs = [{"q": {user: rng.lognormvariate(0, 1) for user in "ab"}} for _ in offers]
    problem = Problem(AB, offers, quotas={"q": Quota(60)}, costs=costs)
    paced = run_online(problem, problem.open("paced"))
    assert paced.welfare >= 0.9 * solve_epoch(paced.epoch).upper_bound
