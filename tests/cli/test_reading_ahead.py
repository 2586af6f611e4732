"""A long log is read by a second process, and nothing shows that but the speed."""

import contextlib
import functools
import gzip
import json
import os
import signal
import subprocess
import sys

import pytest

from allocator.messages.limits import MOST_NESTING
from tests.support import workload
from tests.support.processes import ALLOCATOR, descendants, is_running, wait_for

COUNT = 16_000

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores"
)


def on_one_core():
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


def test_two_cores_give_the_bytes_of_one_and_they_verify(site):
    site.configure(workload.pool(COUNT // 2))
    lines = list(workload.lines(COUNT))
    lines[3000] = lines[20]
    lines[6000] = b'{"id":"r30","offers":{"user-1":1}}'
    lines[9000] = b'{"id":"x","offers":{"nobody":1}}'
    lines[-1] = lines[-1][:40]
    log = site.write("log.jsonl", b"\r\n".join(lines))
    outputs = ["--decisions", "out.jsonl", "--witness", "witness.json"]
    runs = []
    for options in {"preexec_fn": on_one_core}, {}:
        result = site.run("replay", site.config, log, "--json", *outputs, status=1, **options)
        runs.append(
            [result.out, result.err, *((site.path / n).read_bytes() for n in outputs[1::2])]
        )
    assert runs[0] == runs[1]
    assert json.loads(result.out)["pools"]["ads"]["arrivals"] == COUNT - 4
    for words in "6001: conflict", "9001: unknown_user", f"{COUNT}: malformed: the file is cut off":
        assert f"log.jsonl, line {words}" in result.err
    site.run("verify", site.config, log, *outputs)  # It takes every arrival by itself.


def test_what_precedes_a_fault_in_the_file_counts(site):
    site.configure(workload.pool(COUNT))
    zipped = gzip.compress(b"".join(line + b"\n" for line in workload.lines(3000)))
    result = site.run("replay", site.config, "-", "--json", input=zipped[:-8], status=1)
    assert "the compressed file is cut off" in result.err
    assert json.loads(result.out)["pools"]["ads"]["arrivals"] == 3000


def test_it_works_under_a_parent_that_ignores_its_children(site):
    site.configure(workload.pool(COUNT))
    ignore = functools.partial(signal.signal, signal.SIGCHLD, signal.SIG_IGN)
    report = site.replay("-", input=b"\n".join(workload.lines(100)), preexec_fn=ignore)
    assert report["pools"]["ads"]["arrivals"] == 100


def test_the_deepest_meta_allowed_comes_through(site):
    site.configure(f"{workload.pool(COUNT)}[limits]\nnesting = {MOST_NESTING}\n")
    meta = b"[" * (MOST_NESTING - 1) + b"]" * (MOST_NESTING - 1)
    log = b'{"id":"r","offers":{"user-1":1},"meta":%s}\n' % meta
    assert meta in site.run("replay", site.config, "-", "--decisions", "-", input=log).stdout


@pytest.fixture
def replaying(site):
    """A replay that waits for more input, and the id of its second process."""
    site.configure(workload.pool(COUNT))
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([ALLOCATOR, "replay", site.config, "-"], bufsize=0, **pipes) as replay:
        replay.stdin.write(b"".join(line + b"\n" for line in workload.lines(100)))
        (reader,) = wait_for(lambda: descendants(replay.pid))
        yield replay, reader


def test_a_readers_death_is_not_taken_for_the_logs_end(replaying):
    replay, reader = replaying
    os.kill(reader, signal.SIGKILL)
    out, err = replay.communicate(timeout=60)
    assert (replay.returncode, out) == (1, b"")
    assert b"reading ahead has died" in err


def test_the_reader_does_not_read_on_after_a_killed_replay(replaying):
    replay, reader = replaying
    replay.kill()
    replay.wait()
    with contextlib.suppress(BrokenPipeError):
        replay.stdin.write(b"{}\n")
    assert wait_for(lambda: not is_running(reader))
