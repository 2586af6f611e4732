"""`allocator replay`."""

import contextlib
from pathlib import Path

import msgspec

from adapters.cli.inputs import LogSource, policies, progress
from adapters.config.load import load_config
from adapters.files.output import (
    open_output,
    print_json,
    refuse_overwriting,
    summary_stream,
    writing_decisions,
)
from adapters.replay.driver import Replay
from adapters.replay.recorder import Recorder


def replay(
    config_file: Path,
    source: LogSource,
    decisions: Path | None,
    witness: Path | None,
    policy: str | None,
    as_json: bool,
) -> int:
    config = load_config(config_file)
    refuse_overwriting([decisions, witness], [source.path, *config.inputs()])
    with contextlib.ExitStack() as outputs:
        with source.open(config, "Replaying", in_batches=True) as router:
            witness_file = outputs.enter_context(open_output(witness)) if witness else None
            recorder = Recorder(outputs.enter_context(writing_decisions(decisions)))
            run = Replay(config, router, recorder, policies(config, policy), source.reconfigure)
            epochs = run.run()
        with progress("Solving", lambda: (0, None)):
            for epoch in epochs.values():
                recorder.tighten(epoch)
        if witness_file:
            witness_file.write(
                msgspec.json.Encoder().encode_lines(e.witness() for e in epochs.values())
            )
    out = summary_stream(decisions, witness)
    if as_json:
        certificates = {pool: epoch.certificate() for pool, epoch in epochs.items()}
        result = {"pools": certificates, "rejected": router.rejected, "duplicates": run.duplicates}
        print_json(out, result)
    else:
        from adapters.cli.summary import print_replay

        print_replay(
            out, [(e, recorder.tape(e)) for e in epochs.values()], router.rejected, run.duplicates
        )
    return 1 if router.rejected else 0
