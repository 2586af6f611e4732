"""`allocator backup` and `allocator restore`."""

import asyncio
import logging
from pathlib import Path

from adapters.config.load import load_config

log = logging.getLogger(__name__)


def backup(config_file: Path, state: str | None, file: Path) -> None:
    """Write a backup, and print how far each pool goes in it."""
    from adapters.backups.taking import back_up

    config = load_config(config_file, {"state.directory": state})
    last_seqs = asyncio.run(back_up(config, file))
    for pool, seq in last_seqs.items():
        print(f"Pool {pool}: up to decision {seq:,}.")
    for pool in sorted(config.pools.keys() - last_seqs.keys()):
        log.warning("pool %r has never run in %s, so it has no journal", pool, config.journal_place)
    print(f"Wrote and checked {file}, {file.stat().st_size / 1e6:,.1f} MB.")


def restore(config_file: Path, state: str | None, file: Path) -> None:
    """Restore a backup, and print what came back and where the replaced journal is kept."""
    from adapters.backups.restoring import restore

    config = load_config(config_file, {"state.directory": state})
    restored = asyncio.run(restore(config, file))
    print(f"Restored {file} into {config.journal_place}.")
    for pool, seq in restored.last_seqs.items():
        print(f"Pool {pool}: restored up to decision {seq:,}.")
    print(f"New decisions start after seq {restored.skipped_to}, so that none reuses a lost one's.")
    for pool in restored.emptied:
        log.warning("pool %r is not in the backup, so it starts afresh", pool)
    if restored.replaced:
        print(f"What was replaced is kept in {restored.replaced}.")
    else:
        setting = "--state; the systemd unit uses /var/lib/allocator"
        log.warning(
            "%s held no journal. If the daemon keeps its own elsewhere, restore again with %s",
            config.journal_place,
            "the right cluster.name" if config.file.cluster.servers else setting,
        )
