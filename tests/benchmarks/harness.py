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
    measured = subprocess.run(
        [sys.executable, "-S", "-c", MEASURE, *command], stdout=subprocess.PIPE, check=True
    )
    seconds, kilobytes = map(float, measured.stdout.split())
    return seconds, kilobytes / 1024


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
