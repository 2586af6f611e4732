"""The daemon on Mosquitto, beside the plain daemon and the last release."""

import contextlib
import json
import os
import statistics
import time
from pathlib import Path

import numpy as np

from tests.benchmarks.harness import BASELINES, fresh_site, released, report
from tests.benchmarks.replays import stream
from tests.benchmarks.wire import pump, round_trips
from tests.support import workload
from tests.support.processes import descendants


def batches(lines, size=100):
    batch = []
    for line in lines:
        batch.append(line)
        if len(batch) == size:
            yield b"[%s]" % b",".join(batch)
            batch = []


@contextlib.contextmanager
def on_mosquitto(program, pool):
    """A site whose broker `program` alone answers on: ours, the release, or the plain daemon."""
    with fresh_site() as site:
        site.use_mosquitto().configure(pool)
        if program == "plain":
            command = [*BASELINES, "daemon", site.port, site.config, "plain.sqlite"]
            site.spawn(command).wait_for_output("ready")
        else:
            site.daemon = site.serve(program=released() if program == "release" else None)
        yield site


def throughput():
    """The median of three rounds' ratios, so that one change in the machine's speed spoils one."""
    lines, budgets = list(workload.lines(200_000)), workload.pool(200_000)
    wide = [json.dumps(each).encode() for each in stream(1500, 1000, 1000)]
    by_default = '[pools.ads]\ndefault = { valuation = "budget", budget = 2 }'
    for name, other, pool, payloads, size, window in [
        ("singly", "plain", budgets, lines[:5000], 1, 500),
        ("singly", "release", budgets, lines[:25_000], 1, 500),
        ("in batches of 100", "release", budgets, list(batches(lines)), 100, 50),
        ("1,000 offers an arrival", "release", by_default, wide, 1, 50),
    ]:
        rounds = []
        for _ in range(3):
            rounds.append(rates := [])
            for program in "ours", other:
                with on_mosquitto(program, pool) as site:
                    rates.append(len(payloads) * size / pump(site.port, payloads, window=window))
        ratios = [ours / theirs for ours, theirs in rounds]
        detail = "{:,.0f}/s, {:,.0f}/s".format(*np.median(rounds, axis=0))
        detail += f"; rounds from {min(ratios):.2f} to {max(ratios):.2f}"
        theirs = "plain daemon" if other == "plain" else other
        report(f"the daemon, {name}: rate over the {theirs}'s", statistics.median(ratios), detail)


def latency():
    """In turns of two seconds, so that a stall of the disk is as likely to fall on either."""
    turns, size = 8, 400
    lines, waits = list(workload.lines(turns * size)), ([], [])
    pool = workload.pool(len(lines))
    with on_mosquitto("ours", pool) as ours, on_mosquitto("release", pool) as theirs:
        for start in range(0, len(lines), size):
            for site, each in zip((ours, theirs), waits, strict=True):
                each += round_trips(site.port, lines[start : start + size], 200)
                time.sleep(1)  # One daemon's last solve must not fall into the other's turn.
    for percentile in 50, 99:
        own, other = (np.percentile(each, percentile) * 1e3 for each in waits)
        measure = f"p{percentile} latency at 200/s: over the release's"
        report(measure, own / other, f"{own:.2f} ms, {other:.2f} ms")


def long_run(program, count):
    with on_mosquitto(program, workload.pool(count)) as site:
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
    ours, theirs = (long_run(program, 2_000_000) for program in ("ours", "release"))
    for measure, own in ours.items():
        detail = f"{own:.3g}, {theirs[measure]:.3g}"
        report(f"after 2,000,000, {measure}: over the release's", own / theirs[measure], detail)
