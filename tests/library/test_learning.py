"""`learn = true`: what a pool learns from past days, and from which days it learns nothing."""

import copy
import functools
import math
import random
from datetime import datetime
from zoneinfo import ZoneInfo

import msgspec
import pytest
from msgspec.structs import replace

from allocator import Budget, Linear, Log, Pool, Quota
from allocator.engine.plans import Standings, by_urgency, forecast_of, plans_of
from allocator.learning import learner
from allocator.messages.control import Adjust, NewEpoch, SetUser
from allocator.messages.definition import EpochRule
from allocator.schedule import Schedule
from allocator.tallying import shares_of
from tests.support import weeks
from tests.support.weeks import DAY, HOUR, MONDAY, Run, on_days

A_DAY = 600
DAILY = {"epoch": {"every": "1d"}, "learn": True}
either_limit = pytest.mark.parametrize("limit", ["budget", "capacity"])
# The least share of the optimum on a day like those before it, with so few wins for each user.
USUAL = {"budget": 0.97, "capacity": 0.96}


@functools.cache
def market_of(limit):
    return weeks.seeded_market(limit, A_DAY)


def days_of(limit, factors):
    market = market_of(limit)
    return market.users, weeks.stream(market, weeks.volumes(A_DAY, factors))


def foretold(run, day):
    """By hour, the arrivals that the pool expects as that day begins."""
    slices = forecast_of(run.advance(MONDAY + day * DAY).engine.epoch).slice_foretold
    return [one + other for one, other in zip(slices[::2], slices[1::2], strict=True)]


def test_it_needs_epochs_by_the_clock_and_implies_time():
    with pytest.raises(ValueError, match="learn: needs epochs that follow the clock"):
        Pool(learn=True)
    assert Pool({"a": Linear()}, **DAILY).allocate({"a": 1}, at=MONDAY).at.startswith("2026-03-02")


def test_until_it_has_a_time_it_decides_as_balance_does():
    users, offers = {"a": Budget(2), "b": Linear()}, [{"a": 1, "b": 0.9}] * 2 + [{"a": 1}] * 2
    pool = Pool(users, policy="paced", spread=True, **DAILY)
    assert [pool.allocate(each).gain for each in offers] == [0.9, 0.9, 1, 1]


@either_limit
def test_it_beats_the_other_policies_and_takes_no_count(limit):
    users, arrivals = days_of(limit, [1, 1.1, 0.9, 1, 1.2, 1])
    run, late = Run(users).take(arrivals), range(3, 6)
    assert run.share(users, arrivals, late) > USUAL[limit]
    for policy in "greedy", "balance", "paced":
        other = Run(users, policy=policy, learn=False).take(on_days(arrivals, range(2, 6)))
        assert run.earned(late) > other.earned(late), policy
    early = on_days(arrivals, [0, 1])
    assert Run(users, expected_arrivals=7).take(early).decisions == run.decisions[: len(early)]


def test_a_weekday_is_forecast_by_its_like_and_a_surprise_by_the_day_that_it_resembles():
    market = market_of("capacity")
    by_day = weeks.volumes(300, [1, 1, 1, 1, 1, 0.3, 1] * 2)[:13]
    by_day[9] = by_day[5]  # A Wednesday that is a holiday.
    arrivals, run = weeks.stream(market, by_day), Run(market.users)
    assert sum(foretold(run.take(on_days(arrivals, range(9))), 9)) == pytest.approx(300, rel=0.15)
    run.take([each for each in on_days(arrivals, [9]) if each[0] % DAY < 12 * HOUR])
    assert 90 < run.engine.epoch.progress.expected < 180
    run.take(
        [each for each in on_days(arrivals, range(9, 12)) if each[0] > run.engine.roster.now / 1e3]
    )
    assert sum(foretold(run, 12)) == pytest.approx(90, rel=0.3)


@either_limit
def test_a_holiday_and_the_day_after_it(limit):
    users, arrivals = days_of(limit, [1, 1, 1, 1, 0.35, 1])
    run = Run(users).take(arrivals)
    assert run.share(users, arrivals, [4]) > 0.9
    assert run.share(users, arrivals, [5]) > USUAL[limit] - 0.01


@pytest.mark.parametrize("count", [0, 3, 25])
def test_a_day_with_almost_no_arrivals_teaches_nothing(count):
    users, arrivals = days_of("budget", [1, 1, 1, 1])
    usual, few = on_days(arrivals, [0, 1, 2]), on_days(arrivals, [3])[:count]
    assert foretold(Run(users).take(usual + few), 10) == foretold(Run(users).take(usual), 10)


