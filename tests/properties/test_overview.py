"""The cards about a job can be drawn at any moment of any pool, and drawing changes nothing."""

import math
import random
import re

import pytest

from adapters import wording
from adapters.overview import Timeline, epoch_span
from adapters.report import cards, line_cards
from adapters.report.markup import Html, sections
from allocator import Budget, Pool, Quota
from allocator.engine.engine import Engine
from allocator.engine.plans import forecast_of, has_few_limits, plans_of, totals_of
from allocator.engine.views import leading_users, saturation_of, view_of
from allocator.messages.certificates import Prices
from allocator.policies import POLICIES
from tests.contracts.test_engine import stored
from tests.support.engines import answer, random_mix


def drawn(engine, overview):
    epoch, now = engine.epoch, engine.dispatch.now
    users = leading_users(epoch, 5, "", "saturation", True)[0]
    rows = [cards.UserRow(view_of(x, epoch, Prices()), "", saturation_of(x, epoch)) for x in users]
    found = {
        "use": cards.use_against_plan(overview),
        "plans": cards.behind_plan(overview),
        "load": cards.load(overview, engine.dispatch.has_line),
        "welfare": cards.welfare(overview),
        "forecast": cards.forecast(forecast_of(epoch), overview, [0, 1]),
        "waiting": line_cards.waiting(engine, now),
        "busy": line_cards.busy(engine, now, ""),
        "users": cards.users(rows),
    }
    assert all(card is None or isinstance(card, Html) for card in found.values())
    return sections(found), cards.limit_figures(overview), line_cards.line_figures(engine, now)


def test_any_pool_can_be_drawn_and_is_left_as_it_was(seeds):
    seen = set()
    for seed in seeds(40):
        start, records = random_mix(seed, POLICIES, 80, has_line=seed % 3 == 0)
        read, alone = Engine("p", start), Engine("p", start)
        rng, timeline = random.Random(seed), Timeline()
        for record in records:
            assert answer(read, record) == answer(alone, record), seed
            epoch, dispatch, now = read.epoch, read.dispatch, read.dispatch.now / 1000
            span = epoch_span(epoch, None, now)
            timeline.note(epoch, dispatch, span, now if dispatch.is_timed else None)
            if rng.random() < 0.1:
                overview = timeline.overview(epoch, dispatch, span, now, rng.random() < 0.2, 99)
                page = drawn(read, overview)[0]
                assert not re.search(r"\b(nan|inf|None)\b", page), seed
                seen.update(re.findall(r'<section class="(\w+)"', page))
        assert stored(read) == stored(alone), seed
    assert len(seen) == 8


def test_a_timeline_stays_short_and_keeps_the_peak_of_the_line():
    pool = Pool({"a": Budget(9000, concurrency=1)}, wait="forever", expected_arrivals=9000)
    engine, timeline = pool._core.engine, Timeline()
    for n in range(3000):
        if n == 1001:
            ids = [pool.allocate({"a": 1}, id=f"peak {k}").id for k in range(8)]
            timeline.note(engine.epoch, engine.dispatch, epoch_span(engine.epoch, None, n), n - 0.5)
            for id in ids:
                pool.release(id)
        pool.release(pool.allocate({"a": 1}, at=n).id)
        timeline.note(engine.epoch, engine.dispatch, epoch_span(engine.epoch, None, n), n)
    assert 120 <= len(timeline.points) <= 240
    assert max(point.waiting for point in timeline.points) == 7
    for point in timeline.points:
        [total] = point.totals
        assert (total.used, total.amount) == (point.arrivals, 9000)
        assert math.isclose(total.planned, point.arrivals)


def test_a_quota_for_each_user_counts_as_that_many_limits():
    users, quotas = dict.fromkeys("abcd", Budget(1)), {"x": Quota(each=1), "y": Quota(amount=1)}
    epoch = Pool(users, quotas=quotas)._core.engine.epoch
    assert (has_few_limits(epoch, 9), has_few_limits(epoch, 8)) == (True, False)


@pytest.mark.parametrize(("name", "charge"), [("budgets", "spend"), ("capacities", "win")])
def test_a_quota_is_not_added_to_the_limits_whose_name_it_has(name, charge):
    pool = Pool({"a": Budget(10, capacity=5)}, quotas={name: Quota(amount=3, charge=charge)})
    totals = totals_of(plans_of(pool._core.engine.epoch, has_ended=False))
    amounts = {each.name: each.amount for each in totals}
    assert amounts == {"budgets": 10, "capacities": 5, f"quota {name}": 3}


def test_those_on_plan_only_fill_up_a_short_table():
    spent = {f"behind{n}": 0.1 for n in range(5)} | {f"ahead{n}": 0.9 for n in range(4)}
    spent |= {f"even{n}": 0.5 for n in range(3)}
    pool = Pool(dict.fromkeys(spent, Budget(1)), expected_arrivals=2 * len(spent))
    for user, amount in spent.items():
        pool.allocate({user: amount})
    engine = pool._core.engine
    span = epoch_span(engine.epoch, None, 0)
    card = cards.behind_plan(Timeline().overview(engine.epoch, engine.dispatch, span, 0, False, 99))
    assert [user for user in spent if user in card] == list(spent)[:9]


@pytest.mark.parametrize(
    ("used", "whole", "words"),
    [
        (2.13082, 4, "2.13 of 4.00"),
        (3, 5, "3 of 5"),
        (3.999, 4, "3.999 of 4"),
        (14.34877, 14.349, "14.3488 of 14.349"),
        (0.001, 4, "0.001 of 4"),
        (0.1 + 0.2, 0.3, "0.30 of 0.30"),
        (0.0031, 0.05, "0.003 of 0.050"),
        (1e28, 1e30, "1e+28 of 1e+30"),
    ],
)
def test_money_reads_as_money(used, whole, words):
    assert wording.used_of(used, whole) == words
