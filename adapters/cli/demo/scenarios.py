"""Three made-up workloads. Each gives the same pool and the same arrivals every time."""

import itertools
import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from allocator.messages.arrivals import Arrival
from allocator.valuations.base import Offers

RATE_PER_SECOND = 300


@dataclass(frozen=True)
class Scenario:
    """A workload for the demo: a line that describes it, its pool, and a way to draw offers."""

    story: str
    # The body of the pool's table, in TOML.
    pool: str
    draw: Callable[[], Offers]

    def arrivals(self) -> Iterator[Arrival]:
        """An endless stream of arrivals, with the ids r1, r2 and so on."""
        return (Arrival(f"r{number}", self.draw()) for number in itertools.count(1))


def ads(rng: random.Random, count: int) -> Scenario:
    """Advertisers with budgets bid for ad slots.

    Budgets are sized to the run, so that the keenest bidders run out before it ends.
    """
    keenness = {f"advertiser-{number:02}": rng.uniform(0.4, 1.6) for number in range(1, 21)}
    budgets = {user: round(count / 18 * rng.uniform(0.4, 1.6), 2) for user in keenness}
    users = [f'users.{u} = {{ valuation = "budget", budget = {b} }}' for u, b in budgets.items()]

    pacing = [f"expected_arrivals = {count}", 'shadow = ["paced"]']

    def draw() -> Offers:
        bidders = rng.sample(list(keenness), 4)
        return {user: round(keenness[user] * rng.uniform(0.5, 1.5), 2) for user in bidders}

    return Scenario(
        "20 advertisers with budgets bid for ad slots", "\n".join([*pacing, *users]), draw
    )


def wireless(rng: random.Random, count: int) -> Scenario:
    """Handsets share the subcarriers of each frame, and spread their power by water-filling."""
    path_gain = {f"handset-{number}": 10 ** rng.uniform(1.5, 2.5) for number in range(1, 9)}

    def draw() -> Offers:
        # Rayleigh fading makes the SNR exponential about its mean.
        return {
            user: round(mean * rng.expovariate(1) + 0.01, 2) for user, mean in path_gain.items()
        }

    pool = 'default = { valuation = "waterfilling", power = 1 }\nepoch = { arrivals = 512 }'
    return Scenario("8 handsets share 512 subcarriers a frame, by water-filling", pool, draw)


def coverage(rng: random.Random, count: int) -> Scenario:
    """Teams pick stories, so as to cover as many topics as they can."""
    kinds = {
        "news-desk": "coverage",
        "sports-desk": "coverage",
        "campaign": "reach",
        "survey": "reach",
    }
    users = [f'users.{user} = {{ valuation = "{kind}" }}' for user, kind in kinds.items()]
    topics = range(min(2000, math.ceil(count / 5) + 3))

    def draw() -> Offers:
        subjects = rng.sample(topics, 3)
        return {
            user: {f"topic-{topic}": round(rng.uniform(0.05, 0.9), 2) for topic in subjects}
            for user in rng.sample(list(kinds), 2)
        }

    return Scenario(
        "4 teams pick stories to cover as many topics as they can", "\n".join(users), draw
    )


def make(name: str, count: int) -> Scenario:
    """The scenario of this name, sized for `count` arrivals. The name is also its random seed."""
    return {"ads": ads, "wireless": wireless, "coverage": coverage}[name](
        random.Random(name), count
    )
