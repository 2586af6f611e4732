"""Replay and the daemon, beside the baselines and the broker's own limit."""

import contextlib
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from allocator import Linear
from tests.benchmarks.engine_cost import Stream
from tests.benchmarks.harness import BASELINES, best_of, fresh_site, report, timed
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


def replay():
    with fresh_site() as site:
        site.configure(workload.pool(500_000))
        log, out = workload.write(site.path / "log.jsonl", 500_000), site.path / "out.jsonl"
        command = [ALLOCATOR, "replay", site.config, log, "--decisions", out]
        plain, ours, alone = best_of(
            7,
            [*BASELINES, "script", site.config, log, out],
            command,
            ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0))), *command],
        )
    measure = "replay of 500,000: speed over the plain script's"
    report(measure, plain / ours, f"{ours:.2f} s, {plain:.2f} s", 1.5)
    report(f"{measure}, held to one core", plain / alone, f"{alone:.2f} s, {plain:.2f} s")


def start_up():
    bare, ours, library = best_of(
        10,
        [sys.executable, "-c", "pass"],
        [ALLOCATOR, "--help"],
        [sys.executable, "-c", "import typer"],
    )
    detail = (
        f"{ours * 1e3:.0f} ms, {bare * 1e3:.0f} ms; importing typer takes {library * 1e3:.0f} ms"
    )
    report("`--help`: time over bare Python's", ours / bare, detail, at_most=5)


@contextlib.contextmanager
def on_mosquitto(program, count):
    """The port of a broker that `program` alone answers on."""
    with fresh_site() as site:
        client = program if program in ("aiomqtt", "mqttium") else "aiomqtt"
        site.use_mosquitto().configure(workload.pool(count), mqtt=f'client = "{client}"')
        if program == client:
            site.serve()
        else:
            state = [site.config, "plain.sqlite"] if program == "daemon" else []
            site.spawn([*BASELINES, program, site.port, *state]).wait_for_output("ready")
        yield site.port


def rate(program, count, batched=False):
    lines = list(workload.lines(count))
    payloads, window = (list(batches(lines)), 50) if batched else (lines, 500)
    with on_mosquitto(program, count) as port:
        return count / pump(port, payloads, window=window)


def throughput():
    """The median of five rounds' ratios, so that one change in the machine's speed spoils one."""
    rounds = [
        {
            "aiomqtt in batches of 100": rate("aiomqtt", 200_000, batched=True),
            "mqttium in batches of 100": rate("mqttium", 200_000, batched=True),
            "the plain daemon": rate("daemon", 3000),
            "an aiomqtt echo": rate("aiomqtt_echo", 10_000),
            "aiomqtt": rate("aiomqtt", 30_000),
            "mqttium": rate("mqttium", 80_000),
            "a raw-socket echo": rate("socket_echo", 100_000),
        }
        for _ in range(5)
    ]
    for ours, theirs, target in [
        ("aiomqtt", "the plain daemon", 2),
        ("aiomqtt", "an aiomqtt echo", 0.7),
        ("mqttium", "the plain daemon", 6),
        ("mqttium", "a raw-socket echo", 0.6),
        ("aiomqtt in batches of 100", "the plain daemon", 25),
        ("mqttium in batches of 100", "the plain daemon", 25),
    ]:
        ratios = [each[ours] / each[theirs] for each in rounds]
        rates = (statistics.median(each[name] for each in rounds) for name in (ours, theirs))
        detail = "{:,.0f}/s, {:,.0f}/s".format(*rates)
        detail += f"; rounds from {min(ratios):.2f} to {max(ratios):.2f}"
        report(f"{ours}: rate over {theirs}'s", statistics.median(ratios), detail, target)


