"""The daemon on Mosquitto, beside the plain daemon."""

import contextlib
import json
import os
import statistics
import time
from pathlib import Path
from timeit import timeit

import numpy as np

from allocator import Budget, Pool
from tests.benchmarks.harness import BASELINES, fresh_site, report
from tests.benchmarks.replays import small_budgets, speed_over, stream
from tests.benchmarks.wire import pump, round_trips
from tests.support import workload
from tests.support.processes import ALLOCATOR, descendants


def batches(lines, size=100):
    batch = []
    for line in lines:
        batch.append(line)
        if len(batch) == size:
            yield b"[%s]" % b",".join(batch)
            batch = []


@contextlib.contextmanager
def on_mosquitto(program, pool):
    """A site whose broker `program` alone answers on: ours, or the plain daemon."""
    with fresh_site() as site:
        site.use_mosquitto().configure(pool)
        if program == "plain":
            command = [*BASELINES, "daemon", site.port, site.config, "plain.sqlite"]
            site.spawn(command).wait_for_output("ready")
        else:
            site.daemon = site.serve()
        yield site


def throughput():
    """The median of three rounds' ratios, so that one change in the machine's speed spoils one."""
    lines, budgets = list(workload.lines(200_000)), workload.pool(200_000)
    wide = [json.dumps(each).encode() for each in stream(1500, 1000, 1000)]
    for name, pool, payloads, size, window in [
        ("singly", budgets, lines[:15_000], 1, 500),
        ("in batches of 100", budgets, list(batches(lines)), 100, 50),
        ("1,000 offers an arrival", small_budgets(1000), wide, 1, 50),
    ]:
        rounds = []
        for _ in range(3):
            rounds.append(rates := [])
            for program in "ours", "plain":
                with on_mosquitto(program, pool) as site:
                    rates.append(len(payloads) * size / pump(site.port, payloads, window=window))
        ratios = [ours / theirs for ours, theirs in rounds]
        detail = "{:,.0f}/s, {:,.0f}/s".format(*np.median(rounds, axis=0))
        detail += f"; rounds from {min(ratios):.2f} to {max(ratios):.2f}"
        report(f"the daemon, {name}: rate over the plain one's", statistics.median(ratios), detail)


def latency():
    """In turns of two seconds, so that a stall of the disk is as likely to fall on either."""
    turns, size = 8, 400
    lines, waits = list(workload.lines(turns * size)), ([], [])
    pool = workload.pool(len(lines))
    with on_mosquitto("ours", pool) as ours, on_mosquitto("plain", pool) as theirs:
        for start in range(0, len(lines), size):
            for site, each in zip((ours, theirs), waits, strict=True):
                each += round_trips(site.port, lines[start : start + size], 200)
                time.sleep(1)  # One daemon's last solve must not fall into the other's turn.
    for percentile in 50, 99:
        own, other = (np.percentile(each, percentile) * 1e3 for each in waits)
        measure = f"p{percentile} latency at 200/s: over the plain daemon's"
        report(measure, own / other, f"{own:.2f} ms, {other:.2f} ms")


def long_run(count):
    with on_mosquitto("ours", workload.pool(count)) as site:
        daemon, began = site.daemon, time.perf_counter()
        pump(site.port, batches(workload.lines(count)), window=50)
        (child,) = descendants(daemon.popen.pid)
        ticks = sum(map(int, Path(f"/proc/{child}/stat").read_text().split()[13:15]))
        figures = {
            "peak memory in MB": daemon.peak_memory_mb(),
            "the solver's peak memory in MB": daemon.children_peak_memory_mb(),
            "the solver's share of a core": ticks
            / os.sysconf("SC_CLK_TCK")
            / (time.perf_counter() - began),
            "journal bytes an arrival": sum(
                file.stat().st_size / count for file in (site.path / "state").glob("journal*")
            ),
        }
        daemon.kill()
        started = time.perf_counter()
        daemon.restart()
        return figures | {"seconds to ready after kill -9": time.perf_counter() - started}


def long_daemon():
    for measure, figure in long_run(2_000_000).items():
        report(f"after 2,000,000, {measure}", figure, "")


def explaining():
    """Past decisions of a long epoch, beside a replay of all of it, and one very wide arrival."""
    count = 1_000_000
    with on_mosquitto("ours", workload.pool(count)) as site:
        pump(site.port, batches(lines := list(workload.lines(count))), window=50)
        site.daemon.kill()
        log = site.write("log.jsonl", b"\n".join(lines))
        for name, place in ("the last decision", -1), ("one from near the end", -100_000):
            explain = [ALLOCATOR, "explain", site.config, json.loads(lines[place])["id"]]
            replay = [ALLOCATOR, "replay", site.config, log, "--json"]
            speed_over(f"explaining {name} of 1,000,000: speed over replay's", explain, replay, 3)
    pool = Pool(default=Budget(2))
    offers = stream(1, 10_000, 10_000)[0]["offers"]
    pool.allocate(offers)
    times = [
        [timeit(lambda x=x: x(offers), number=1) for x in (pool.explain, pool.allocate)]
        for _ in range(9)
    ]
    own, other = np.median(times, axis=0) * 1e3
    report(
        "explaining 10,000 offers: time over deciding", own / other, f"{own:.0f} ms, {other:.0f} ms"
    )
