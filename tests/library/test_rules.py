"""Capacities, several winners, release and adjustments, against brute force."""

import math
import random
from collections import Counter
from itertools import chain

import pytest
from msgspec.structs import replace

from allocator import Budget, Custom, Linear, Log, Pool, Rejected, TopK
from allocator.engine.engine import Engine
from allocator.engine.solving import tighten
from allocator.messages.arrivals import Arrival, winners_of
from allocator.messages.control import Release, first_start
from allocator.messages.definition import Definition, Options
from allocator.messages.limits import Limits
from allocator.offline.greedy_m import greedy_m
from allocator.offline.improvement import best_of
from allocator.offline.problem import Problem, carry_out, grouped
from allocator.policies import POLICIES
from allocator.policies.base import best_open
from allocator.roster import limit_of
from tests.support import datasets, definitions, instances, relaxation, streams
from tests.support.epochs import greedy_epoch, solved

SLACK = 1 + 1e-9


def ruled(rng, kind, count=5):
    users, arrivals = instances.instance(rng, kind, count, 3)
    for user, valuation in users.items():
        users[user] = replace(valuation, capacity=rng.choice([None, 0, 1, 1, 2, 3]))
    winners = rng.choice([None, 1, 2, 3])
    places = [
        rng.choice([winners, winners, rng.randint(0, winners)]) if winners else 1 for _ in arrivals
    ]
    return users, arrivals, winners, places


def names(decision):
    return [each.user for each in winners_of(decision)]


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("kind", ["budget", "top_k", "linear", "mixed"])
def test_no_rule_is_broken_and_no_bound_is_false_at_any_prefix(kind, policy):
    for seed in range(50):
        rng = random.Random(f"{kind}{policy}{seed}")
        users, arrivals, winners, places = ruled(rng, kind)
        if seed % 3 == 0:
            users = {user: replace(each, capacity=None) for user, each in users.items()}
        concurrency = {user: rng.choice([None, None, 1, 2]) if seed % 2 else None for user in users}
        pool = Pool(
            {user: replace(each, concurrency=concurrency[user]) for user, each in users.items()},
            policy=policy,
            winners=winners,
            decline_worthless=rng.random() < 0.3,
            expected_arrivals=rng.choice([None, 4, 8]),
            spread=seed % 7 == 0,
        )
        now, met, welfare = dict(users), [], 0.0
        wins, spent, open_slots = Counter(), Counter(), set()
        for count, offers in enumerate(arrivals, 1):
            while seed % 5 == 0 and rng.random() < 0.5:
                adjust_at_random(rng, pool, now)
            met.append(dict(now))
            if open_slots and rng.random() < 0.5:
                pool.release(*(slot := rng.choice(sorted(open_slots))))
                open_slots.remove(slot)
            decision = pool.allocate(offers, winners=places[count - 1] if winners else None)
            assert len(set(names(decision))) == len(names(decision)) <= places[count - 1]
            for winner in winners_of(decision):
                user, terms = winner.user, now[winner.user]
                wins[user] += 1
                open_slots.add((decision.id, user))
                assert terms.capacity is None or wins[user] <= terms.capacity
                assert sum(u == user for _, u in open_slots) <= (concurrency[user] or math.inf)
                if isinstance(terms, Budget):
                    left = max(0.0, terms.budget - spent[user])
                    assert winner.gain == pytest.approx(
                        terms.weight * min(offers[user], left), abs=1e-12
                    )
                    spent[user] += winner.gain / terms.weight
                welfare += winner.gain
            certificate = pool.tighten() if rng.random() < 0.2 else pool.certificate()
            largest = {user: loosest([terms[user] for terms in met]) for user in users}
            optimum = definitions.ruled_optimum(largest, arrivals[:count], places)
            assert certificate.welfare == pytest.approx(welfare)
            assert certificate.ratio * optimum <= welfare * SLACK, seed
            assert certificate.upper_bound * SLACK >= optimum, seed


def adjust_at_random(rng, pool, now):
    user = rng.choice(list(now))
    if isinstance(now[user], Budget) and rng.random() < 0.6:
        pool.adjust(user, budget=(budget := rng.choice([0, 0.5, 3, 9])))
        now[user] = replace(now[user], budget=budget)
    else:
        pool.adjust(user, capacity=(capacity := rng.randint(0, 4)))
        now[user] = replace(now[user], capacity=capacity)


def loosest(valuations):
    """With the largest budget and the largest capacity that any of them has."""
    capacity = max((each.capacity for each in valuations), key=limit_of)
    return replace(max(valuations, key=lambda each: each.parameter()), capacity=capacity)


def best_with_hindsight(problem, seconds=100):
    start = carry_out(problem, grouped(greedy_m(problem)), greedy=True)
    return start, *solved(problem, start, seconds)


