"""`allocator verify`."""

from pathlib import Path
from typing import Any

from msgspec.structs import replace

from adapters import wording
from adapters.cli.log_source import LogSource
from adapters.config.load import load_config
from adapters.errors import Failure, UsageError
from adapters.files.decisions import read_decisions, read_witnesses
from adapters.files.text import TextFile
from adapters.replay.driver import Replay
from adapters.replay.verifier import Verifier
from allocator.checker import Mismatch
from allocator.figures import counted

_LONGEST_RECORD_BYTES = 1 << 30


def verify(
    config_file: Path, source: LogSource, decisions: Path, witness: Path, overrides: dict[str, Any]
) -> None:
    """Replay a log against its decisions and witnesses. Raises `Failure` where they differ."""
    if [source.path, decisions, witness].count(Path("-")) > 1:
        raise UsageError("only one file can come from standard input")
    config = load_config(config_file)
    # A witness holds every price, and a decision more than its arrival, so neither is a message.
    limits = replace(config.file.limits, message_bytes=_LONGEST_RECORD_BYTES)
    with TextFile(witness, limits) as file:
        witnesses = read_witnesses(file)
    try:
        with (
            TextFile(decisions, limits) as file,
            source.open(config, "Verifying") as router,
        ):
            recorded, is_table = read_decisions(file), file.suffix == ".csv"
            verifier = Verifier(recorded, witnesses, source.pool, source.epoch, is_table)
            only, revisions = source.epoch, verifier.revisions
            Replay(config, router, verifier, overrides, only_epoch=only, revisions=revisions).run()
            certificates = verifier.finish()
    except Mismatch as mismatch:
        raise Failure(f"not verified: {mismatch}") from None
    print(f"Verified: all {verifier.decisions:,} decisions follow the policy and the rules.")
    for each in certificates:
        print(
            f"Pool {each.pool}, epoch {each.epoch}, {counted(each.arrivals, 'arrival')}: the ratio "
            f"{wording.ratio(each.ratio)} follows from the witness. {wording.meaning(each)}"
        )
    if router.rejected:
        print(f"{router.rejected:,} bad record(s) in the log rightly have no decision.")
