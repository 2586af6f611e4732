"""`allocator backup` and `allocator restore`."""

import asyncio
from pathlib import Path

from adapters.config.load import load_config


def backup(config_file: Path, state: str | None, file: Path) -> None:
    """Write a backup, and print how far each pool goes in it."""
    from adapters.backups import back_up

    config = load_config(config_file, {"state.directory": state})
    last_seqs = asyncio.run(back_up(config.state_directory, config.cluster(), file))
    for pool, seq in last_seqs.items():
        print(f"Pool {pool}: up to decision {seq:,}.")
    print(f"Wrote and checked {file}, {file.stat().st_size / 1e6:,.1f} MB.")


def restore(config_file: Path, state: str | None, file: Path) -> None:
    """Restore a backup, and print what came back and where the replaced journal is kept."""
    from adapters.backups import restore

    config = load_config(config_file, {"state.directory": state})
    restored = asyncio.run(restore(config, file))
    for pool, seq in restored.last_seqs.items():
        print(f"Pool {pool}: restored up to decision {seq:,}.")
    print(f"New decisions start after seq {restored.skipped_to}, so that none reuses a lost one's.")
    if restored.replaced:
        print(f"What was replaced is kept in {restored.replaced}.")