@pytest.mark.parametrize("kind", ["linear", "budget", "top_k", "coverage", "reach", "mixed"])
def test_hindsight_obeys_the_rules_and_exact_is_the_optimum(kind):
    for seed in range(25):
        rng = random.Random(seed)
        users, arrivals, winners, places = ruled(rng, kind)
        options = Options(winners=winners, decline_worthless=seed % 2 == 0)
        problem = Problem(users, arrivals, options=options, asked=places)
        start, best, optimal = best_with_hindsight(problem)
        quick, optimum = (
            best_of(problem, [start]),
            definitions.ruled_optimum(users, arrivals, places),
        )
        assert optimal
        assert math.isclose(best.welfare, optimum, rel_tol=1e-9), seed
        assert start.welfare <= quick.welfare * SLACK <= optimum * SLACK**2
        for outcome in start, quick, best:
            assert sorted(outcome.winners) == [*range(len(arrivals))]
            assert all(len(users) <= places[index] for index, users in outcome.winners.items())
            wins = Counter(chain.from_iterable(outcome.winners.values()))
            assert all(n <= limit_of(users[user].capacity) for user, n in wins.items())


def test_greedy_m_under_rules_takes_the_best_allowed_pair_each_time():
    for seed in range(60):
        users, arrivals, winners, places = ruled(random.Random(seed), "mixed", 12)
        problem = Problem(users, arrivals, options=Options(winners=winners), asked=places)
        accounts, taken = {user: each.open() for user, each in users.items()}, []
        for index, user in (pick for pick in greedy_m(problem) if pick[1]):
            gains = {
                (i, u): accounts[u].gain(x)
                for i, offers in enumerate(arrivals)
                for u, x in offers.items()
                if (i, u) not in taken
                and sum(j == i for j, _ in taken) < places[i]
                and sum(v == u for _, v in taken) < limit_of(users[u].capacity)
            }
            assert gains[index, user] == pytest.approx(max(gains.values()), rel=1e-12)
            accounts[user].take(arrivals[index][user])
            taken.append((index, user))


def test_exact_gives_nobody_an_arrival_that_adds_nothing():
    arrivals = [{"ann": float(score)} for score in (1, 2, 3, 4, 5)]
    problem = Problem({"ann": TopK(2)}, arrivals, options=Options(decline_worthless=True))
    assert [each.user for each in best_with_hindsight(problem)[1].decisions] == [None] * 3 + [
        "ann"
    ] * 2


def test_several_winners_are_one_decision():
    pool = Pool({"a": Linear(), "b": Linear(capacity=1), "c": Linear(), "d": Linear()}, winners=2)
    first = pool.allocate({"a": 1, "b": 3, "c": 2, "d": 0.5})
    assert (names(first), first.user, first.gain, first.runner_up) == (["b", "c"], "b", 3, "a")
    assert pool.certificate().bounds.stepwise == 1
    second = pool.allocate({"a": 1, "b": 3})
    assert (names(second), second.reason, second.seq) == (["a"], "full", 2)
    assert pool.certificate().bounds.stepwise is None
    assert names(pool.allocate({"a": 1, "c": 2}, winners=1)) == ["c"]
    assert pool.allocate({"a": 1}).reason is None
    with pytest.raises(Rejected, match="from 0 to 2") as caught:
        pool.allocate({"a": 1}, winners=3)
    assert caught.value.reason == "invalid_offer"


def test_a_winner_whose_code_refuses_leaves_the_other_winner_without_the_arrival():
    from tests.library.test_pool import Moody

    pool = Pool({"a": Custom(Moody), "b": Custom(Moody)}, winners=2)
    with pytest.raises(Rejected):
        pool.allocate({"a": 16, "b": 14})
    assert pool.allocate({"a": 4}).gain == 2


def test_slots_outlast_epochs_and_are_freed_once():
    pool = Pool({"ann": Linear(concurrency=1)})
    assert pool.allocate({"ann": 1}, id="t1").user == "ann"
    pool.new_epoch()
    assert pool.allocate({"ann": 1}, id="t2").reason == "full"
    pool.release("t1")
    assert pool.allocate({"ann": 1}, id="t3").user == "ann"
    pool.release("t1")
    assert pool.allocate({"ann": 1}, id="t4").user is None
    pool.set_user("ann", Linear(concurrency=2))
    assert pool.allocate({"ann": 1}, id="t5").user == "ann"
    assert pool.certificate().ignores == ("concurrency",)


