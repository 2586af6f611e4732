"""Weeks with real curves of demand: what `learn` earns on them, and what it costs."""

import csv
import gzip
from collections import Counter
from datetime import datetime

import numpy as np

from allocator import Budget
from tests.benchmarks.harness import fresh_site, report, timed
from tests.benchmarks.replays import speed_over
from tests.support import datasets, mixes, weeks
from tests.support.outside import folder
from tests.support.processes import ALLOCATOR
from tests.support.weeks import DAY, MONDAY, Run, on_days

A_DAY, DAYS, JUDGED = 8000, 21, range(14, 21)


def taxi():
    with (folder("traffic") / "taxi.csv").open() as file:
        counts = np.array([float(row["value"]) for row in csv.DictReader(file)])
    return scaled(counts[: DAYS * 48])


def calls():
    with gzip.open(folder("calls") / "january.csv.gz", "rt") as file:
        times = [datetime.fromisoformat(row["at"]) for row in csv.DictReader(file)]
    halves = [(at.day - 1) * 48 + at.hour * 2 + at.minute // 30 for at in times]
    return scaled(np.bincount(halves)[: DAYS * 48])


def scaled(by_half_hour):
    by_day = by_half_hour.reshape(DAYS, 48)
    return by_day * A_DAY / np.median(by_day.sum(axis=1))


def adwords():
    users, queries = datasets.adwords()
    kinds = Counter(tuple(each.items()) for each in queries)
    budgets = {name: Budget(each.budget * A_DAY / len(queries)) for name, each in users.items()}
    return weeks.Market(budgets, [*map(dict, kinds)], np.array([*kinds.values()]))


def spread_figures(users, arrivals):
    """What `spread` earns over what it does when told the count, and the most that run dry."""
    options = {"spread": True, "decline_worthless": True}
    run, dry = Run(users, **options).take(on_days(arrivals, range(JUDGED[0]))), []
    for today in (on_days(arrivals, [day]) for day in JUDGED):
        dry.append(run.take(today[: len(today) * 9 // 10]).dry())
        run.take(today[len(today) * 9 // 10 :])
    told = Run(users, learn=False, **options).take_told(on_days(arrivals, JUDGED))
    return run.earned(JUDGED), run.earned(JUDGED) / told.earned(JUDGED), max(dry)


def learning():
    markets = {"AdWords": adwords(), "capacities": weeks.seeded_market("capacity", A_DAY, 30)}
    columns = "greedy", "balance", "paced", "told", "learn", "day 1", "days 2 to 7", "spread"
    print(f"\n| week | {' | '.join(columns)} | spread over told | dry |")
    for name, market in markets.items():
        for curve, drift in (taxi, 0), (taxi, 1.5), (calls, 0), (calls, 1.5):
            users, arrivals = market.users, weeks.stream(market, curve(), drift)
            best = sum(weeks.optimum(users, on_days(arrivals, [day])) for day in JUDGED)
            late = on_days(arrivals, range(JUDGED[0] - 1, DAYS))
            runs = [Run(users, policy=x, learn=False).take(late) for x in columns[:3]]
            runs += [Run(users, learn=False).take_told(late), Run(users).take(arrivals)]
            figures = [each.earned(JUDGED) / best for each in runs]
            figures += [runs[-1].share(users, arrivals, days) for days in ([0], range(1, 7))]
            spread, over_told, dry = spread_figures(users, arrivals)
            cells = " | ".join(f"{x:.3f}" for x in [*figures, spread / best, over_told, dry])
            mix = "drifting" if drift else "steady"
            print(f"| {name}, {curve.__name__}, {mix} | {cells} |", flush=True)


def replaying(site, name, log, **pool):
    options = {"policy": "paced", "epoch": {"every": "1d"}} | pool
    users = options.pop("users", {})
    config = site.write(f"{name}.toml", mixes.as_toml({"users": users, "options": options}))
    return [ALLOCATOR, "replay", config, log]


def learning_costs():
    with fresh_site() as site:
        market = adwords()
        users = {
            name: {"valuation": "budget", "budget": x.budget} for name, x in market.users.items()
        }
        arrivals = weeks.stream(market, taxi())
        log = site.write("log.jsonl", [{"at": at, "offers": offers} for at, offers in arrivals])
        learnt = replaying(site, "learnt", log, users=users, learn=True)
        others = {
            "that keeps time": {"timed": True},
            "that keeps no time, and so has one epoch": {"expected_arrivals": len(arrivals)},
        }
        for words, keys in others.items():
            plain = replaying(site, "plain", log, users=users, **keys)
            speed_over(f"replay with `learn`: speed over `paced` {words}", learnt, plain, 5)

        rng = np.random.default_rng(0)
        records = [
            {
                "at": MONDAY + DAY * day + DAY * number // len(groups),
                "offers": {f"user-{user}": round(0.1 + rng.random(), 2) for user in group},
            }
            for day in range(16)
            for groups in [rng.permutation(200_000).reshape(-1, 8) % 100_000]
            for number, group in enumerate(groups)
        ]
        log, default = site.write("log.jsonl", records), {"valuation": "budget", "budget": 0.3}
        own, other = (
            timed(*replaying(site, "many", log, default=default, **keys))[1]
            for keys in ({"learn": True}, {"timed": True})
        )
        measure = "MB that `learn` adds for 100,000 users who each have offers on 16 days"
        report(measure, own - other, f"{own:.0f} MB, {other:.0f} MB")
