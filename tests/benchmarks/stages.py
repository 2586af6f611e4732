"""Where a replay's time goes in one process. Timing whole batches costs next to nothing."""

import contextlib
import io
import time
from collections import Counter
from unittest import mock

from adapters.cli.inputs import LogSource
from adapters.cli.replay import replay
from adapters.files.output import DecisionWriter
from adapters.replay.recorder import Recorder
from allocator import epoch
from allocator.batch import Batch
from allocator.certificate.running import RunningBounds
from allocator.certificate.tape import Tape
from allocator.engine.engine import Engine
from allocator.engine.recent import RecentIds
from allocator.messages.decoding import Decoder
from tests.benchmarks.harness import fresh_site, report
from tests.support import workload

STAGES = {
    "decoding and validating": [(Decoder, "plain_arrivals")],
    "arrays and fingerprints": [(Batch, "of")],
    "ruling out offers": [(epoch, "foretell")],
    "deciding": [(Engine, "arrive_together")],
    "curvature and the running bounds": [(epoch.Epoch, "_show"), (RunningBounds, "record")],
    "the dual bound's table and solve": [(Tape, "add_batch"), (Recorder, "tighten")],
    "remembering ids": [(RecentIds, "add")],
    "encoding and writing": [(DecisionWriter, "flush")],
}
REST = "reading, and the rest"


def replay_stages():
    seconds, open_stages = Counter(), [REST]

    def timing(stage, function):
        def timed(*arguments):
            open_stages.append(stage)
            started = time.perf_counter()
            result = function(*arguments)
            spent = time.perf_counter() - started
            seconds[open_stages.pop()] += spent
            seconds[open_stages[-1]] -= spent
            return result

        return timed

    with fresh_site() as site, contextlib.ExitStack() as patches:
        site.configure(workload.pool(500_000))
        log = LogSource(workload.write(site.path / "log.jsonl", 500_000))
        for stage, methods in STAGES.items():
            for owner, name in methods:
                timed = timing(stage, getattr(owner, name))
                patches.enter_context(mock.patch.object(owner, name, timed))
        patches.enter_context(mock.patch("adapters.files.log.run_ahead", contextlib.nullcontext))
        patches.enter_context(contextlib.redirect_stdout(io.StringIO()))
        started = time.perf_counter()
        replay(site.config, log, site.path / "out.jsonl", None, None, as_json=False)
        whole = time.perf_counter() - started
    seconds[REST] += whole
    for stage, spent in seconds.most_common():
        report(f"replay's share for {stage}", spent / whole, f"{spent:.2f} s")
