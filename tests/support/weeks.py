"""Seeded days of arrivals that follow a curve, each day's optimum, and a pool's run over them."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace
from scipy.optimize import linprog
from scipy.sparse import lil_matrix

from allocator import Budget, Linear
from allocator.engine.boundaries import epoch_end, steps_until
from allocator.engine.engine import Engine
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Advance, SetOptions, first_start
from allocator.messages.definition import Definition, EpochRule, Options

HOUR, DAY = 3600, 86_400
# 2 March 2026, in UTC.
MONDAY = 1_772_409_600
# By hour: a quiet night, a busy noon and a busier evening.
CURVE = np.array(
    [2, 1, 1, 1, 1, 2, 4, 8, 10, 10, 9, 10, 13, 12, 9, 9, 10, 12, 15, 18, 18, 14, 8, 4]
)


@dataclass
class Market:
    """The users, each kind's offers, and how common each kind is."""

    users: dict
    kinds: list
    popularity: np.ndarray


def seeded_market(limit, a_day, size=6, seed=0):
    """Users with a "budget" or a "capacity" that a day of so many arrivals would overfill."""
    rng = np.random.default_rng(seed)
    names, spread = [f"u{n}" for n in range(size)], 0.25 if limit == "budget" else 0.6
    appeal = dict(zip(names, rng.lognormal(0, spread, size), strict=True))
    kinds = [
        {str(u): round(float(appeal[u] * rng.lognormal(0, spread)), 3) for u in bidders}
        for bidders in (rng.permutation(names)[: 3 + size // 20] for _ in range(10 * size))
    ]
    parts = rng.uniform(0.4, 1.6, size) * a_day / size
    users = {
        name: Budget(float(1.2 * part)) if limit == "budget" else Linear(capacity=int(0.4 * part))
        for name, part in zip(names, parts, strict=True)
    }
    return Market(users, kinds, rng.gamma(2, size=len(kinds)))


def volumes(a_day, factors):
    """For each day, the arrivals by hour: the usual curve, times that day's factor."""
    return [CURVE * a_day * factor / CURVE.sum() for factor in factors]


def stream(market, by_day, drift=1.5, seed=0, start=MONDAY):
    """Each arrival's time and offers. With `drift`, each kind has its favourite time of day."""
    rng, arrivals = np.random.default_rng(seed), []
    favourite = np.random.default_rng(0).random(len(market.kinds))
    for day, counts in enumerate(by_day):
        for part, mean in enumerate(counts):
            nearness = np.cos(math.tau * (part / len(counts) - favourite))
            odds = market.popularity * np.exp(drift * nearness)
            moments = np.sort(part + rng.random(rng.poisson(mean))) / len(counts)
            kinds = rng.choice(len(odds), len(moments), p=odds / odds.sum())
            arrivals += [
                (start + int(DAY * (day + moment)), market.kinds[kind])
                for moment, kind in zip(moments, kinds, strict=True)
            ]
    return arrivals


def day_of(at):
    return (at - MONDAY) // DAY


def on_days(arrivals, days):
    return [each for each in arrivals if day_of(each[0]) in days]


def optimum(users, arrivals):
    """The linear program's value on one day's arrivals, which no allocation exceeds."""
    copies = Counter(tuple(offers.items()) for _, offers in arrivals)
    pairs = [(row, *offer) for row, kind in enumerate(copies) for offer in kind]
    rows = {name: len(copies) + place for place, name in enumerate(users)}
    matrix = lil_matrix((len(copies) + len(users), len(pairs)))
    for column, (row, name, offer) in enumerate(pairs):
        matrix[row, column] = 1
        matrix[rows[name], column] = offer if isinstance(users[name], Budget) else 1
    limits = [x.budget if isinstance(x, Budget) else x.capacity for x in users.values()]
    return -linprog(
        [-offer for *_, offer in pairs], matrix.tocsr(), [*copies.values(), *limits]
    ).fun


class Run:
    """A pool with daily epochs, and what it has decided on each day."""

    def __init__(self, users, quotas=None, timezone="UTC", **options):
        options = {"policy": "paced", "learn": True, "timed": True} | options
        options = Options(epoch=EpochRule(every="1d", timezone=timezone), **options)
        start = first_start(Definition(users, {}, options, quotas or {}))
        self.engine = Engine("p", start, keeps_dual=False, remembers_ids=False)
        self.welfare, self.decisions = defaultdict(float), []

    @property
    def learner(self):
        return self.engine.rulebook.learner

    def advance(self, at):
        for step in steps_until(self.engine, round(at * 1000)):
            self.engine.control(step)
        return self

    def restart(self, at):
        """Come back at this time, as a daemon does that was down."""
        boundary = self.engine.roster.schedule().latest_boundary(at)
        if boundary > self.engine.clock_mark:
            self.engine.control(epoch_end(boundary, at))
        self.engine.control(Advance(after_gap=True, id="clock", source="clock", at=at))
        return self

    def edit(self, **changes):
        options = replace(self.engine.roster.options, **changes)
        self.engine.control(SetOptions(options, id="edit", source="config"))
        return self

    def take(self, arrivals):
        """Each arrival is its time, its offers and perhaps its costs."""
        for at, offers, *costs in arrivals:
            self.advance(at)
            arrival = Arrival(str(len(self.decisions)), offers, costs=costs[0] if costs else None)
            self.decisions.append(decision := self.engine.arrive(arrival))
            self.welfare[day_of(at)] += sum(x.gain for x in decision.winners or [decision])
        return self

    def take_told(self, arrivals):
        """The same, for a pool that does not learn and is told each day's true count."""
        for day, count in Counter(day_of(each[0]) for each in arrivals).items():
            self.advance(MONDAY + day * DAY).edit(expected_arrivals=count)
            self.take(on_days(arrivals, [day]))
        return self

    def earned(self, days):
        return sum(self.welfare[day] for day in days)

    def share(self, users, arrivals, days):
        """What it earned on those days, over their optima."""
        return self.earned(days) / sum(optimum(users, on_days(arrivals, [day])) for day in days)

    def dry(self):
        """The part of the budgets and capacities that the running epoch has used up."""
        bidders = self.engine.epoch.bidders.by_name.values()
        spent = [x.budget.saturation() if x.budget else x.wins / x.capacity.limit for x in bidders]
        return sum(each > 0.995 for each in spent) / len(self.engine.roster.users)
