"""Decisions over HTTP, beside a bare aiohttp echo and a Lua script on Redis."""

import json
import re
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

from tests.benchmarks.daemon import batches
from tests.benchmarks.harness import BASELINES, fresh_site, report
from tests.benchmarks.wire import pump
from tests.support import workload
from tests.support.processes import free_port, need

_ROUTE = "/api/pools/ads/arrivals"
# Long enough for the queue of unpublished decisions to fill, and for the solver to take its share.
_ROUNDS, _SECONDS, _PAUSE_SECONDS = 3, 10, 4
# For wrk: the offers of the usual workload, under ids that no other run has used.
_REQUESTS = """
local offers, count, run = {}, 0, nil
function init(arguments)
  for line in io.lines(arguments[1]) do offers[#offers + 1] = line end
  run = arguments[2]
end
function request()
  count = count + 1
  local body = string.format('{"id":"%s-%d","offers":%s}', run, count, offers[count % #offers + 1])
  return wrk.format("POST", nil, nil, body)
end
"""
# For Redis: greedy on budgets, with one stored answer for each id. It has no certificate.
_SCRIPT = """
local known = redis.call("HGET", "decisions", ARGV[1])
if known then return known end
local winner, gain = nil, -1
for user, offer in pairs(cjson.decode(ARGV[2])) do
  local worth = math.min(offer, tonumber(redis.call("HGET", "left", user)))
  if worth > gain then winner, gain = user, worth end
end
redis.call("HINCRBYFLOAT", "left", winner, -gain)
local decision = cjson.encode({id = ARGV[1], user = winner, gain = gain})
redis.call("HSET", "decisions", ARGV[1], decision)
return decision
"""


def _output(program, *arguments):
    command = [need(program), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def _by_wrk(site, port):
    offers = (json.dumps(json.loads(line)["offers"]) for line in workload.lines(5000))
    files = site.write("requests.lua", _REQUESTS), site.write("offers", "\n".join(offers))

    def rate(connections):
        load = "-t1", f"-c{connections}", f"-d{_SECONDS}", "--timeout", 30, "-s", files[0]
        url = f"http://127.0.0.1:{port}{_ROUTE}"
        said = _output("wrk", *load, url, "--", files[1], time.time_ns())
        assert not re.search("Non-2xx|Socket errors", said), said
        return float(re.search(r"Requests/sec: *([\d.]+)", said)[1])

    return rate


def _daemon(site, mqtt=""):
    site.configure(workload.pool(1_000_000), mqtt=mqtt, http="arrivals = true")
    site.serve()
    return _by_wrk(site, site.http_port)


def _echo(site):
    site.server([*BASELINES, "echo", port := free_port()], port)
    return _by_wrk(site, port)


def _redis(site):
    port, durable = free_port(), ("--appendonly", "yes", "--appendfsync", "always", "--save", "")
    place = "--bind", "127.0.0.1", "--port", port, "--dir", site.path
    site.server([need("redis-server"), *place, *durable], port)
    budgets = (each for user in workload.USERS for each in (user, 1e9))
    _output("redis-cli", "-p", port, "HSET", "left", *budgets)
    script = _output("redis-cli", "-p", port, "SCRIPT", "LOAD", _SCRIPT).strip()
    offers = json.dumps(json.loads(next(iter(workload.lines(1))))["offers"])

    def rate(connections):
        count = 150_000 if connections > 1 else 20_000
        load = "-p", port, "-c", connections, "-n", count, "-r", 2_000_000_000, "--csv"
        said = _output("redis-benchmark", *load, "EVALSHA", script, 0, "__rand_int__", offers)
        assert int(_output("redis-cli", "-p", port, "HLEN", "decisions")) > 0.99 * count
        return float(said.splitlines()[-1].split('","')[-7])

    return rate


def posts():
    with fresh_site() as alone, fresh_site() as mosquitto, fresh_site() as embedded:
        rates = {
            "no broker": _daemon(alone, "enabled = false"),
            "Mosquitto": _daemon(mosquitto.use_mosquitto()),
            "the embedded broker": _daemon(embedded),
            "echo": _echo(alone),
            "Redis": _redis(alone),
        }
        for connections in 64, 1:
            rounds = [{} for _ in range(_ROUNDS)]
            for measured in rounds:
                for name, rate in rates.items():
                    measured[name] = rate(connections)
                    time.sleep(_PAUSE_SECONDS)  # For the solver and the broker to catch up.
            for name in rates:
                own = statistics.median(each[name] for each in rounds)
                echo, redis = (
                    statistics.median(each[name] / each[peer] for each in rounds)
                    for peer in ("echo", "Redis")
                )
                about = f"{connections} connection(s), {name}: rate over the echo's"
                report(about, echo, f"{own:,.0f}/s, {redis:.2f} of Redis's")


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
        connection = HTTPConnection("127.0.0.1", site.http_port)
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
                    sent = time.perf_counter()
                    connection.request("POST", _ROUTE, arrival)
                    assert connection.getresponse().read()
                    waits.append(time.perf_counter() - sent)
                assert page.result()
            detail = f"the page took {1e3 * (time.perf_counter() - started):.0f} ms"
            report(f"{query}: a decision's longest wait in ms", 1e3 * max(waits), detail)
