"""Real nats-server processes on the shipped configuration, and workers for them."""

import asyncio
import json
import re
from pathlib import Path

import nats

from adapters.bus.embedded import find_server
from tests.support.processes import ROOT, free_port, wait_for
from tests.support.site import fetch

PASSWORD, MQTT_LOGIN = "sesame-street", ("mqtt", "big-bird")


class Cluster:
    def __init__(self, site, size=3, settings=None):
        """With `settings` or a lone server, there is no shipped login."""
        self.site, self.nodes, self.workers = site, [], []
        clients, routes, self._monitors = ([free_port() for _ in range(size)] for _ in range(3))
        self.mqtt_ports = [free_port() for _ in range(size)]
        self.urls = tuple(f"nats://127.0.0.1:{port}" for port in clients)
        for number in range(size):
            text = (ROOT / "deploy/nats/nats.conf").read_text()
            if size == 1:
                text = re.sub(
                    r"(?ms)^(cluster|mqtt|authorization) \{.*?^\}|^max_payload[^\n]*", "", text
                )
            local = {
                "$NATS_NAME": f"node-{number}",
                "$NATS_PASSWORD": PASSWORD,
                "$NATS_MQTT_PASSWORD": MQTT_LOGIN[1],
                "/var/lib/nats": str(site.path / f"node-{number}"),
                "0.0.0.0:4222": f"127.0.0.1:{clients[number]}",
                "0.0.0.0:6222": f"127.0.0.1:{routes[number]}",
                "0.0.0.0:1883": f"127.0.0.1:{self.mqtt_ports[number]}",
                **{
                    f"nats-{n}:6222": f"127.0.0.1:{port}"
                    for n, port in zip("abc", routes, strict=False)
                },
            }
            for theirs, ours in local.items():
                text = text.replace(theirs, ours)
            text += f'\nhttp: "127.0.0.1:{self._monitors[number]}"\n{settings or ""}'
            file = site.write(f"node-{number}.conf", text)
            self.nodes.append(site.server([find_server(), "-c", file], clients[number]))

    def section(self):
        login = f'username = "allocator"\npassword = "{PASSWORD}"\n' * (len(self.nodes) > 1)
        return f"\n[cluster]\nservers = {json.dumps(self.urls)}\n{login}"

    def admin(self, action):
        """Do something to JetStream behind the workers' backs, as an operator might."""

        async def run():
            login = {"user": "allocator", "password": PASSWORD} if len(self.nodes) > 1 else {}
            async with await nats.connect(list(self.urls), **login) as client:
                return await action(client.jetstream(timeout=30))

        return asyncio.run(run())

    def add_worker(self, **options):
        port = free_port()
        self.workers.append(
            self.site.serve("--http", f"127.0.0.1:{port}", http_port=port, **options)
        )
        return self.workers[-1]

    def spread(self, *counts):
        """Wait until the running workers have these many pools each, and return who has which."""

        def find():
            running = [worker for worker in self.workers if worker.popen.poll() is None]
            held = {
                worker: pools_of(worker) for worker in running if worker.get("/-/ready")[0] == 200
            }
            return sorted(map(len, held.values())) == sorted(counts) and held

        return wait_for(
            find, lambda: f"{counts}:\n" + "\n".join(w.output for w in self.workers), 90
        )

    def stream(self, pool):
        for port in self._monitors:
            status, body = fetch(f"http://127.0.0.1:{port}/jsz?streams=true")
            for account in json.loads(body).get("account_details", []) if status == 200 else ():
                for each in account.get("stream_detail", []):
                    if each["name"] == f"allocator-journal-{pool}" and each["cluster"].get(
                        "leader"
                    ):
                        return each["cluster"]
        return None

    def node_of(self, worker):
        """The node that a worker is connected to. Its solver has a connection of its own."""
        sockets = {each.readlink().name for each in Path(f"/proc/{worker.popen.pid}/fd").iterdir()}
        rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:])
        ports = {int(row[2][-4:], 16) for row in rows if f"socket:[{row[9]}]" in sockets}
        return next(node for node in self.nodes if node.port in ports)

    def leader(self, pool):
        return self.nodes[int(wait_for(lambda: self.stream(pool))["leader"][-1])]


def pools_of(worker):
    status, body = worker.get("/api/pools")
    return set(json.loads(body)["pools"]) if status == 200 else set()


def pools(*names):
    """The sections of pools that take any user."""
    return "".join(f'[pools.{name}]\ndefault = {{ valuation = "linear" }}\n' for name in names)