def latency():
    """In turns of two seconds, so that a stall of the disk is as likely to fall on any."""
    turns, size = 15, 400
    lines = list(workload.lines(turns * size))
    waits = {"plain": [], "crowded": [], "ours": []}
    with on_mosquitto("daemon", len(lines)) as theirs, on_mosquitto("aiomqtt", len(lines)) as ours:
        for start in range(0, len(lines), size):
            some = lines[start : start + size]
            waits["plain"] += round_trips(theirs, some, 200)
            with subprocess.Popen([*BASELINES, "quarter_of_a_core", "2"]):
                others = [line.replace(b'"r', b'"s', 1) for line in some]
                waits["crowded"] += round_trips(theirs, others, 200)
            waits["ours"] += round_trips(ours, some, 200)
            time.sleep(1)  # Our last solve must not fall into another's turn.
    for percentile in 50, 99:
        plain, crowded, mine = (np.percentile(each, percentile) * 1e3 for each in waits.values())
        measure = f"p{percentile} latency at 200/s, solver running: over the plain daemon's"
        detail = f"{mine:.2f} ms, {plain:.2f} ms; theirs beside a busy process: {crowded:.2f} ms"
        report(measure, mine / plain, detail, at_most=1.5)


def users_in_the_daemon():
    """The engine's cost, and also that of publishing certificates, of snapshots and of the bus."""
    pool = '[pools.ads]\ndefault = { valuation = "budget", budget = 40_000 }'
    with fresh_site() as few, fresh_site() as many:
        streams = {few: Stream(Linear(), 100), many: Stream(Linear(), 100_000)}
        for site, stream in streams.items():
            site.use_mosquitto().configure(pool)
            site.serve()
            pump(site.port, batches(stream.make(100_000)), window=50)
        for name, count, wrap, window in [
            ("singly", 15_000, list, 500),
            ("in batches of 100", 60_000, batches, 50),
        ]:
            turns = [
                [
                    pump(site.port, list(wrap(stream.make(count))), window=window) / count * 1e6
                    for site, stream in streams.items()
                ]
                for _ in range(5)
            ]
            small, large = np.mean(turns, axis=0)
            measure = f"the daemon, {name}: cost with 100,000 users over 100"
            report(measure, large / small, f"{large:.0f} µs, {small:.0f} µs", at_most=2)


def long_replay():
    runs = {}
    for count in 500_000, 1_000_000, 5_000_000:
        with fresh_site() as site:
            site.configure(workload.pool(count))
            log = workload.write(site.path / "log.jsonl", count)
            runs[count] = timed(ALLOCATOR, "replay", site.config, log, "--json")
    (short, _), (_, small), (long, large) = runs.values()
    report(
        "replay with its solve: time an arrival, 5,000,000 over 500,000",
        long / short / 10,
        f"{long:.1f} s, {short:.1f} s",
    )
    report(
        "replay: peak memory, 5,000,000 over 1,000,000",
        large / small,
        f"{large:.0f} MB, {small:.0f} MB",
        at_most=1.3,
    )


def long_daemon():
    with fresh_site() as site:
        site.use_mosquitto().configure(workload.pool(5_000_000))
        daemon, stream = site.serve(), batches(workload.lines(5_000_000))
        began = time.perf_counter()
        pump(site.port, (next(stream) for _ in range(10_000)), window=50)
        small = daemon.peak_memory_mb()
        pump(site.port, stream, window=50)
        large = daemon.peak_memory_mb()
        solver = f"the solver's process: {daemon.children_peak_memory_mb():.0f} MB"
        report(
            "daemon: peak memory, 5,000,000 over 1,000,000",
            large / small,
            f"{large:.0f} MB, {small:.0f} MB; {solver}",
            at_most=1.3,
        )
        (child,) = descendants(daemon.popen.pid)
        ticks = sum(map(int, Path(f"/proc/{child}/stat").read_text().split()[13:15]))
        share = ticks / os.sysconf("SC_CLK_TCK") / (time.perf_counter() - began)
        size = sum(file.stat().st_size for file in (site.path / "state").glob("journal*")) / 5e6
        report(
            "the solver's share of a core meanwhile",
            share,
            f"the journal takes {size:.0f} bytes an arrival",
        )
        daemon.kill()
        started = time.perf_counter()
        daemon.restart()
        report(
            "seconds to ready after kill -9, with 5,000,000 journaled",
            time.perf_counter() - started,
            "",
            at_most=3,
        )
