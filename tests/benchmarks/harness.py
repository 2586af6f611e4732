import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.site import Site

BASELINES = [sys.executable, str(Path(__file__).with_name("baselines.py"))]
MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@contextlib.contextmanager
def fresh_site():
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        yield Site(Path(folder), cleanup)


def timed(*command):
    """Seconds, and peak memory in MB, of a whole process."""
    # Through a small process, since a child inherits its parent's peak as its own.
    measured = subprocess.run([sys.executable, "-S", "-c", MEASURE, *command], capture_output=True)
    assert measured.returncode == 0, measured.stderr.decode()
    seconds, kilobytes = map(float, measured.stdout.split())
    return seconds, kilobytes / 1024


def in_turns(rounds, *commands):
    """For each round, each command's time. A change in the machine's speed falls on all alike."""
    return [[timed(*command)[0] for command in commands] for _ in range(rounds)]


def report(measure, figure, detail):
    print(f"| {measure} | {figure:.2f} | {detail} |", flush=True)
