"""One test's installation: a folder, a configuration, and the servers that it starts."""

import getpass
import http.client
import itertools
import json
import os
import random
import subprocess
import urllib.error
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

import allocator
from tests.support.client import Client
from tests.support.commands import run_here
from tests.support.forking import Forked
from tests.support.processes import ALLOCATOR, ROOT, Process, Server, free_port, need, wait_for

ADS = """
[pools.ads.users]
acme = { valuation = "budget", budget = 100 }
globex = { valuation = "top_k", k = 20, weight = 2 }
hooli = { valuation = "log", scale = 5, weight = 6 }
initech = { valuation = "coverage", topics = { sports = 2.0 } }
"""
# The package under test comes first, which may be the compiled one.
MODULE_PATH = os.pathsep.join([str(Path(allocator.__file__).parents[1]), str(ROOT)])
TUNED = "max_queued_messages 0\nmax_inflight_messages 1000\n"

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def arrivals(count, first=1, seed=0):
    """For the pool in `ADS`."""
    rng = random.Random(seed)

    def offers():
        made = {
            user: round(rng.uniform(0.1, 1), 2)
            for user in rng.sample(["acme", "globex", "hooli"], 2)
        }
        topic = rng.choice(["sports", "news", "travel"])
        return made | ({"initech": {topic: rng.random()}} if rng.random() < 0.2 else {})

    return [{"id": f"r{number}", "offers": offers()} for number in range(first, first + count)]


def request(url, body=None, headers=None):
    """The status, text and headers of the answer. A body makes it a POST."""
    try:
        with _direct.open(urllib.request.Request(url, body, headers or {}), timeout=30) as response:
            return response.status, response.read().decode(), response.headers
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode(), error.headers
    except (OSError, http.client.HTTPException):
        return None, "", {}


def fetch(url, headers=None):
    return request(url, None, headers)[:2]


class Daemon(Process):
    def __init__(self, command, log, http_port, forks=False, **options):
        self.url, self._forks = f"http://127.0.0.1:{http_port}", forks
        super().__init__(command, log, **options)

    def start(self):
        """A restart never forks, so that it shares nothing with the first run, not even hashes."""
        if self._forks:
            self.popen, self._forks = Forked(self._command, self._log, **self._options), False
        else:
            super().start()

    def get(self, route, headers=None):
        return fetch(self.url + route, headers)

    def request(self, route, body=None, headers=None):
        return request(self.url + route, body, headers)

    def post(self, route, body, **headers):
        payload = body if isinstance(body, bytes) else json.dumps(body).encode()
        status, text, _ = self.request(route, payload, headers)
        return status, json.loads(text or "{}")

    def json(self, route):
        status, body = self.get(route)
        assert status == 200, body
        return json.loads(body)

    def wait_until_ready(self):
        def ready():
            assert self.popen.poll() is None, self.output
            return self.get("/-/ready")[0] == 200

        wait_for(ready, lambda: f"readiness:\n{self.output}")
        return self

    def restart(self):
        self.start()
        return self.wait_until_ready()

    def metric(self, name, **labels):
        for family in text_string_to_metric_families(self.get("/metrics")[1]):
            for sample in family.samples:
                if sample.name == f"allocator_{name}" and labels.items() <= sample.labels.items():
                    return sample.value
        return None


class Site:
    def __init__(self, path, cleanup, forks=False):
        """With `forks`, the first daemon is forked, unless its start-up is under test."""
        self.path, self.cleanup, self._forks = path, cleanup, forks
        self.port, self.http_port = free_port(), free_port()
        self.url = self.broker = None
        self.config = path / "allocator.toml"
        self._numbers = itertools.count()
        self.configure()

    def configure(self, pools=ADS, mqtt="", http=""):
        where = f'url = "{self.url}"' if self.url else f'listen = "127.0.0.1:{self.port}"'
        listen = f'listen = "127.0.0.1:{self.http_port}"'
        self.config.write_text(
            f"[mqtt]\n{where}\n{mqtt}\n[http]\n{listen}\n{http}\n{pools}", "utf-8"
        )

    def write(self, name, content):
        if isinstance(content, list):
            content = "".join(json.dumps(record) + "\n" for record in content)
        (self.path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return self.path / name

    def server(self, command, port):
        server = Server(command, self._log(), port)
        self.cleanup.callback(server.kill)
        return server

    def use_mosquitto(self, settings=TUNED, whole=None):
        listener = f"listener {self.port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
        file = self.write(
            "mosquitto.conf", f"user {getpass.getuser()}\n{whole or listener + settings}"
        )
        self.broker = self.server([need("mosquitto"), "-c", file], self.port)
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.configure()
        return self

    def serve(self, *flags, ready=True, env=None, http_port=None, program=None, **options):
        command = [*(program or [ALLOCATOR]), "serve", self.config, *flags]
        port = http_port or self.http_port
        forks, self._forks = self._forks and ready and not (program or env or options), False
        daemon = Daemon(
            command, self._log(), port, forks, env=self._environment(env), cwd=self.path, **options
        )
        self.cleanup.callback(daemon.kill)
        return daemon.wait_until_ready() if ready else daemon

    def client(self, *args, **options):
        client = Client(self.port, *args, **options)
        self.cleanup.callback(client.close)
        return client

    def spawn(self, command, env=None):
        # In a group of its own, so that a shell's children end with it.
        options = {"env": self._environment(env), "cwd": self.path, "start_new_session": True}
        process = Process(command, self._log(), **options)
        self.cleanup.callback(process.kill_group)
        return process

    def run(self, *arguments, status=0, input=b"", env=None, as_process=False, **options):
        """It runs in this process, unless it serves, reads a pipe or has a process's options."""
        arguments = list(map(str, arguments))
        if as_process or input or options or arguments[0] in ("serve", "demo"):
            options.update(cwd=self.path, env=self._environment(env), timeout=150)
            command = [ALLOCATOR, *arguments]
            result = subprocess.run(command, input=input, capture_output=True, **options)
        else:
            result = run_here(arguments, self.path, env)
        result.out, result.err = result.stdout.decode(), result.stderr.decode()
        assert result.returncode == status, result.err
        assert "Traceback" not in result.err, result.err
        return result

    def replay(self, log, *flags, **options):
        return json.loads(self.run("replay", self.config, log, "--json", *flags, **options).out)

    def exported_decisions(self):
        """The journal's decisions, after checking that its log replays to the very same bytes."""
        before, after = None, self.run("export", self.config).stdout
        # A running daemon may drop old epochs between two exports, which the first line shows.
        while before is None or before.partition(b"\n")[0] != after.partition(b"\n")[0]:
            decisions = self.run("export", self.config, "--decisions").stdout
            before, after = after, self.run("export", self.config).stdout
        log = self.write("export.jsonl", after)
        assert (
            self.run("replay", self.config, log, "--decisions", "-", "--json").stdout == decisions
        )
        return decisions.splitlines()

    def _log(self):
        return self.path / f"process-{next(self._numbers)}.log"

    def _environment(self, extra):
        return {**os.environ, "PYTHONPATH": MODULE_PATH, **(extra or {})}