@pytest.mark.parametrize("policy", ["greedy", "paced"])
@pytest.mark.parametrize("first_hour", [0, 12, 22])
def test_spread_makes_budgets_last_and_spends_them_after_a_short_first_day(policy, first_hour):
    users, arrivals = days_of("budget", [1, 1, 1, 1])
    arrivals = [each for each in arrivals if each[0] >= MONDAY + first_hour * HOUR]
    options = {"policy": policy, "spread": True, "decline_worthless": True}
    run = Run(users, **options)
    for day in range(4):
        today = on_days(arrivals, [day])
        assert run.take(today[: len(today) * 9 // 10]).dry() == 0, day
        run.take(today[len(today) * 9 // 10 :])
    told = Run(users, learn=False, **options).take_told(on_days(arrivals, [2, 3]))
    assert run.earned([2, 3]) > 0.97 * told.earned([2, 3])


def test_the_hours_of_a_downtime_and_the_backlog_after_it_teach_nothing():
    users, arrivals = days_of("capacity", [1, 1, 1])
    down, up = MONDAY + 2 * DAY + 9 * HOUR, MONDAY + 2 * DAY + 15 * HOUR
    run = Run(users).take([each for each in arrivals if each[0] < down]).advance(down).restart(up)
    run.take([(max(at, up), offers) for at, offers in arrivals if at >= down])
    hours, usual = foretold(run, 9), weeks.volumes(A_DAY, [1])[0]
    assert sum(hours[9:15]) == pytest.approx(sum(usual[9:15]), rel=0.2)
    assert hours[15] < 2 * usual[15]
    assert [each.prices[2] for each in run.learner.dump().past_demands[" capacity"].values()] == [
        None
    ] * len(users)


def test_a_hole_in_a_log_teaches_nothing_and_a_short_day_bears_on_its_own_weekday():
    users, arrivals = days_of("capacity", [1] * 5)
    silent = (2 * DAY + 10 * HOUR, 2 * DAY + 18 * HOUR), (4 * DAY + 12 * HOUR, 5 * DAY)
    run = Run(users).take(
        [x for x in arrivals if not any(a <= x[0] - MONDAY < b for a, b in silent)]
    )
    totals = [sum(foretold(run, day)) for day in (5, 9, 11)]
    assert totals == pytest.approx([A_DAY, A_DAY, 0.3 * A_DAY], rel=0.15)


@pytest.mark.parametrize("hours_apart", [2, 6, 7, 11])
def test_traffic_that_begins_to_come_in_batches_is_learnt(hours_apart):
    users, arrivals = days_of("capacity", [1] * 8)
    step = hours_apart * HOUR
    batches = [(at - at % step + step, offers) for at, offers in on_days(arrivals, range(1, 8))]
    run = Run(users).take(on_days(arrivals, [0]) + on_days(batches, range(8)))
    assert forecast_of(run.advance(MONDAY + 8 * DAY).engine.epoch).learnt_epochs == 8
    for past in run.learner.dump().past_demands[" capacity"].values():
        assert past.prices.count(None) <= 3


@pytest.mark.parametrize(("closed", "day"), [(range(3, 11), 11), ([2, 9], 16)])
def test_a_silence_that_comes_again_each_day_or_week_is_learnt(closed, day):
    users, arrivals = days_of("capacity", [1] * (closed[-1] + 1))
    kept = [x for x in arrivals if weeks.day_of(x[0]) not in closed or x[0] % DAY // HOUR // 4 != 3]
    usual = sum(weeks.volumes(A_DAY, [1])[0][12:16])
    assert sum(foretold(Run(users).take(kept), day)[12:16]) < 0.3 * usual


def test_a_month_of_downtime_loses_nothing_and_hours_that_are_never_seen_fade():
    users, arrivals = days_of("capacity", [0.3] * 8)
    run = Run(users).advance(MONDAY)
    for day in range(8):
        start = MONDAY + day * DAY
        run.restart(start + 8 * HOUR)
        run.take([x for x in arrivals if start + 8 * HOUR <= x[0] < start + 18 * HOUR])
    hours = foretold(run.restart(MONDAY + 40 * DAY), 40)
    assert sum(hours[18:]) + sum(hours[:8]) < 0.05 * sum(hours)
    assert forecast_of(run.engine.epoch).learnt_epochs == 8


@pytest.mark.parametrize(("month", "day", "hours"), [(3, 29, 23), (10, 25, 25)])
def test_a_day_on_which_the_clocks_change_keeps_the_curve_in_place(month, day, hours):
    def at(day, hour, second=0):
        return (
            int(datetime(2026, month, day, hour, tzinfo=ZoneInfo("Europe/Berlin")).timestamp())
            + second
        )

    run = Run({"a": Linear(capacity=40)}, timezone="Europe/Berlin", spread=True).advance(
        at(day - 2, 0)
    )
    for each in range(day - 2, day + 2):
        run.take([(at(each, 18, 18 * n), {"a": 1.0 + n % 7}) for n in range(200)])
        edges, view = run.learner.traffic.edges, forecast_of(run.engine.epoch)
        assert edges[-1] - edges[0] == (hours if each == day else 24) * HOUR * 1000
        assert view.slice_arrivals[36:38] == [100, 100]
        if each >= day:
            assert sum(view.slice_foretold[36:38]) == pytest.approx(200, rel=0.01)
            assert run.engine.epoch.placed >= 39


@pytest.mark.parametrize(
    "zone", ["UTC", "America/Sao_Paulo", "Australia/Lord_Howe", "Pacific/Apia"]
)
@pytest.mark.parametrize("every", ["1s", "1h", "90m", "6h", "1d", "1w", "1mo"])
def test_slices_fill_each_epoch_in_order_on_any_calendar(zone, every):
    schedule = Schedule(every, zone)
    # Midnight is skipped, and repeated; half an hour is skipped; a whole day is skipped.
    for change in 1_508_036_400, 1_518_919_200, 1_506_785_400, 1_325_239_200:
        for now in range(change - 3 * HOUR, change + 3 * HOUR, 1700):
            edges = schedule.slice_edges(start := schedule.latest_boundary(now), 48)
            assert edges == sorted(edges)
            assert (edges[0], edges[-1]) == (start * 1000, schedule.next_boundary(start) * 1000)
            pool = Pool({"a": Budget(9)}, epoch={"every": every, "timezone": zone}, learn=True)
            assert pool.allocate({"a": 1}, at=now).user == "a"


@either_limit
def test_a_new_user_and_limits_that_double(limit):
    users, arrivals = days_of(limit, [1] * 6)
    newcomer, *others = users
    noon = MONDAY + 3 * DAY + 12 * HOUR
    run = Run({name: users[name] for name in others})
    run.take([(at, {u: x[u] for u in x if u != newcomer}) for at, x in arrivals if at < noon])
    later = {newcomer: users[newcomer]}
    later |= {u: replace(users[u], **{limit: 2 * getattr(users[u], limit)}) for u in others[:3]}
    for name, valuation in later.items():
        run.engine.control(SetUser(name, valuation, id=name))
    run.take([each for each in arrivals if each[0] >= noon])
    assert run.share(users | later, arrivals, [4, 5]) > USUAL[limit] - 0.02


def test_a_top_up_and_an_epoch_that_is_ended_by_hand_are_spent_by_midnight():
    arrivals = [(MONDAY + 144 * n, {"a": 1.0 + n * 7 % 10, "b": 0.9}) for n in range(4 * 600)]
    run = Run({"a": Budget(600), "b": Linear()}, spread=True).take(arrivals[:1500])
    run.engine.control(Adjust("a", add_budget=600, id="more"))
    assert run.take(arrivals[1500:1800]).engine.epoch.bidders.by_name["a"].budget.left < 60
    run.take(arrivals[1800:2100]).engine.control(NewEpoch(id="by hand"))
    plan = plans_of(run.take(arrivals[2100:2250]).engine.epoch, has_ended=False)[0]
    assert (plan.due, plan.standing()) == (pytest.approx(0.5, abs=0.05), "on_plan")
    assert run.take(arrivals[2250:]).engine.epoch.bidders.by_name["a"].budget.left < 30
    assert sum(foretold(run, 4)) == pytest.approx(600, rel=0.01)


def test_on_a_day_with_no_traffic_every_budget_falls_behind():
    users, arrivals = days_of("budget", [1, 1])
    epoch = Run(users).take(arrivals).advance(MONDAY + 2 * DAY + 19 * HOUR).engine.epoch
    views = [plan.view() for plan in plans_of(epoch, has_ended=False)]
    assert [(x.standing, x.projected, x.planned > x.amount / 2) for x in views] == [
        ("behind", 0, True)
    ] * 6


def test_those_furthest_from_their_plan_come_first_and_money_before_the_rest():
    rng = random.Random(0)
    users = {str(n): Budget(rng.choice([1, 5, 9]), capacity=rng.randint(1, 9)) for n in range(90)}
    arrivals = [(MONDAY + 300 * n, {rng.choice(list(users)[:70]): 1.0}) for n in range(150)]
    plans = plans_of(Run(users, policy="greedy").take(arrivals).engine.epoch, has_ended=False)
    standings, ranked = Standings(plans, 4), [plan.view() for plan in by_urgency(plans)]
    assert standings.behind == ranked[:4]
    assert standings.ahead == ranked[standings.counts["behind"] :][:4]
    assert {(x.charge, x.used, x.amount) for x in standings.behind} == {("spend", 0, 9)}


def test_an_epoch_that_its_count_ends_is_paced_by_that_count():
    pool = Pool({"a": Budget(10)}, spread=True, learn=True, epoch={"every": "1d", "arrivals": 100})
    wins = [pool.allocate({"a": 1}, at=MONDAY + n).gain for n in range(300)]
    assert [sum(wins[start : start + 50]) for start in range(0, 300, 50)] == [5] * 6


@pytest.mark.parametrize("charge", ["cost", "spend", "win"])
@pytest.mark.parametrize("is_shared", [False, True])
def test_each_kind_of_quota_earns_what_it_would_if_told_the_count(charge, is_shared):
    market, rng = market_of("capacity"), random.Random(0)
    users, bound = dict.fromkeys(market.users, Linear()), list(market.users)[:4]
    arrivals = [
        (at, offers, {"q": {user: rng.lognormvariate(0, 0.5) for user in offers}})
        for at, offers in weeks.stream(market, weeks.volumes(A_DAY, [1, 0.8, 1.1, 1, 1.2]))
    ]
    amounts = {"amount": 200} if is_shared else {"each": 50}
    quotas = {"q": Quota(**amounts, users=bound, charge=charge)}
    late = on_days(arrivals, [3, 4])
    earned = Run(users, quotas).take(arrivals).earned([3, 4])
    assert earned > 0.99 * Run(users, quotas, learn=False).take_told(late).earned([3, 4])
    assert earned > 1.02 * Run(users, quotas, policy="greedy").take(late).earned([3, 4])


def test_other_valuations_follow_the_forecast():
    users, arrivals = days_of("capacity", [1, 1, 1])
    users = dict.fromkeys(users, Log())
    run, told = Run(users).take(arrivals), Run(users, learn=False).take_told(on_days(arrivals, [2]))
    same = [
        a.user == b.user for a, b in zip(run.decisions[::-1], told.decisions[::-1], strict=False)
    ]
    assert sum(same) > 0.97 * len(same)


@pytest.mark.parametrize("odd", [1e-60, 1e-6, 1e3, 1e60])
@pytest.mark.parametrize("place", [0, 5, 400])
def test_an_outlier_starves_nobody_that_day_or_the_next(odd, place):
    rng = random.Random(0)
    arrivals = [(MONDAY + 144 * n, {"a": rng.uniform(0.5, 1.5)}) for n in range(1200)]
    arrivals[place] = arrivals[place][0], {"a": odd}
    decisions = Run({"a": Linear(capacity=100)}).take(arrivals).decisions
    first, second = ([x.gain for x in decisions[n : n + 600] if 0 < x.gain < 2] for n in (0, 600))
    assert (len(first) >= 90, sum(second) > 0.95 * 100 * (1.5 - 1 / 12)) == (True, True)


@pytest.mark.parametrize("factor", [0.01, 0.5, 2, 100])
def test_offers_that_change_their_scale_overnight_and_mostly_are_next_to_nothing(factor):
    rng = random.Random(0)
    arrivals = [
        (MONDAY + 144 * n, {"a": rng.choice([1e-6, rng.uniform(0.5, 1.5)]) * factor ** (n >= 1800)})
        for n in range(6 * 600)
    ]
    users = {"a": Linear(capacity=60)}
    run = Run(users).take(arrivals)
    shares = [run.share(users, arrivals, [day]) for day in range(6)]
    assert min(*shares[:3], *shares[4:]) > 0.9, shares


def test_what_is_learnt_does_not_depend_on_the_policy_the_rules_or_the_order_of_keys():
    users, arrivals = days_of("budget", [0.5, 0.5, 0.5])
    users |= {"u0": Budget(50, capacity=30)}
    quotas = {"q": Quota(90, users=["u1", "u2"], charge="spend"), "w": Quota(400, charge="win")}
    turned = [(at, dict(reversed(offers.items()))) for at, offers in arrivals]
    run, same = (Run(users, quotas, winners=2).take(each) for each in (arrivals, turned))
    other = Run(users, quotas, winners=2, policy="greedy", spread=True).take(arrivals)
    assert run.decisions == same.decisions != other.decisions
    assert run.learner.dump() == same.learner.dump() == other.learner.dump()


def test_the_guard_keeps_half_at_every_instant_when_the_day_is_not_as_foretold():
    pool = Pool({"a": Budget(100), "b": Linear()}, policy="paced", **DAILY)
    for day in range(3):
        for n in range(500):
            pool.allocate({"a": 1, "b": 0.01}, at=MONDAY + day * DAY + 20 * HOUR + n)
    for n in range(100):
        pool.allocate({"a": 1, "b": 0.05}, at=MONDAY + 3 * DAY + n)
        assert pool.certificate().welfare >= 0.5 * (n + 1) - 1e-9
    assert pool.certificate().welfare < 90


def test_a_saved_pool_goes_on_alike_from_any_hour():
    users, arrivals = days_of("budget", [0.3, 0.3, 0.3])
    pool = Pool(users, policy="paced", spread=True, **DAILY)
    copies = []
    for number, (at, offers) in enumerate(arrivals):
        copies = [Pool.load(pool.save()), copy.copy(pool)] if number % 70 == 0 else copies
        assert [each.allocate(offers, at=at) for each in copies] == [
            pool.allocate(offers, at=at)
        ] * 2


def test_it_is_forgotten_when_learning_stops_or_the_schedule_changes_and_else_kept():
    users, arrivals = days_of("budget", [0.2, 0.2])
    kept = {"spread": True}, {"epoch": EpochRule(every="24h")}
    lost = (
        {"learn": False},
        {"epoch": EpochRule(every="12h")},
        {"epoch": EpochRule(None, "1d", "CET")},
    )
    for changes in *kept, *lost:
        run = Run(users).take(arrivals).edit(**changes).edit(learn=True)
        assert forecast_of(run.engine.epoch).learnt_epochs == (changes in kept), changes


def test_its_size_is_bounded_however_many_days_and_users_pass():
    run, sizes = Run({}, default=Budget(5)), []
    for day in range(45):
        run.take([(MONDAY + day * DAY + 999 * n, {f"{day:02}-{n % 3}": 1.0}) for n in range(12)])
        sizes.append(len(msgspec.json.encode(run.learner.dump())))
    assert sizes[44] <= 1.02 * sizes[20]
    crowd = {str(n): 1.0 for n in range(learner.MOST_CURVES + 50)}
    run.take([(MONDAY + 45 * DAY + n, crowd if n == 0 else {"2049": 1.0}) for n in range(11)])
    assert sum(bool(x.tally) for x in run.learner.dump().demands[" budget"].values()) <= 2000
    pasts = run.advance(MONDAY + 46 * DAY).learner.dump().past_demands[" budget"]
    assert sum(bool(each.wins) for each in pasts.values()) == learner.MOST_CURVES
    assert pasts["2049"].wins


def test_shares_are_a_softmax_that_gives_nobody_more_than_one_place():
    rng = random.Random(0)
    for _ in range(300):
        scores = [rng.choice([1, 0.5, rng.uniform(-1, 1)]) for _ in range(rng.randint(1, 7))]
        places, temperature = rng.randint(1, 4), rng.choice([0.057, 0.3])
        weights = [math.exp(score / temperature) for score in scores]
        low, high = 0.0, 1.0
        for _ in range(90):  # The factor at which the shares, and those of nobody, fill the places.
            factor = (low + high) / 2
            total = sum(min(1, factor * weight) for weight in weights) + factor * places
            low, high = (factor, high) if total < places else (low, factor)
        expected = [min(1, low * weight) for weight in weights]
        assert shares_of([float(x) for x in scores], places, temperature) == pytest.approx(
            expected, abs=1e-5
        )
