"""How close the bounds come to the truth on the public data, after a solve and live."""

import statistics
import time

from allocator import Pool
from allocator.certificate.solver import evaluate
from allocator.engine.solving import solve_epoch
from allocator.messages.certificates import Prices
from allocator.offline.exact import exact
from allocator.offline.improvement import best_of
from allocator.offline.problem import Problem
from tests.benchmarks.harness import fresh_site, report
from tests.support import datasets, instances, relaxation, streams
from tests.support.epochs import greedy_epoch
from tests.support.processes import ALLOCATOR

# Each data set's best known bound on the optimum from below and from above.
OPTIMA = {
    "adwords": (17_671.4, 17_843.83),
    "display": (98_711_415.645,) * 2,
    "wifi": (206.1134, None),
}


def bounds():
    print("\n| data | curvature | discriminant | stepwise | dual | true ratio | upper bound |")
    for name, (lowest, highest) in OPTIMA.items():
        users, arrivals = getattr(datasets, name)()
        pool = Pool(users)
        for offers in arrivals:
            pool.allocate(offers)
        found = pool.tighten()
        four = " | ".join(
            f"{getattr(found.bounds, each):.4f}" for each in found.bounds.__struct_fields__
        )
        least, most = found.welfare / (highest or found.upper_bound), found.welfare / lowest
        truth = f"{most:.4f}" if lowest == highest else f"{least:.4f} to {most:.4f}"
        print(f"| {name} | {four} | {truth} | {found.upper_bound:,.2f} |")


def live_slack():
    users, arrivals = datasets.adwords()
    with fresh_site() as site:
        site.use_mosquitto().configure(datasets.adwords_pool())
        daemon, seen = site.serve(), []
        site.spawn(
            [
                ALLOCATOR,
                "send",
                site.config,
                datasets.folder("adwords") / "queries.txt",
                "--rate",
                1000,
            ]
        )
        while not seen or seen[-1]["arrivals"] < len(arrivals):
            seen.append(daemon.json("/api/pools/ads/certificate"))
            time.sleep(0.1)
        ended = time.perf_counter() - 0.2
        while daemon.json("/api/pools/ads/certificate")["upper_bound"] > 17_843.83 * 1.005:
            time.sleep(0.02)
        waited = time.perf_counter() - ended
    slack = [
        100 * (c["upper_bound"] / relaxation.budget_optimum(users, arrivals[: c["arrivals"]]) - 1)
        for c in seen
        if c["arrivals"]
    ]
    report(
        "live AdWords at 1,000/s: median % over the LP",
        statistics.median(slack),
        f"at worst {max(slack):.2f}%",
    )
    report("live AdWords: seconds from the last arrival to within 0.5%", waited, "")


def best_found(problem):
    start, deadline = best_of(problem, []), time.monotonic() + 2
    found = exact(problem, lambda: start, lambda: deadline - time.monotonic())
    return found.allocation.welfare


def custom_users():
    """Built-in valuations written as custom code, on 5 to 60 arrivals."""
    for kind in "budget", *streams.STEADY_KINDS:
        searched, simple = [], []
        for seed, count in enumerate(range(5, 61, 5)):
            users, arrivals = streams.steady(kind, count, 4, 3, seed)
            optimum = best_found(Problem(users, arrivals))
            epoch = greedy_epoch({u: instances.as_custom(x) for u, x in users.items()}, arrivals)
            held = {user: each.account.held for user, each in epoch.bidders.by_name.items()}
            least = min(evaluate(epoch.history, Prices(x)).upper_bound for x in ({}, held))
            simple.append(100 * (least / optimum - 1))
            searched.append(100 * (solve_epoch(epoch).upper_bound / optimum - 1))
        detail = f"{statistics.mean(simple):.2f} with no search for sets"
        report(f"`{kind}` as custom: mean % over the best found", statistics.mean(searched), detail)
