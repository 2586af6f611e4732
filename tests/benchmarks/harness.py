import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support.site import Site

BASELINES = [sys.executable, str(Path(__file__).with_name("baselines.py"))]


@contextlib.contextmanager
def fresh_site():
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        yield Site(Path(folder), cleanup)


def timed(*command):
    """Seconds, and peak memory in MB, of a whole process."""
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    assert status == 0, command
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def best_of(runs, *commands):
    """Each command's least time, with the runs interleaved."""
    times = [[timed(*command)[0] for command in commands] for _ in range(runs)]
    return [min(each) for each in zip(*times, strict=True)]


def report(measure, figure, detail, at_least=None, at_most=None):
    target = f"≥ {at_least}" if at_least else f"≤ {at_most}" if at_most else ""
    missed = figure < at_least if at_least else at_most and figure > at_most
    print(
        f"| {measure} | {figure:.2f} | {target}{', **missed**' if missed else ''} | {detail} |",
        flush=True,
    )
