"""What an arrival costs from its bytes to its decision's, as users, history and width grow."""

import gc
import statistics
import time
from unittest import mock

import numpy as np
from msgspec.json import encode

from allocator import (
    Budget,
    Coverage,
    Custom,
    Linear,
    Log,
    Power,
    Reach,
    TopK,
    Waterfilling,
    screening,
)
from allocator.engine.engine import Engine
from allocator.messages.control import Start
from allocator.messages.decoding import Decoder
from allocator.messages.definition import Definition
from allocator.messages.limits import Limits
from tests.benchmarks.harness import report
from tests.support.definitions import RootOfTotal

DECODER = Decoder(Limits())
TIMED = 30_000
VALUATIONS = {
    "linear": Linear(),
    "budget": Budget(40_000),
    "log": Log(),
    "power": Power(0.5),
    "top_k": TopK(1000),
    "waterfilling": Waterfilling(100),
    "coverage": Coverage(),
    "reach": Reach(),
    "custom": Custom(RootOfTotal),
}


class Stream:
    def __init__(self, valuation, users, width=8):
        self._names, self.width = [f"user-{number}" for number in range(users)], width
        self.engine = Engine(
            "p", Start(Definition(dict.fromkeys(self._names, valuation)), id="start")
        )
        self._by_topic = isinstance(valuation, Coverage | Reach)
        self._rng, self._made = np.random.default_rng(0), 0

    def cost(self, count):
        """Microseconds for each of the next `count` arrivals, the live dual bound included."""
        seconds, size = 0.0, min(count, 1 + 8000 // self.width)
        for _ in range(count // size):
            arrivals = self.make(size)
            started = time.perf_counter()
            for arrival in arrivals:
                encode(self.engine.arrive(DECODER.arrival(arrival)))
            seconds += time.perf_counter() - started
        return seconds / (count // size * size) * 1e6

    def make(self, count):
        names, arrivals = self._names, []
        firsts = self._rng.integers(len(names) - self.width + 1, size=count).tolist()
        for first, amounts in zip(
            firsts, self._rng.uniform(0.01, 1, (count, self.width)).tolist(), strict=True
        ):
            self._made += 1
            offers = {names[(first + 7 * place) % len(names)]: x for place, x in enumerate(amounts)}
            if self._by_topic:
                offers = {
                    user: {"abcd"[self._made % 4]: amount / 1e3} for user, amount in offers.items()
                }
            arrivals.append(encode({"id": str(self._made), "offers": offers}))
        return arrivals


def side_by_side(one, other):
    """In turns, so that a change in the machine's speed falls on both."""
    turns = [(one.cost(TIMED // 10), other.cost(TIMED // 10)) for _ in range(10)]
    return map(statistics.median, zip(*turns, strict=True))


def users():
    gc.disable()
    for name, valuation in VALUATIONS.items():
        few, many = Stream(valuation, 100), Stream(valuation, 100_000)
        # Each user's first offers open their account, which is not the cost of an arrival.
        few.cost(TIMED), many.cost(5 * TIMED)
        small, large = side_by_side(few, many)
        detail = f"{large:.1f} µs, {small:.1f} µs"
        report(f"`{name}`: cost with 100,000 users over 100", large / small, detail, at_most=2)
    gc.enable()


def history():
    for name, valuation in VALUATIONS.items():
        young, old = Stream(valuation, 100), Stream(valuation, 100)
        # The stretch that is not timed has two offers an arrival, to take minutes and not an hour.
        old.width = 2
        old.cost(5_000_000 - TIMED)
        old.width = young.width
        early, late = side_by_side(young, old)
        detail = f"{late:.1f} µs, {early:.1f} µs"
        report(f"`{name}`: cost late in 5,000,000 over early", late / early, detail, at_most=2)


def width():
    def wide_from(offers):
        return mock.patch("allocator.engine.epoch.WIDE_FROM_OFFERS", offers)

    def costs(stream):
        """Microseconds for the choice alone, and for the whole arrival."""
        arrivals = list(map(DECODER.arrival, stream.make(10))) * 10
        started = time.perf_counter()
        for arrival in arrivals:
            stream.engine.epoch.decide(arrival.id, arrival.offers, None)
        return (time.perf_counter() - started) * 1e4, stream.cost(100)

    for name in "linear", "budget", "top_k", "log":
        paths = {
            offers: Stream(VALUATIONS[name], 1000, width=1000)
            for offers in (screening.WIDE_FROM_OFFERS, 1 << 30)
        }
        turns = []
        for _ in range(30):
            for offers, stream in paths.items():
                with wide_from(offers):
                    turns.append(costs(stream))
        (choice, whole), (scalar_choice, scalar_whole) = np.median(
            np.reshape(turns, (-1, 2, 2)), axis=0
        )
        detail = f"{choice:.0f} µs, {scalar_choice:.0f} µs; "
        detail += f"the whole arrival: {scalar_whole / whole:.1f} times"
        measure = f"`{name}`, 1,000 offers: choosing with NumPy over without"
        report(measure, scalar_choice / choice, detail, 3)
