"""What a user would write instead. usage: baselines.py NAME ARGUMENT...

The plain programs know budgets only, and have no validation, deduplication or certificate.
"""

import itertools
import json
import sys
import tomllib
from pathlib import Path

IN, OUT = "allocator/ads/arrivals", "allocator/ads/decisions"


def budgets(config):
    users = tomllib.loads(Path(config).read_text())["pools"]["ads"]["users"]
    return {name: user["budget"] for name, user in users.items()}


def decide(left, arrival):
    worth = {name: min(offer, left[name]) for name, offer in arrival["offers"].items()}
    winner = max(worth, key=worth.get)
    left[winner] -= worth[winner]
    return json.dumps({"id": arrival["id"], "user": winner, "gain": worth[winner]})


def script(config, log, output):
    left = budgets(config)
    with Path(log).open() as arrivals, Path(output).open("w") as decisions:
        for line in arrivals:
            decisions.write(decide(left, json.loads(line)) + "\n")


def with_aiomqtt(port, handle):
    import asyncio
    import socket

    import aiomqtt

    async def run():
        options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        async with aiomqtt.Client("127.0.0.1", int(port), socket_options=options) as client:
            client.pending_calls_threshold = 1 << 30
            await client.subscribe(IN, qos=1)
            print("ready", flush=True)
            async with asyncio.TaskGroup() as tasks:
                async for message in client.messages:
                    await handle(client, tasks, message.payload)

    asyncio.run(run())


def daemon(port, config, state):
    import sqlite3

    left, database = budgets(config), sqlite3.connect(state, isolation_level=None)
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("PRAGMA synchronous = FULL")
    database.execute("CREATE TABLE answers (id TEXT PRIMARY KEY, arrival BLOB, answer TEXT)")

    async def handle(client, _, payload):
        message = json.loads(payload)
        is_batch = isinstance(message, list)
        answers = [decide(left, each) for each in (message if is_batch else [message])]
        answer = f"[{','.join(answers)}]" if is_batch else answers[0]
        id = (message[0] if is_batch else message)["id"]
        database.execute("INSERT OR IGNORE INTO answers VALUES (?, ?, ?)", (id, payload, answer))
        await client.publish(OUT, answer, qos=1)

    with_aiomqtt(port, handle)


def echo(port):
    from aiohttp import web

    async def answer(request):
        return web.Response(body=await request.read(), content_type="application/json")

    application = web.Application()
    application.add_routes([web.post("/api/pools/{pool}/arrivals", answer)])
    web.run_app(application, host="127.0.0.1", port=int(port), access_log=None, print=None)


def min_cost_flow(table, winners, capacity):
    """A conference by OR-Tools alone, on scores of four decimals. It checks and proves nothing."""
    import csv

    import numpy as np
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    nodes, solver = {"sink": 0}, SimpleMinCostFlow()
    with Path(table).open() as file:
        arcs = [
            (nodes.setdefault(p, len(nodes)), nodes.setdefault(r, len(nodes)), float(score))
            for p, r, score in itertools.islice(csv.reader(file), 1, None)
        ]
    tails, heads, scores = np.array(arcs).T
    papers, reviewers = (np.unique(each).astype(int) for each in (tails, heads))
    add, places = solver.add_arcs_with_capacity_and_unit_cost, int(winners)
    add(
        tails.astype(int),
        heads.astype(int),
        np.ones(len(arcs), int),
        -np.rint(1e4 * scores).astype(int),
    )
    for each, most in (papers, places), (reviewers, int(capacity)):
        add(each, 0 * each, np.full(len(each), most), 0 * each)
    solver.set_nodes_supplies(papers, np.full(len(papers), places))
    solver.set_node_supply(0, -places * len(papers))
    assert solver.solve() == solver.OPTIMAL
    print(-solver.optimal_cost() / 1e4)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
