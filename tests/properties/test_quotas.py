"""Quotas against their definition and brute force: online, in the bound, and with hindsight."""

import math
import pickle
import random
from collections import Counter

import pytest
from msgspec.structs import replace

from allocator import Budget, Linear, Log, Pool, Quota, Waiting
from allocator.certificate.solver import evaluate
from allocator.engine.unfitting import Unfitting
from allocator.messages.arrivals import winners_of
from allocator.messages.certificates import Prices, with_quota_prices
from allocator.messages.definition import Options
from allocator.offline.greedy_m import greedy_m
from allocator.offline.improvement import best_of
from allocator.offline.problem import Problem, carry_out, grouped, run_online
from allocator.policies import POLICIES
from tests.support import definitions, instances, quota_books
from tests.support.epochs import solved
from tests.support.quota_books import Books, added, amounts_of, charges, fits

SLACK = 1 + 1e-9
CODE = definitions.root_of_total, definitions.RootOfTotal
DAY = 86_400


def instance(rng, kind, count, **kinds):
    users, arrivals = instances.instance(rng, kind, count, 3)
    users = {user: replace(x, capacity=rng.choice([None, None, 2])) for user, x in users.items()}
    quotas = quota_books.random_quotas(rng, users, **kinds)
    return users, arrivals, quotas, [quota_books.random_costs(rng, quotas, x) for x in arrivals]


class Run:
    """A pool beside its books, with every decision and every certificate checked."""

    def __init__(self, rng, users, quotas, policy):
        for quota in quotas.values():
            if quota["renews"] == "never" and rng.random() < 0.6:
                quota["until"] = f"1970-01-0{rng.randint(1, 3)}"
        self.rng, self.users, self.books = rng, users, Books(quotas, users)
        self.winners, self.spreads = rng.choice([None, 2, 3]), rng.random() < 0.15
        self.is_greedy = policy == "greedy" and not self.spreads
        options = {"winners": self.winners, "spread": self.spreads, "epoch": {"every": "1d"}}
        self.pool = Pool(users, quotas=quotas, policy=policy, expected_arrivals=6, **options)
        self.pool.advance(0)
        self.blocked = 0
        self._begin()

    def disturb(self):
        rng, pool, books = self.rng, self.pool, self.books
        while rng.random() < 0.3:
            key = rng.choice(list(books.amounts))
            change = rng.choice([{"amount": rng.choice([0, 1, 4])}, {"add": rng.choice([-0.3, 1])}])
            pool.adjust(key[1], quota=key[0], **change)
            amount = quota_books.exact(*change.values()) + books.amounts[key] * ("add" in change)
            books.amounts[key] = max(0, amount)
        if books.slots and rng.random() < 0.5:
            pool.release(*(slot := rng.choice(sorted(books.slots))))
            books.release(*slot)
        if rng.random() < 0.15 or len(self.arrivals) == 5:
            books.next_day()
            pool.advance(books.day * DAY)
            self._begin()
        if rng.random() < 0.1:
            saved = pool.save(), pickle.dumps(pool)
            self.pool = rng.choice([Pool.load(saved[0], factories=CODE), pickle.loads(saved[1])])

    def allocate(self, offers, costs):
        books, places = self.books, self.winners or 1
        for key, limit in books.limits().items():
            if books.renews(key) != "release":
                self.largest[key] = max(self.largest.get(key, 0), limit)
        gains = {x: definitions.gain(self.users[x], self.held[x], offers[x]) for x in offers}
        more = {x: charges(books.quotas, x, costs, gains[x] / self.users[x].weight) for x in offers}
        decision = self.pool.allocate(offers, costs=costs)
        for winner in [*winners_of(decision), None][:places]:
            able = [
                x for x in gains if self._has_room(x) and fits(books.used, more[x], books.limits())
            ]
            self.blocked += len(able) < len(gains)
            if self.is_greedy:
                best = max((gains[x] for x in able), default=None)
                assert (winner and winner.gain) == pytest.approx(best, abs=1e-12)
            if winner is not None:
                assert winner.user in able
                books.win(decision.id, winner.user, more[winner.user])
                self.held[winner.user].append(offers[winner.user])
                del gains[winner.user]
        self.arrivals.append(offers), self.costs.append(costs)

    def check(self):
        books, pool, places = self.books, self.pool, [self.winners or 1] * 5
        views = {(x.quota, x.user): x for x in pool.quotas()}
        assert views.keys() == books.amounts.keys()
        for key, view in views.items():
            assert view.used == pytest.approx(books.before[key] + books.used[key], abs=1e-12)
            assert view.amount == pytest.approx(books.amounts[key])
            assert view.epoch_amount == pytest.approx(books.limits()[key], abs=1e-12)
        certificate = pool.tighten() if self.rng.random() < 0.4 else pool.certificate()
        optimum = quota_books.optimum(
            self.users, self.arrivals, self.costs, places, books.quotas, self.largest
        )
        assert certificate.welfare <= optimum * SLACK
        assert certificate.ratio * optimum <= certificate.welfare * SLACK
        assert optimum <= certificate.upper_bound * SLACK
        released = [name for name, x in books.quotas.items() if x["renews"] == "release"]
        assert certificate.ignores == (*["spread"] * self.spreads, *released)

    def _begin(self):
        self.held = {user: [] for user in self.users}
        self.arrivals, self.costs, self.largest = [], [], {}

    def _has_room(self, user):
        return len(self.held[user]) < (self.users[user].capacity or math.inf)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("kind", ["linear", "budget", "mixed"])
