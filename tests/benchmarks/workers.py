"""Workers on three NATS servers, all on this one machine and its one disk."""

import time

from tests.benchmarks.daemon import batches
from tests.benchmarks.harness import fresh_site, report
from tests.benchmarks.wire import pump
from tests.support import workload
from tests.support.cluster import Cluster, pools_of
from tests.support.processes import wait_for

FOUR = ["a", "b", "c", "d"]


def sections(pools, count):
    return "".join(workload.pool(count).replace("pools.ads", f"pools.{name}") for name in pools)


def rates(workers):
    """Arrivals a second over four pools, singly and in batches of 100. No workers means SQLite."""
    lines = list(workload.lines(170_000))
    with fresh_site() as site:
        site.use_mosquitto().configure(sections(FOUR, 42_500))
        if workers:
            cluster = Cluster(site)
            site.configure(sections(FOUR, 42_500) + cluster.section())
            for _ in range(workers):
                cluster.add_worker()
            cluster.spread(*[4 // workers] * workers)
        else:
            site.serve()
        single = 20_000 / pump(site.port, lines[:20_000], FOUR)
        return single, 150_000 / pump(site.port, list(batches(lines[20_000:])), FOUR, window=50)


def cluster_throughput():
    for way, (sqlite, one, two) in zip(
        ("singly", "in batches of 100"), zip(*map(rates, (0, 1, 2)), strict=True), strict=True
    ):
        report(
            f"{way}: one worker's rate on JetStream over SQLite's",
            one / sqlite,
            f"{one:,.0f}/s, {sqlite:,.0f}/s",
        )
        report(f"{way}: two workers' rate over one's", two / one, f"{two:,.0f}/s, {one:,.0f}/s")


def take_over():
    pools = [f"p{number}" for number in range(200)]
    with fresh_site() as site:
        cluster = Cluster(site.use_mosquitto())
        site.configure(sections(pools, 100) + cluster.section())
        survivor, lines = cluster.add_worker(), workload.lines(10_000)
        for how in "kill", "stop":
            leaving = cluster.add_worker()
            cluster.spread(100, 100)
            pump(site.port, [next(lines) for _ in range(2000)], pools)
            started = time.perf_counter()
            getattr(leaving, how)()
            # Until every pool has answered an arrival that was sent after the worker went.
            pump(site.port, [next(lines) for _ in pools], pools)
            seconds = time.perf_counter() - started
            wait_for(lambda: len(pools_of(survivor)) == 200)
            name = "kill -9" if how == "kill" else "SIGTERM"
            report(
                f"seconds to take over 100 of 200 pools after {name}",
                seconds,
                f"exit status {leaving.popen.returncode}",
            )
