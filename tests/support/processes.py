"""Child processes on free loopback ports."""

import itertools
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ALLOCATOR = str(Path(sys.executable).with_name("allocator"))

# Below the range that the kernel hands out, and in a stretch of its own for each test process.
_worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw9")[2:]) % 10
_ports = itertools.islice(
    itertools.cycle(range(11_000 + 2000 * _worker, 13_000 + 2000 * _worker)),
    random.randrange(2000),
    None,
)


def free_port():
    for port in _ports:
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return port
    raise AssertionError("unreachable")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def need(program):
    path = shutil.which(program) or shutil.which(
        program, path=f"/usr/sbin:{Path(ALLOCATOR).parent}"
    )
    return path or pytest.skip(f"{program} is not installed")


def wait_for(condition, what="the condition", seconds=45):
    """The limit only turns a hang into a failure; no test depends on being quick."""
    deadline, pause = time.monotonic() + seconds, 0.02
    while not (result := condition()):
        assert time.monotonic() < deadline, (
            f"gave up waiting for {what() if callable(what) else what}"
        )
        time.sleep(pause)
        pause = min(1.1 * pause, 0.25)  # Asking takes the processor from what is awaited.
    return result


def descendants(pid):
    """Each running descendant's id and command line."""
    listing = subprocess.run(
        ["ps", "-A", "-ww", "-o", "pid=,ppid=,args="], capture_output=True, text=True
    )
    rows = [line.split(None, 2) for line in listing.stdout.splitlines()]
    found, parents = {}, {pid}
    while new := {int(p): args for p, parent, args in rows if int(parent) in parents}:
        found |= new
        parents = set(new)
    return found


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return state.stdout.strip()[:1] not in ("", "Z")


class Process:
    def __init__(self, command, log, **options):
        self._command, self._log, self._options = list(map(str, command)), log, options
        self._log.write_text("")
        self.start()

    def start(self):
        with self._log.open("ab") as output:
            self.popen = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                **self._options,
            )

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def wait_for_output(self, text):
        wait_for(lambda: text in self.output, lambda: f"{text!r} in:\n{self.output}")

    def send(self, number):
        self.popen.send_signal(number)

    def wait(self):
        return self.popen.wait(60)

    def stop(self, number=signal.SIGTERM):
        self.send(number)
        return self.wait()

    def kill(self):
        return self.stop(signal.SIGKILL)

    def kill_group(self):
        if self.popen.poll() is None:
            os.killpg(self.popen.pid, signal.SIGKILL)
        self.wait()

    def peak_memory_mb(self, pid=None):
        status = Path(f"/proc/{pid or self.popen.pid}/status")
        if not status.exists():
            pytest.skip("measuring memory needs /proc")
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024

    def children_peak_memory_mb(self):
        return sum(map(self.peak_memory_mb, descendants(self.popen.pid)))


class Server(Process):
    def __init__(self, command, log, port):
        self.port = port
        super().__init__(command, log)

    def start(self):
        super().start()
        wait_for(lambda: is_listening(self.port) or self.popen.poll() is not None, "a server")
        assert self.popen.poll() is None, self.output


def solver_of(daemon):
    def find():
        children = descendants(daemon.popen.pid).items()
        return [pid for pid, command in children if "adapters.solver" in command]

    return wait_for(find, "the solver")[0]
