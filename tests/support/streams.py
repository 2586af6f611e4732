"""Seeded streams that are long enough for pacing and for prices to matter."""

import random

from allocator import Budget, Coverage, Linear, Log, Power, Quota, Reach, TopK, Waterfilling
from allocator.offline.problem import Problem

STEADY_KINDS = "log", "power", "top_k", "waterfilling"


def steady(kind, count=20_000, users=30, width=5, seed=0):
    """Users differ in their valuations and in the size of their offers, which never drifts."""
    rng, fair_share = random.Random(seed), count / users
    make = {
        "budget": lambda: Budget(fair_share * rng.uniform(0.3, 2)),
        "log": lambda: Log(rng.uniform(0.5, 5), weight=rng.uniform(0.5, 2)),
        "power": lambda: Power(rng.uniform(0.3, 0.8)),
        "top_k": lambda: TopK(1 + int(fair_share * rng.uniform(0.2, 1))),
        "waterfilling": lambda: Waterfilling(fair_share * rng.uniform(0.5, 2)),
        "capacity": lambda: Linear(capacity=1 + int(fair_share * rng.uniform(0.2, 1))),
    }[kind]
    pool = {f"u{number}": make() for number in range(users)}
    names, scale = list(pool), {user: rng.uniform(0.5, 1.5) for user in pool}
    return pool, [
        {user: scale[user] * rng.lognormvariate(0, 0.5) for user in rng.sample(names, width)}
        for _ in range(count)
    ]


def contended_budgets(count=20_000, users=50, seed=0):
    """Keen bidders have small budgets, so most run out early unless they are held back."""
    rng = random.Random(seed)
    keenness = {f"u{number}": rng.lognormvariate(0, 0.5) for number in range(users)}
    pool = {user: Budget(round(count / users * rng.uniform(0.3, 2.2), 2)) for user in keenness}
    names = list(pool)
    return pool, [
        {user: round(keenness[user] * rng.uniform(0.2, 2), 2) for user in rng.sample(names, 5)}
        for _ in range(count)
    ]


def with_topics(kind, count, users, topics, seed=0):
    rng = random.Random(seed)
    pool = {f"u{number}": {"coverage": Coverage, "reach": Reach}[kind]() for number in range(users)}
    names = list(pool)
    return pool, [
        {
            user: {f"t{rng.randrange(topics)}": rng.uniform(0.02, 0.9)}
            for user in rng.sample(names, 5)
        }
        for _ in range(count)
    ]


def conference(papers=1000, reviewers=600, capacity=6, seed=0):
    """Scores from the closeness of subjects, with no offer where there is a conflict."""
    rng = random.Random(seed)
    subjects = {f"reviewer-{n}": (rng.random(), rng.random()) for n in range(reviewers)}
    arrivals = []
    for _ in range(papers):
        x, y = rng.betavariate(2, 4), rng.random()
        near = sorted(subjects, key=lambda r: abs(subjects[r][0] - x) + abs(subjects[r][1] - y))
        scores = {r: round(5 - place / 15 + rng.random(), 1) for place, r in enumerate(near[:60])}
        arrivals.append({r: score for r, score in scores.items() if rng.random() > 0.05})
    return dict.fromkeys(subjects, Linear(capacity=capacity)), arrivals


def advertisers(count=8000, seed=0):
    """Ten advertisers, whose three campaigns each have a budget, and share one by spend."""
    rng = random.Random(seed)
    users = {
        f"{number}-{campaign}": Budget(count * rng.uniform(0.005, 0.04), weight=rng.choice([1, 2]))
        for number in range(10)
        for campaign in "abc"
    }
    quotas = {
        str(n): Quota(
            count * rng.uniform(0.02, 0.08), users=[f"{n}-{x}" for x in "abc"], charge="spend"
        )
        for n in range(10)
    }
    offers = [{user: rng.random() for user in rng.sample(list(users), 3)} for _ in range(count)]
    return Problem(users, offers, quotas=quotas)