def test_a_slot_outlasts_its_id_and_slots_are_limited():
    limits = Limits(remembered_ids=1, open_slots=2)
    definition = Definition({"ann": Linear(concurrency=5)}, options=Options(limits=limits))
    engine = Engine("p", first_start(definition))
    engine.arrive(Arrival("t1", {"ann": 1.0})), engine.arrive(Arrival("t2", {"ann": 1.0}))
    for id, reason in ("t3", "too_many_slots"), ("t1", "conflict"):
        with pytest.raises(Rejected) as caught:
            engine.arrive(Arrival(id, {"ann": 1.0}))
        assert caught.value.reason == reason
    engine.control(Release("t1", id="c"))
    assert engine.arrive(Arrival("t3", {"ann": 1.0})).user == "ann"


@pytest.mark.parametrize(
    ("action", "reason"),
    [
        (lambda pool: pool.release("never"), "not_won"),
        (lambda pool: pool.release("lost"), "not_won"),
        (lambda pool: pool.release("won", "b"), "not_won"),
        (lambda pool: pool.adjust("b", budget=1), "invalid_rule"),
        (lambda pool: pool.adjust("a"), "invalid_rule"),
        (lambda pool: pool.adjust("a", budget=-1), "invalid_rule"),
        (lambda pool: pool.adjust("a", budget=math.nan), "invalid_rule"),
        (lambda pool: pool.adjust("a", budget=1, add_budget=1), "invalid_rule"),
        (lambda pool: pool.adjust("a", budget=9, capacity=-1), "invalid_rule"),
        (lambda pool: pool.adjust("a", capacity=1.5), "invalid_rule"),
        (lambda pool: pool.adjust("z", capacity=1), "unknown_user"),
        (lambda pool: pool.resume_user("z"), "unknown_user"),
    ],
)
def test_a_bad_rule_or_release_is_refused_and_changes_nothing(action, reason):
    pool = Pool({"a": Budget(2, concurrency=1), "b": Linear()})
    pool.allocate({"a": 1}, id="won"), pool.allocate({}, id="lost")
    before = pool.witness()
    with pytest.raises(Rejected) as caught:
        action(pool)
    assert (caught.value.reason, pool.witness()) == (reason, before)


def test_a_budget_changes_at_once_and_for_one_epoch():
    pool = Pool({"a": Budget(1)})
    gains = [pool.allocate({"a": 5}).gain, pool.allocate({"a": 5}).gain]
    pool.adjust("a", add_budget=0.1), pool.adjust("a", add_budget=0.2)
    gains.append(pool.allocate({"a": 0.2}).gain)
    pool.adjust("a", budget=0)
    gains.append(pool.allocate({"a": 5}).gain)
    pool.retire_user("a"), pool.adjust("a", budget=2), pool.resume_user("a")
    gains.append(pool.allocate({"a": 5}).gain)
    assert pool.tighten().ratio == pytest.approx(1, abs=1e-4)
    pool.new_epoch()
    assert [*gains, pool.allocate({"a": 5}).gain] == [1, 0, 0.2, 0, 0.8, 1]


@pytest.mark.system
def test_display_under_hard_capacities():
    users, arrivals = datasets.display_with_capacities()
    epoch, optimum = greedy_epoch(users, arrivals), 98_711_415.645
    certificate = tighten(epoch)
    assert certificate.welfare / optimum == pytest.approx(0.838, abs=0.001)
    assert optimum <= certificate.upper_bound <= 1.005 * optimum
    _, best, optimal = best_with_hindsight(Problem(users, arrivals))
    assert (best.welfare, optimal) == (pytest.approx(optimum, abs=1e-3), True)


@pytest.mark.system
def test_a_conference_against_a_linear_program():
    users, arrivals = streams.conference()
    optimum = relaxation.assignment_optimum(users, arrivals, 3)
    upper_bound = tighten(greedy_epoch(users, arrivals, winners=3)).upper_bound
    assert optimum <= upper_bound * SLACK <= 1.005 * optimum
    _, best, optimal = best_with_hindsight(Problem(users, arrivals, options=Options(winners=3)))
    assert (best.welfare, optimal) == (pytest.approx(optimum, rel=1e-9), True)


def test_several_winners_are_those_who_would_win_one_place_after_another():
    """Curvatures here differ by about the margin within which they count as equal."""
    for seed in range(200):
        rng = random.Random(seed)
        users = {
            f"u{number}": Log(rng.choice([1, 1, 2]) * 1e12, weight=1e12) for number in range(8)
        }
        pool = Pool(users, winners=rng.randint(2, 8))
        for _ in range(4):
            pool.allocate(
                {user: rng.choice([0.3, 0.7]) for user in rng.sample(list(users), 4)}, winners=0
            )
        proposal = pool._core.engine.propose(
            Arrival("x", dict.fromkeys(rng.sample(list(users), 8), 1.0))
        )
        for bid in proposal.bids:
            bid.has_won = False
        for winner in proposal.decision.winners:
            best = best_open(proposal.bids)
            assert best.bidder.user.name == winner.user, seed
            best.has_won = True
