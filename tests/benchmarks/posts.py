"""Decisions over HTTP, beside a bare aiohttp echo and the MQTT round trip."""

import asyncio
import re
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from tests.benchmarks.daemon import batches
from tests.benchmarks.harness import BASELINES, fresh_site, report
from tests.benchmarks.wire import pump, round_trips
from tests.support import workload
from tests.support.processes import free_port

_HEAD = b"POST /api/pools/ads/arrivals HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n"


def post_all(port, payloads, connections, pause=0.0):
    """The seconds in all, and each request's."""
    remaining, waits = iter(payloads), []

    async def one_connection():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for payload in remaining:
            sent = time.perf_counter()
            writer.write(_HEAD % len(payload) + payload)
            head = await reader.readuntil(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 200"), head
            await reader.readexactly(int(re.search(rb"Content-Length: (\d+)", head)[1]))
            waits.append(time.perf_counter() - sent)
            if pause:
                await asyncio.sleep(pause)
        writer.close()

    async def every_connection():
        await asyncio.gather(*(one_connection() for _ in range(connections)))

    started = time.perf_counter()
    asyncio.run(every_connection())
    return time.perf_counter() - started, waits


def posts():
    lines, echo_port = list(workload.lines(63_200)), free_port()
    with fresh_site() as site:
        site.use_mosquitto().configure(workload.pool(len(lines)), http="arrivals = true")
        site.serve()
        site.server([*BASELINES, "echo", echo_port], echo_port)
        by_http, by_mqtt = [], []
        for at in range(0, 3200, 800):
            by_http += post_all(site.http_port, lines[at : at + 400], 1, 0.004)[1]
            by_mqtt += round_trips(site.port, lines[at + 400 : at + 800], 200)
        rounds = [
            [20_000 / post_all(port, lines[at : at + 20_000], 64)[0] for port in ports]
            for at in range(3200, len(lines), 20_000)
            for ports in [(site.http_port, echo_port)]
        ]
    detail = "{:,.0f}/s, {:,.0f}/s".format(*map(statistics.median, zip(*rounds, strict=True)))
    ratio = statistics.median(ours / echo for ours, echo in rounds)
    report("POST on 64 connections: rate over an aiohttp echo's", ratio, detail)
    http, mqtt = (1e3 * statistics.median(each) for each in (by_http, by_mqtt))
    detail = f"{http:.2f} ms, {mqtt:.2f} ms"
    report("p50 of a POST over the MQTT round trip's", http / mqtt, detail)


def reading_back():
    """How long decisions wait while pages are read, with many users and a long journal."""
    count, crowd = 5_000_000, 100_000
    with fresh_site() as site:
        rows = "".join(f"idle-{number}\n" for number in range(crowd - len(workload.USERS)))
        site.write("users.csv", f"user\n{rows}")
        roster = '[pools.ads.roster]\nfile = "users.csv"\nvaluation = "linear"\n'
        site.use_mosquitto().configure(roster + workload.pool(count), http="arrivals = true")
        daemon = site.serve()
        pump(site.port, batches(workload.lines(count)), window=50)
        for query in (
            "decisions?after=0&limit=1000",
            f"decisions?after={count // 2}&limit=1000",
            "decisions?after=0&user=idle-7",
            "users?after=idle-90000&limit=1000",
        ):
            with ThreadPoolExecutor(1) as thread:
                started = time.perf_counter()
                page, waits = thread.submit(daemon.json, f"/api/pools/ads/{query}"), []
                while not waits or not page.done():
                    arrival = b'{"id": "%d", "offers": {"user-1": 1}}' % time.time_ns()
                    waits += post_all(site.http_port, [arrival], 1)[1]
                assert page.result()
            detail = f"the page took {1e3 * (time.perf_counter() - started):.0f} ms"
            report(f"{query}: a decision's longest wait in ms", 1e3 * max(waits), detail)
