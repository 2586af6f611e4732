"""What a release costs with a long waiting line, beside a short one."""

import random
import statistics
import time

from allocator import Linear, Pool, Quota
from tests.benchmarks.harness import report

# Enough in all for the long line to be replaced, so that the upkeep of its heaps is counted.
RELEASES, ROUNDS = 12_000, 9
# What the arrivals in the line look like, given their number and the user who could take them.
SHAPES = {
    "one kind": lambda number, user: {"kind": user},
    "offers of their own": lambda number, user: {"offers": {user: 1 + number / 1e7}},
}


class Desk:
    """`a` is freed again and again, while `b` stays busy. The line keeps its length."""

    def __init__(self, length, shape, user):
        users, catalog = dict.fromkeys("ab", Linear(concurrency=1)), {x: {x: 1} for x in "ab"}
        self._pool = Pool(users, catalog=catalog, wait="1d", hold="1d", history=False)
        self._shape, self._user, self._count = shape, user, 0
        self._pool.allocate(kind="b")
        self._held = self._pool.allocate(kind="a")
        for _ in range(length - 1):
            self._add()

    def mean_seconds(self):
        pool, total = self._pool, 0.0
        for _ in range(RELEASES):
            if self._user == "a":
                self._add()
            started = time.perf_counter()
            pool.release(self._held.id)
            total += time.perf_counter() - started
            (self._held,) = pool.decisions(self._held.seq) or [pool.allocate(kind="a")]
        return total / RELEASES

    def _add(self):
        self._count += 1
        self._pool.allocate(**self._shape(self._count, self._user), priority=self._count % 3)


class Machine:
    """Jobs of many sizes wait for one machine, which each release leaves room for a small one."""

    def __init__(self, length):
        quotas = {"cpu": Quota(each=10, renews="release")}
        self._pool = Pool({"m": Linear()}, quotas=quotas, wait="1d", history=False)
        self._rng = random.Random(0)
        self._add(8)
        self._held = self._add(2)
        for _ in range(length - 1):
            self._add(self._rng.uniform(3, 9))

    def mean_seconds(self):
        pool, total = self._pool, 0.0
        for _ in range(RELEASES):
            self._add(self._rng.uniform(1, 2))
            started = time.perf_counter()
            pool.release(self._held.id)
            total += time.perf_counter() - started
            (self._held,) = pool.decisions(self._held.seq)
        return total / RELEASES

    def _add(self, size):
        return self._pool.allocate({"m": 1}, costs={"cpu": size})


def compare(case, desks):
    rounds = [[desk.mean_seconds() for desk in desks] for _ in range(ROUNDS)]
    short, long = (1e6 * statistics.mean(each) for each in zip(*rounds, strict=True))
    measure = f"a release with 100,000 waiting over 100: {case}"
    report(measure, long / short, f"{long:.1f} \u00b5s, {short:.1f} \u00b5s")


def releases():
    for name, shape in SHAPES.items():
        for user, case in ("a", "takes the first"), ("b", "can take none"):
            desks = [Desk(length, shape, user) for length in (100, 100_000)]
            compare(f"{name}, and the user {case}", desks)
    compare("costs of their own, and only the last fits", [Machine(100), Machine(100_000)])
