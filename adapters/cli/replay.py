"""`allocator replay`."""

import contextlib
import sys
from pathlib import Path
from typing import Any

import msgspec

from adapters.cli.log_source import LogSource
from adapters.cli.outputs import writing
from adapters.cli.progress import progress
from adapters.config.load import load_config
from adapters.files.output import open_output, print_json, refuse_overwriting, summary_stream
from adapters.replay.driver import Replay
from allocator.engine.certifying import witness_of
from allocator.engine.solving import tighten
from allocator.engine.views import shortfalls_of


def replay(
    config_file: Path,
    source: LogSource,
    decisions: Path | None,
    users: Path | None,
    witness: Path | None,
    overrides: dict[str, Any],
    as_json: bool,
) -> int:
    """Replay a log, solve for its prices, and print the result. Returns the exit status."""
    config = load_config(config_file)
    refuse_overwriting([decisions, users, witness], [source.path, *config.inputs()])
    out = summary_stream(decisions, users, witness)
    is_quiet = as_json and out is sys.stderr
    with contextlib.ExitStack() as outputs:
        with source.open(config, "Replaying") as router:
            witness_file = outputs.enter_context(open_output(witness)) if witness else None
            listener = outputs.enter_context(writing(config, router, overrides, decisions, users))
            run = Replay(config, router, listener, overrides, True, source.epoch, is_quiet)
            epochs = list(run.run().values())
        with progress("Solving", lambda: (0, None)):
            certificates = {epoch.pool: tighten(epoch) for epoch in epochs}
        if witness_file:
            witness_file.write(msgspec.json.Encoder().encode_lines(map(witness_of, epochs)))
    waits = {pool: found for pool in certificates if (found := run.pools[pool].waits.summary())}
    if as_json:
        result = {"pools": certificates, "rejected": router.rejected, "duplicates": run.duplicates}
        lacking = {epoch.pool: short for epoch in epochs if (short := shortfalls_of(epoch))}
        optional = {"waits": waits, "shortfalls": lacking}
        print_json(out, result | {key: value for key, value in optional.items() if value})
    else:
        from adapters.cli.summary import print_replay

        print_replay(out, epochs, waits, router.rejected, run.duplicates)
    return 1 if router.rejected else 0