def test_no_quota_is_exceeded_and_no_bound_is_false_at_any_prefix(kind, policy, seeds):
    blocked = 0
    for seed in seeds(25):
        rng = random.Random(f"{kind}{policy}{seed}")
        users, arrivals, quotas, costs = instance(rng, kind, 10)
        run = Run(rng, users, quotas, policy)
        for offers, own in zip(arrivals, costs, strict=True):
            run.disturb()
            run.allocate(offers, own)
            run.check()
        blocked += run.blocked
    assert blocked > 60


def problem_with(rng, kind, **options):
    users, arrivals, quotas, costs = instance(rng, kind, 5, renewals=["epoch"])
    options = Options(winners=rng.choice([None, 2]), **options)
    specs = {name: Quota(**quota) for name, quota in quotas.items()}
    problem = Problem(users, arrivals, options=options, quotas=specs, costs=costs)
    limits, places = amounts_of(quotas, users), [options.winners or 1] * 5
    return (
        problem,
        quotas,
        limits,
        quota_books.optimum(users, arrivals, costs, places, quotas, limits),
    )


def test_any_prices_give_a_true_bound(seeds):
    for seed in seeds(120):
        rng = random.Random(seed)
        problem, _, limits, optimum = problem_with(rng, rng.choice(["budget", "mixed"]))
        epoch = run_online(problem, problem.open()).epoch
        for _ in range(10):
            own = {user: instances.price(rng, each) for user, each in problem.users.items()}
            scale = rng.choice([0.2, 1, 1, 5, 1e150])
            priced = [(key, scale * rng.random()) for key in limits if rng.random() < 0.7]
            prices = with_quota_prices(Prices(rng.choice([own, {}])), priced)
            assert not evaluate(epoch.history, prices).upper_bound * SLACK < optimum, seed


def test_at_any_magnitude_no_quota_is_exceeded_and_no_bound_is_false(seeds):
    for seed in seeds(60):
        rng = random.Random(seed)

        def number(most=100, rng=rng):
            return rng.choice(
                [1.0, 10.0 ** rng.choice([-most, most]), 10 ** rng.uniform(-most, most)]
            )

        kinds = [lambda **x: Budget(number(), **x), lambda **x: Log(number(), **x), Linear]
        users = {user: rng.choice(kinds)(weight=number(50)) for user in "ab"}
        quotas = {"q": {"amount": number()}, "r": {"each": number(), "charge": "spend"}}
        pool = Pool(users, quotas=quotas, policy="paced", expected_arrivals=6)
        arrivals = [{user: number() for user in users} for _ in range(4)]
        costs = [{"q": {user: number() for user in users}} for _ in arrivals]
        for offers, own in zip(arrivals, costs, strict=True):
            pool.allocate(offers, costs=own)
            certificate = pool.tighten()
        pool = Pool.load(pool.save())
        assert all(each.used <= each.amount * SLACK for each in pool.quotas()), seed
        limits = amounts_of(quotas, users)
        optimum = quota_books.optimum(users, arrivals, costs, [1] * 4, quotas, limits)
        assert certificate.ratio * optimum <= certificate.welfare * SLACK, seed
        assert certificate.upper_bound is None or optimum <= certificate.upper_bound * SLACK, seed


def assert_within(problem, quotas, limits, allocation):
    used = {}
    for index, decision in zip(allocation.winners, allocation.decisions, strict=True):
        for winner in winners_of(decision):
            spend = winner.gain / problem.users[winner.user].weight
            used = added(used, charges(quotas, winner.user, problem.costs[index], spend))
    assert fits({}, used, limits)


@pytest.mark.parametrize("kind", ["linear", "budget", "top_k", "coverage", "mixed"])
def test_hindsight_obeys_them_and_exact_is_the_optimum(kind, seeds):
    for seed in seeds(25):
        rng = random.Random(f"{kind}{seed}")
        problem, quotas, limits, optimum = problem_with(rng, kind, decline_worthless=seed % 2 == 0)
        picks = grouped(greedy_m(problem))
        start = carry_out(problem, picks, greedy=True)
        assert {at: set(x) for at, x in start.winners.items()} == {
            at: set(x) for at, x in picks.items()
        }
        quick = best_of(problem, [start])
        best, is_optimal = solved(problem, start, 100)
        assert (best.welfare, is_optimal) == (pytest.approx(optimum, rel=1e-9), True), seed
        assert start.welfare <= quick.welfare * SLACK
        for allocation in start, quick, best:
            assert sorted(allocation.winners) == [*range(5)]
            assert_within(problem, quotas, limits, allocation)


