"""GREEDY-M and the exact optimum."""

import itertools
import json
import math
import random

import msgspec
import pytest

from allocator import Budget, Log, Pool
from allocator.engine.certifying import certificate_of
from allocator.messages.definition import Options
from allocator.offline.greedy_m import greedy_m
from allocator.offline.problem import Problem, carry_out, grouped
from allocator.valuations.specs import AnyValuation
from tests.support import datasets, definitions, instances
from tests.support.epochs import solved
from tests.support.tight import partition_family

every_mix = pytest.mark.parametrize("kind", [*instances.KINDS, "mixed"])


def hindsight(users, arrivals):
    problem = Problem(users, arrivals)
    return problem, carry_out(problem, grouped(greedy_m(problem)), greedy=True)


def optimum_of(users, arrivals, seconds=100):
    problem, start = hindsight(users, arrivals)
    allocation, optimal = solved(problem, start, seconds)
    return certificate_of(allocation.epoch), optimal


def plain_greedy_m(users, arrivals):
    """Algorithm 2 as written: every open pair, at every step."""
    accounts, order = {user: each.open() for user, each in users.items()}, list(users)
    for offers in arrivals:
        for user, offer in offers.items():
            accounts[user].see(offer)
    picks = {}
    while len(picks) < len(arrivals):
        ranks = []
        for index in set(range(len(arrivals))) - picks.keys():
            gains = {user: accounts[user].gain(offer) for user, offer in arrivals[index].items()}
            for user, gain in gains.items():
                rival = max((other for name, other in gains.items() if name != user), default=0)
                key = accounts[user].curvature() + (rival / gain if gain else 0)
                ranks.append((-gain, round(key, 12), index, order.index(user)))
        _, _, index, place = min(ranks)
        picks[index] = order[place]
        accounts[order[place]].take(arrivals[index][order[place]])
    return picks


@every_mix
def test_greedy_m_picks_as_the_plain_algorithm_does(kind):
    for seed in range(40):
        rng = random.Random(seed)
        users, arrivals = instances.instance(rng, kind, 20, rng.randint(2, 5))
        arrivals += rng.choices(arrivals, k=10)
        assert dict(greedy_m(Problem(users, arrivals))) == plain_greedy_m(users, arrivals), seed


@every_mix
def test_theorem_13_and_the_exact_optimum_against_brute_force(kind):
    for seed in range(20):
        rng = random.Random(seed)
        users, arrivals = instances.instance(rng, kind, 6, 3, rng.choice([1, 1, 1e-6, 1e6]))
        optimum = definitions.optima(users, arrivals)[-1]
        certificate = certificate_of(hindsight(users, arrivals)[1].epoch)
        assert 0.5 <= certificate.bounds.discriminant <= certificate.ratio
        assert certificate.ratio * optimum <= certificate.welfare * (1 + 1e-9)
        best, optimal = optimum_of(users, arrivals)
        assert optimal
        assert math.isclose(best.welfare, optimum, rel_tol=1e-9)
        assert (best.ratio, best.bounds.stepwise) == (pytest.approx(1, abs=1e-9), None)


@pytest.mark.parametrize("kind", ["budget", "top_k", "log"])
def test_out_of_time_the_best_so_far_comes_with_its_gap(kind):
    users, arrivals = instances.instance(random.Random(5), kind, 200, 30)
    best, optimal = optimum_of(users, arrivals, seconds=0)
    assert not optimal
    assert hindsight(users, arrivals)[1].welfare * (1 - 1e-12) <= best.welfare < best.upper_bound


