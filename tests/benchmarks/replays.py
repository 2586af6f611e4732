"""Whole replays on one core, beside the plain script."""

import os
import random
import statistics

from tests.benchmarks.harness import BASELINES, fresh_site, in_turns, report, timed
from tests.support import workload
from tests.support.processes import ALLOCATOR

ONE_CORE = ["taskset", "--cpu-list", str(max(os.sched_getaffinity(0)))]


def speed_over(measure, ours, theirs, rounds):
    times = in_turns(rounds, [*ONE_CORE, *ours], [*ONE_CORE, *theirs])
    ratios = [other / own for own, other in times]
    own, other = map(statistics.median, zip(*times, strict=True))
    spread = f"rounds from {min(ratios):.2f} to {max(ratios):.2f}"
    report(measure, statistics.median(ratios), f"{own:.2f} s, {other:.2f} s; {spread}")


def replay():
    with fresh_site() as site:
        site.configure(workload.pool(500_000))
        log, out = workload.write(site.path / "log.jsonl", 500_000), site.path / "out.jsonl"
        greedy = [ALLOCATOR, "replay", site.config, log, "--decisions", out]
        plain = [*BASELINES, "script", site.config, log, out]
        speed_over("replay of 500,000: speed over the plain script's", greedy, plain, 5)
        paced = [*greedy, "--policy", "paced", "--expected-arrivals", "500000"]
        speed_over("the same under `paced`: speed over greedy's", paced, greedy, 3)


def stream(count, users, width=8, topics=lambda user: False):
    rng = random.Random(0)

    def offer(user):
        if topics(user):
            return {f"t{each}": rng.randint(1, 99) / 100 for each in rng.sample(range(50), 3)}
        return rng.randint(100, 10_000) / 10_000

    return [
        {"id": f"r{n}", "offers": {f"user-{u}": offer(u) for u in rng.sample(range(users), width)}}
        for n in range(count)
    ]


def small_budgets(users):
    rows = (f'user-{n} = {{ valuation = "budget", budget = 2 }}\n' for n in range(users))
    return f"[pools.ads.users]\n{''.join(rows)}"


def cases(site):
    def by_default(spec):
        return f"[pools.ads]\ndefault = {{ valuation = {spec} }}\n"

    def budgets(count, options=""):
        return f"[pools.ads]\n{options}\n{workload.pool(count)}"

    plain = stream(200_000, 100)
    yield "budgets", budgets(200_000), plain
    yield "`balance`", budgets(200_000, 'policy = "balance"'), plain
    yield "epochs of 50", budgets(50, "epoch = { arrivals = 50 }"), plain
    rows = (f"k{n},{u},{x}\n" for n in range(1000) for u, x in plain[n]["offers"].items())
    site.write("catalog.csv", "kind,user,offer\n" + "".join(rows))
    kinds = [{"id": f"r{n}", "kind": f"k{n * 7 % 1000}"} for n in range(200_000)]
    yield "a catalog", budgets(200_000, 'catalog = { file = "catalog.csv" }'), kinds
    yield "`waterfilling`", by_default('"waterfilling", power = 100'), plain[:100_000]
    yield "`coverage`", by_default('"coverage"'), stream(50_000, 100, topics=lambda _: True)
    mix = '"linear"', '"budget", budget = 900', '"log"', '"top_k", k = 500', '"coverage"'
    users = "".join(f"user-{n} = {{ valuation = {mix[n % 5]} }}\n" for n in range(100))
    yield "a mix", f"[pools.ads.users]\n{users}", stream(100_000, 100, topics=lambda u: u % 5 == 4)
    yield "100,000 users", by_default('"budget", budget = 2'), stream(200_000, 100_000)
    yield "1,000 offers an arrival", by_default('"budget", budget = 2'), stream(2000, 1000, 1000)


def replays():
    """The plain script knows only budgets, so it is given as many arrivals and offers of those."""
    with fresh_site() as site:
        for name, pool, log in cases(site):
            site.configure(pool)
            users = {user for each in log for user in each.get("offers", ())}
            plain = stream(len(log), len(users) or 100, len(log[0].get("offers", range(8))))
            files = (
                site.write("plain.toml", small_budgets(len(users) or 100)),
                site.write("plain.jsonl", plain),
            )
            out = site.path / "out.jsonl"
            ours = [
                ALLOCATOR,
                "replay",
                site.config,
                site.write("log.jsonl", log),
                "--decisions",
                out,
            ]
            measure = f"replay of {len(log):,}, {name}: speed over the plain script's"
            speed_over(measure, ours, [*BASELINES, "script", *files, out], 3)


def long_replay():
    for count in 1_000_000, 5_000_000:
        with fresh_site() as site:
            site.configure(workload.pool(count))
            log = workload.write(site.path / "log.jsonl", count)
            seconds, memory = timed(ALLOCATOR, "replay", site.config, log, "--json")
        report(f"replay of {count:,}: peak memory in MB", memory, f"it took {seconds:.0f} s")