def test_greedy_m_takes_the_best_pair_that_fits_each_time(seeds):
    for seed in seeds(40):
        rng = random.Random(seed)
        users, arrivals, quotas, costs = instance(rng, "mixed", 12, renewals=["epoch"])
        arrivals, costs = arrivals + arrivals[:4], costs + costs[:2] + [{}, {}]
        specs = {name: Quota(**quota) for name, quota in quotas.items()}
        problem = Problem(users, arrivals, options=Options(winners=2), quotas=specs, costs=costs)
        accounts, limits = {user: x.open() for user, x in users.items()}, amounts_of(quotas, users)
        used, taken = {}, []
        for pick in [*(x for x in greedy_m(problem) if x[1]), None]:
            able = {}
            for index, user in ((i, u) for i, offers in enumerate(arrivals) for u in offers):
                gain = accounts[user].gain(arrivals[index][user])
                more = charges(quotas, user, costs[index], gain / users[user].weight)
                counts = Counter(part for pair in taken for part in pair)
                has_room = counts[index] < 2 and counts[user] < (users[user].capacity or 99)
                if (index, user) not in taken and has_room and fits(used, more, limits):
                    able[index, user] = gain, more
            best = max((gain for gain, _ in able.values()), default=None)
            assert (pick and able[pick][0]) == pytest.approx(best, abs=1e-12), seed
            if pick:
                accounts[pick[1]].take(arrivals[pick[0]][pick[1]])
                used, taken = added(used, able[pick][1]), [*taken, pick]


def taker(books, spent, offers, costs):
    """Who would win an arrival, and their charges. Only `c` has a budget, of 9."""
    gains = {x: definitions.gain(Budget(9), spent, y) if x == "c" else y for x, y in offers.items()}
    more = {user: charges(books.quotas, user, costs, gains[user]) for user in offers}
    able = [user for user in offers if fits(books.used, more[user], books.limits())]
    return (user := max(able, key=gains.get, default=None)), more.get(user)


@pytest.mark.system
def test_a_line_under_costs_agrees_with_a_walk_through_it(seeds):
    served = 0
    for seed in seeds(25):
        rng = random.Random(seed)
        users = {"a": Linear(), "b": Linear(), "c": Budget(9)}
        quotas = quota_books.random_quotas(rng, users, renewals=["release"] * 4 + ["epoch"])
        pool, books = Pool(users, quotas=quotas, wait="forever"), Books(quotas, users)
        line, spent = {}, []
        for number in range(120):
            seq, chance = len(pool.decisions()), rng.random()
            if chance < 0.55:
                offers = {x: rng.uniform(0.1, 1) for x in rng.sample("abc", rng.randint(1, 2))}
                costs, priority = (
                    quota_books.random_costs(rng, quotas, offers),
                    rng.choice([0, 0, 1]),
                )
                pool.allocate(offers, costs=costs, id=str(number), priority=priority)
                line[-priority, number] = offers, costs
            elif chance < 0.9 and books.slots:
                pool.release(*(slot := rng.choice(sorted(books.slots))))
                books.release(*slot)
            else:
                key = rng.choice(list(books.amounts))
                books.amounts[key] = rng.choice([1, 2, 4])
                pool.adjust(key[1], quota=key[0], amount=books.amounts[key])
            due = []
            while key := next((x for x in sorted(line) if taker(books, spent, *line[x])[0]), None):
                user, more = taker(books, spent, *line[key])
                books.win(str(key[1]), user, more)
                spent += [line[key][0]["c"]] if user == "c" else []
                due.append((str(key[1]), user))
                del line[key]
            assert [(x.id, x.user) for x in pool.decisions(seq)] == due, seed
            served += len(due) * (chance >= 0.55)
    assert served > 200


def test_a_freed_user_is_asked_about_one_ticket_however_many_do_not_fit():
    pool = Pool({"m": Linear()}, quotas={"cpu": Quota(each=10, renews="release")}, wait="forever")
    pool.allocate({"m": 1}, costs={"cpu": 8}), pool.allocate({"m": 1}, costs={"cpu": 2}, id="t0")
    for number in range(1, 900):
        cost = 1.5 + number / 9000 if number % 300 == 0 else 3 + number / 900
        assert isinstance(pool.allocate({"m": 1}, costs={"cpu": cost}, id=f"t{number}"), Waiting)
    pool.release("t0")
    index, asked = pool._core.engine.dispatch.line, []
    index.follow_account(("cpu", "m"))
    assert index.first_taken(lambda x, *_: asked.append(x.id) or "busy", lambda _: 2.0) is None
    assert asked == ["t600"]


def test_the_unfitting_give_the_first_that_fits(seeds):
    for seed in seeds(3):
        rng, unfitting, plain = random.Random(seed), Unfitting(), {}
        for number in range(3000):
            entry = (rng.choice([0.0, -1.0]), rng.randrange(999), number), number, None
            plain[entry] = rng.random()
            unfitting.add(entry, plain[entry])
            if number % 4 == 0:
                room = rng.random() ** 4
                first = min((each for each, cost in plain.items() if cost <= room), default=None)
                assert unfitting.first_within(room) == first
                if first:
                    unfitting.remove(first), plain.pop(first)
        assert unfitting.entries() == sorted(plain)
