"""What quotas cost a replay, and how near `paced` and the bound come to the optimum under them."""

import random
import statistics
import time

from adapters.cli.log_source import LogSource
from adapters.config.load import load_config
from adapters.replay.driver import Replay
from adapters.replay.listeners import Listener
from allocator.engine.solving import solve_epoch
from allocator.offline.improvement import best_of
from allocator.offline.problem import run_online
from tests.benchmarks.harness import fresh_site, report
from tests.benchmarks.replays import speed_over, stream
from tests.support import datasets, relaxation, streams, workload
from tests.support.processes import ALLOCATOR

COUNT = 300_000


def replaying(site, name, pool, log):
    config = site.write(f"{name}.toml", pool)
    out = site.path / "out.jsonl"
    return [ALLOCATOR, "replay", config, site.write(f"{name}.jsonl", log), "--decisions", out]


def deciding_seconds(config_file, log):
    config = load_config(config_file)
    with LogSource(log).open(config, "Replaying") as router:
        started = time.perf_counter()
        Replay(config, router, Listener(), keeps_offers=True, is_quiet=True).run()
        return time.perf_counter() - started


def quota_replays():
    rng, plain = random.Random(0), stream(COUNT, 100)
    with fresh_site() as site:
        pool, some = workload.pool(COUNT), str(workload.USERS[:30])
        quotas = (
            f"[pools.ads.quotas]\ndollars = {{ amount = {COUNT * 0.45} }}\n"
            f"tokens = {{ amount = {COUNT * 400}, users = {some} }}\n"
        )

        def costs(arrival):
            dollars = {user: rng.randint(1, 100) / 100 for user in arrival["offers"]}
            return {"costs": {"dollars": dollars, "tokens": rng.randint(1, 3000)}}

        costed = [arrival | costs(arrival) for arrival in plain]
        with_two = replaying(site, "two", pool + quotas, costed)
        for name, log in ("the same log", costed), ("a log with no costs", plain):
            without = replaying(site, "none", pool, log)
            for flags in [], ["--policy", "paced", "--expected-arrivals", str(COUNT)]:
                measure = f"replay with two quotas{' under `paced`' * bool(flags)}: speed over none"
                speed_over(f"{measure}, on {name}", with_two + flags, without + flags, 3)

        def among(count):
            """Each arrival costs something in one quota, such as its tenant's."""
            lines = (f"q{n} = {{ amount = {COUNT * 0.4 / count} }}\n" for n in range(count))
            log = [
                x | {"costs": {f"q{rng.randrange(count)}": rng.randint(1, 99) / 100}} for x in plain
            ]
            return replaying(site, count, f"{pool}[pools.ads.quotas]\n{''.join(lines)}", log)

        many, few = among(100_000), among(100)
        speed_over("replay with 100,000 quotas that 100 users share: speed over 100", many, few, 3)
        rounds = [[deciding_seconds(*each[2:4]) for each in (many, few)] for _ in range(3)]
        own, other = map(statistics.median, zip(*rounds, strict=True))
        measure = "the same, without reading the configuration and without the last solve"
        report(measure, other / own, f"{own:.2f} s, {other:.2f} s")

        wide = stream(COUNT, 100_000)
        default = '[pools.ads]\ndefault = { valuation = "linear" }\n[pools.ads.quotas]\n'

        def over_users(count):
            """100,000 users, in so many groups that each share a budget."""
            groups = ([f"user-{u}" for u in range(n, 100_000, count)] for n in range(count))
            lines = (
                f'q{n} = {{ amount = {2 * len(users)}, charge = "spend", users = {users} }}\n'
                for n, users in enumerate(groups)
            )
            return replaying(site, count, default + "".join(lines), wide)

        measure = "replay with 100,000 quotas over 100,000 users: speed over 100"
        speed_over(measure, over_users(100_000), over_users(100), 3)


def quota_policies():
    cases = {
        "language models": datasets.llm,
        "generalized assignment": lambda: datasets.gap("c201600"),
        "seeded advertisers": streams.advertisers,
    }
    for name, make in cases.items():
        problem = make()
        optimum = relaxation.quota_optimum(problem)
        found = {
            policy: run_online(problem, problem.open(policy)) for policy in ("greedy", "paced")
        }
        found["best"] = best_of(problem, list(found.values()))
        shares = ", ".join(
            f"{method} {each.welfare / optimum:.4f}" for method, each in found.items()
        )
        excess = 100 * (solve_epoch(found["paced"].epoch).upper_bound / optimum - 1)
        report(f"{name}: the bound's excess over the linear program, in %", excess, shares)