@pytest.mark.parametrize("valuation", [Budget(150), Log()])
def test_work_grows_linearly_though_thousands_of_arrivals_are_alike(monkeypatch, valuation):
    calls = [0]

    def counting(run, user):
        def gain(offer):
            calls[0] += 1
            return run.accounts[user].gain(offer)

        return gain

    monkeypatch.setattr("allocator.offline.greedy_m._Run._gain_function", counting)
    rng, users, work = random.Random(0), dict.fromkeys("abcdef", valuation), []
    kinds = [{user: rng.randint(1, 3) / 10 for user in rng.sample("abcdef", 3)} for _ in range(4)]
    for count in 1000, 4000:
        calls[0] = 0
        assert len(list(greedy_m(Problem(users, rng.choices(kinds, k=count))))) == count
        work.append(calls[0])
    assert work[1] < 5 * work[0]


@pytest.mark.parametrize("kind", ["log", "mixed"])
def test_out_of_effort_only_the_tie_rule_gives_way(monkeypatch, kind):
    monkeypatch.setattr("allocator.offline.greedy_m._FREE_EFFORT", 0)
    monkeypatch.setattr("allocator.offline.greedy_m._EFFORT_PER_PICK", 0)
    for seed in range(20):
        users, arrivals = instances.instance(random.Random(seed), kind, 80, 5)
        allocation = hindsight(users, arrivals)[1]
        gains = [decision.gain for decision in allocation.decisions]
        assert sorted(allocation.winners) == list(range(80))
        assert all(later <= earlier * (1 + 1e-12) for earlier, later in itertools.pairwise(gains))


@pytest.mark.system
def test_reference_cases():
    for case in map(
        json.loads, (datasets.folder("../cases") / "small.jsonl").read_text().splitlines()
    ):
        users = msgspec.convert(case["users"], dict[str, AnyValuation])
        arrivals = msgspec.convert(case["arrivals"], list[dict[str, float | dict[str, float]]])
        certificate = certificate_of(hindsight(users, arrivals)[1].epoch)
        assert certificate.welfare == pytest.approx(case["greedy_m"]["welfare"], rel=1e-9)
        found, expected = certificate.bounds.discriminant, case["greedy_m"]["discriminant"]
        inexact = any(user["valuation"] == "reach" for user in case["users"].values())
        assert found == pytest.approx(expected, rel=1e-9) or (inexact and found < expected)


@pytest.mark.parametrize(("c", "d"), [(0.5, 1.5), (0.8, 2), (0.3, 1.2)])
def test_the_tight_family_tends_to_its_bound(c, d):
    ratios = []
    for n in 4, 16, 70:
        users, arrivals = partition_family(c, d, n)
        pool = Pool(users)
        for offers in arrivals:
            pool.allocate(offers)
        for certificate in pool.certificate(), certificate_of(hindsight(users, arrivals)[1].epoch):
            assert certificate.bounds.discriminant == pytest.approx(1 / (c + 1 / d))
        ratios.append(certificate.welfare / optimum_of(users, arrivals)[0].welfare)
    assert ratios == sorted(ratios, reverse=True)
    assert ratios[-1] == pytest.approx(1 / (c + 1 / d), rel=1e-4)


@pytest.mark.system
def test_public_data():
    assert hindsight(*datasets.wifi())[1].welfare == pytest.approx(206.1134, abs=5e-5)
    best, optimal = optimum_of(*datasets.display())
    assert (best.welfare, optimal) == (pytest.approx(98_711_415.645, abs=1e-3), True)


@pytest.mark.parametrize("kind", ["linear", "log", "top_k", "coverage", "mixed"])
def test_greedy_m_picks_alike_whether_rivals_are_searched_or_kept_in_a_heap(monkeypatch, kind):
    for seed in range(20):
        rng = random.Random(seed)
        users, arrivals = instances.instance(rng, kind, 8, 6)
        problem = Problem(users, arrivals, options=Options(winners=rng.choice([None, 2, 4])))
        searched = list(greedy_m(problem))
        with monkeypatch.context() as patch:
            patch.setattr("allocator.offline.greedy_m._MOST_SEARCHED", 0)
            assert list(greedy_m(problem)) == searched, seed
