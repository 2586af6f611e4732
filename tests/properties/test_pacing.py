"""`paced` keeps its guarantee whenever no active user has a rule, and no outlier starves a user."""

import random

import pytest
from msgspec.structs import replace

from allocator import Budget, Linear, Log, Pool, Power, TopK, Waterfilling
from allocator.engine.engine import Engine
from allocator.engine.views import view_of
from allocator.messages.arrivals import Decision, winners_of
from allocator.messages.certificates import Prices
from allocator.rules import RULES
from allocator.valuations.specs import USER_RULE_KEYS
from tests.support import definitions, instances
from tests.support.engines import answer, mixed

SLACK = 1 + 1e-9


def test_against_brute_force_however_the_users_with_rules_have_gone(seeds):
    for seed in seeds(100):
        rng = random.Random(seed)
        users, arrivals = instances.instance(rng, rng.choice(["budget", "mixed"]), 5, 2)
        users |= {"saver": Budget(5), "meek": Linear()}
        arrivals = [offers | {"saver": 1.0, "meek": 0.01} for offers in arrivals]
        arrivals = [
            {user: x[user] for user in [*rng.sample(list(x), 1), "saver", "meek"]} for x in arrivals
        ]
        ruled = Linear(**{rng.choice(list(USER_RULE_KEYS)): 2})
        default = ruled if seed % 5 == 0 else None
        pool = Pool(
            {**users, "ruled": ruled}, policy="paced", expected_arrivals=10**6, default=default
        )
        if seed % 2:
            pool.allocate({"ruled": 1})
            pool.adjust("meek", capacity=1)
            pool.new_epoch()
        if seed % 3:
            pool.retire_user("ruled")
        else:
            pool.set_user("ruled", Linear())
            pool.new_epoch()
        pool = Pool.load(
            pool.save(), factories=[definitions.root_of_total, definitions.RootOfTotal]
        )
        for offers in arrivals:
            pool.allocate(offers)
            certificate = pool.certificate()
            assert certificate.bounds.stepwise * SLACK >= 0.5, seed
        assert 2 * certificate.welfare * SLACK >= definitions.ruled_optimum(
            users, arrivals, [1] * len(arrivals)
        )


def test_in_any_mix_no_step_without_an_active_rule_takes_it_below_the_guarantee(seeds):
    """W and R are added up here, since a pool reports no such bound after a rule or an `adjust`."""
    guarded = 0
    for seed in seeds(60):
        start, records = mixed(
            seed, "paced", (random.Random(seed).choice([*USER_RULE_KEYS, *RULES]),), 150
        )
        options = replace(start.definition.options, expected_arrivals=10**6)
        engine = Engine("p", replace(start, definition=replace(start.definition, options=options)))
        for user in list(engine.roster.users.values()):
            if user.valuation.capacity or user.valuation.concurrency:
                answer(engine, {"id": user.name, "command": "retire_user", "user": user.name})
        for record in records:
            epoch, roster = engine.epoch, engine.roster
            active = [user for user in roster.users.values() if not user.is_retired]
            has_rule = roster.options.spread or any(
                user.valuation.concurrency is not None
                or view_of(user, epoch, Prices()).capacity is not None
                for user in active
            )
            before = [sum(each) for each in epoch.policy.dump()]
            decision = answer(engine, record)
            if isinstance(decision, Decision) and not has_rule:
                welfare, passed_over = (sum(each) for each in epoch.policy.dump())
                gained = sum(each.gain for each in winners_of(decision))
                is_kept = welfare * SLACK >= epoch.options.guarantee * (welfare + passed_over)
                assert is_kept or passed_over - before[1] <= gained * SLACK + 1e-12, seed
                guarded += 1
    assert guarded > 500


def wins_by_quarter(valuation, arrivals, **options):
    pool = Pool(
        {"a": valuation, "b": Linear()}, policy="paced", expected_arrivals=len(arrivals), **options
    )
    decisions, quarter = [pool.allocate(offers) for offers in arrivals], len(arrivals) // 4
    return [
        sum(each.user == "a" and each.gain > 0 for each in decisions[start : start + quarter])
        for start in range(0, len(arrivals), quarter)
    ]


@pytest.mark.parametrize(
    "valuation",
    [Linear(), Log(), Power(0.5), TopK(500), Waterfilling(1e4), Budget(1e100)],
    ids=repr,
)
def test_outliers_among_the_first_offers_starve_no_capacity(valuation, seeds):
    for seed in seeds(6):
        rng = random.Random(seed)
        capacity = rng.choice([40, 200])
        arrivals = [{"a": rng.uniform(0.9, 1.1)} for _ in range(2000)]
        for place in rng.choices(range(rng.choice([1, 3, 30])), k=rng.randint(1, 3)):
            arrivals[place] = {"a": rng.choice([1e-50, 30, 1e3, 1e9, 1e60])}
        wins = wins_by_quarter(replace(valuation, capacity=capacity), arrivals)
        assert sum(wins) >= 0.95 * capacity, (seed, wins)
        assert min(wins) >= capacity / 10, (seed, wins)


def test_outliers_among_the_first_offers_starve_no_budget(seeds):
    for seed in seeds(20):
        rng = random.Random(seed)
        arrivals = [{"a": rng.uniform(0.9, 1.1), "b": 0.6} for _ in range(2000)]
        small = rng.choice([0, 5, 30, 100])
        arrivals[: small + 1] = [*[{"a": 1e-3}] * small, {"a": rng.choice([1e-9, 20, 100])}]
        wins = wins_by_quarter(Budget(200), arrivals, guarantee=0)
        assert min(wins[1:]) >= 15, (seed, wins)
