"""Inputs whose cost must not grow faster than their size, and a backup under traffic."""

import json
import random
import subprocess
import time
import timeit

from tests.benchmarks.daemon import batches, on_mosquitto
from tests.benchmarks.harness import fresh_site, report, timed
from tests.benchmarks.wire import pump, round_trips
from tests.properties import growth_jobs
from tests.support import workload
from tests.support.processes import ALLOCATOR

LINEAR = '[pools.ads]\ndefault = { valuation = "linear" }\n'


def growth():
    pool = LINEAR + "epoch = { arrivals = 1 }\n[limits]\nbatch_arrivals = 25_000"
    seconds = []
    for count in 2500, 25_000:
        with on_mosquitto("ours", pool) as site:
            batch = [{"id": n, "offers": {"a": 1}} for n in range(count)]
            seconds.append(pump(site.port, [json.dumps(batch).encode()]))
    detail = "{1:.2f} s, {0:.2f} s".format(*seconds)
    report("a batch that ends 25,000 epochs: time over 2,500", seconds[1] / seconds[0], detail)

    lines = list(workload.lines(20_000))
    with on_mosquitto("ours", workload.pool(len(lines))) as site:
        pump(site.port, batches(lines))
        repeats = lines[:5000], random.Random(0).sample(lines, 5000)
        ordered, shuffled = (pump(site.port, batches(each, 5000)) for each in repeats)
    detail = f"{shuffled:.2f} s, {ordered:.2f} s"
    report("5,000 shuffled repeats: time over those in order", shuffled / ordered, detail)

    with fresh_site() as site:
        users = "".join(f'advertiser-{n:04} = {{ valuation = "linear" }}\n' for n in range(500))
        site.configure(f"[pools.ads.users]\n{users}")
        log = site.write("log.jsonl", [{"offers": {f"advertizer-{n}": 1}} for n in range(10_000)])
        started = time.perf_counter()
        site.run("replay", site.config, log, status=1)
        seconds = time.perf_counter() - started
        report("an unknown user among 500 similar names: ms", seconds / 10, "with its suggestion")

        weights = ", ".join(f"t{n} = 2" for n in range(5000))
        default = f'default = {{ valuation = "coverage", topics = {{ {weights} }} }}'
        site.configure(f"[pools.ads]\n{default}")
        log = site.write("log.jsonl", [{"offers": {f"u{n}": {"t1": 1}}} for n in range(3000)])
        megabytes = timed(ALLOCATOR, "replay", site.config, log, "--json")[1]
        report("3,000 users who share 5,000 topic weights: MB", megabytes, "the whole process")


def backup():
    count = 900_000
    with on_mosquitto("ours", workload.pool(count)) as site:
        pump(site.port, batches(workload.lines(count)), window=50)
        copy, started, waits = site.path / "copy", time.perf_counter(), []
        process = subprocess.Popen([ALLOCATOR, "backup", site.config, copy], stdout=subprocess.PIPE)
        while process.poll() is None:
            fresh = [b'{"id": "x%d", "offers": {}}' % (len(waits) + n) for n in range(10)]
            waits += round_trips(site.port, fresh, 50)
        assert process.returncode == 0
        detail = f"{copy.stat().st_size / 1e6:.0f} MB; a decision waited {max(waits):.2f} s at most"
        report("a backup at 50 arrivals a second: seconds", time.perf_counter() - started, detail)


def tenfold():
    """Each job's time at full size, over its time at a tenth of that."""
    sizes = {
        growth_jobs.solve_tied: 2000,
        growth_jobs.decide_tied: 5000,
        growth_jobs.select_after: 4000,
        growth_jobs.save_topics: 1000,
        growth_jobs.merge_offers: 5000,
    }
    for job, size in sizes.items():
        small, large = (
            min(timeit.timeit(job(each), number=1) for _ in range(5)) for each in (size // 10, size)
        )
        report(f"{job.__name__} at {size:,}", large / small, f"{large:.3f} s, {small:.4f} s")
