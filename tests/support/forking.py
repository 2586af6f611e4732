"""Starts the daemon as a fork of a process that has already imported it.

It is a process of its own in every way that a test can see, and is up half a second sooner.
"""

import multiprocessing
import os
import subprocess
import sys

import allocator
from adapters.cli.entry import main

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(
    ["adapters.cli.main", "adapters.cli.serve", "adapters.cli.assembly"]
)


class Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, command, log, env, cwd):
        self._command = command
        arguments = command, log, env, cwd, allocator.__file__
        self._process = _context.Process(target=_become, args=arguments)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self._command, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)


def _become(command, log, env, cwd, package):
    output = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(output, 1)
    os.dup2(output, 2)
    assert allocator.__file__ == package, "this is not the package under test"
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = command
    main()
