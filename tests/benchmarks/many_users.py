"""How close the bound comes to the linear program's optimum as the prices grow in number.

No LP solver ends on 1,500,000 offers in reasonable time. So each instance is many renamed copies of
a small market, shuffled together, and its optimum is the sum of theirs. The solver is not told.
"""

import json
import random
import time

from allocator import Budget
from allocator.engine.solving import solve_epoch
from tests.benchmarks.harness import fresh_site, report
from tests.benchmarks.wire import pump
from tests.support import relaxation, streams
from tests.support.epochs import greedy_epoch

ARRIVALS, MARKET_ARRIVALS = 300_000, 1200
COPIES = ARRIVALS // MARKET_ARRIVALS


def market(kind, users):
    if kind in ("coverage", "reach"):
        # With 5,000 users, that makes 100,000 topics in all.
        return streams.with_topics(kind, MARKET_ARRIVALS, users, max(2, 400 // users))
    pool, arrivals = streams.steady(kind, MARKET_ARRIVALS, users)
    if kind == "budget":  # So that only some run out, and the prices matter.
        pool = {user: Budget(1.6 * each.budget) for user, each in pool.items()}
    return pool, arrivals


def copies(users, arrivals):
    every = [{f"{u}/{n}": x for u, x in each.items()} for n in range(COPIES) for each in arrivals]
    random.Random(0).shuffle(every)
    return {f"{u}/{n}": each for n in range(COPIES) for u, each in users.items()}, every


def optimum(kind, users, arrivals):
    if kind == "capacity":
        return COPIES * relaxation.assignment_optimum(users, arrivals, 1)
    return COPIES * relaxation.fractional_welfare(users, arrivals)


def many_users():
    print("\n| valuation | 5,000 users | 50,000 users |")
    for kind in "budget", "capacity", *streams.STEADY_KINDS, "coverage", "reach":
        cells = []
        for count in 5000, 50_000:
            small = market(kind, count // COPIES)
            epoch, started = greedy_epoch(*copies(*small)), time.perf_counter()
            bound, seconds = solve_epoch(epoch).upper_bound, time.perf_counter() - started
            cells.append(f"{bound / optimum(kind, *small) - 1:z.2%} in {seconds:.0f} s")
        print(f"| `{kind}` | {' | '.join(cells)} |", flush=True)


def many_users_live():
    small = market("budget", 50_000 // COPIES)
    (users, arrivals), best = copies(*small), optimum("budget", *small)
    records = [{"id": number, "offers": offers} for number, offers in enumerate(arrivals)]
    with fresh_site() as site:
        rows = "".join(f"{name},{each.budget!r}\n" for name, each in users.items())
        site.write("users.csv", f"user,budget\n{rows}")
        roster = '[pools.ads.roster]\nfile = "users.csv"\nvaluation = "budget"'
        site.use_mosquitto().configure(roster)
        daemon = site.serve()
        batches = (json.dumps(records[at : at + 100]).encode() for at in range(0, ARRIVALS, 100))
        pump(site.port, batches, window=50)
        ended = time.perf_counter()
        while (excess := daemon.json("/api/pools/ads/certificate")["upper_bound"] / best) > 1.01:
            assert time.perf_counter() - ended < 600, excess
            time.sleep(0.5)
        detail = f"{excess - 1:.2%} over; the solver took {daemon.children_peak_memory_mb():.0f} MB"
        report("50,000 users, live: seconds to within 1%", time.perf_counter() - ended, detail)
