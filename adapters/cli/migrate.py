"""`allocator migrate`."""

import asyncio
from pathlib import Path

from adapters.cluster import migration
from adapters.config.load import Config, load_config
from adapters.errors import UsageError
from adapters.journal.sqlite import MIGRATED_NAME
from adapters.journal.stores import require_journal


def migrate(config_file: Path, state: str | None) -> None:
    """Move the state directory's journal into the configured cluster, and print each pool moved."""
    config = load_config(config_file, {"state.directory": state})
    if not config.file.cluster.servers:
        raise UsageError(f"{config.path} has no [cluster] to move the journal into")
    require_journal(config.state_directory)
    asyncio.run(_migrate(config))
    print(f"The old journal is now {config.state_directory / MIGRATED_NAME}. Start the workers.")


async def _migrate(config: Config) -> None:
    async for pool, seq in migration.migrate(config.state_directory, config.cluster()):
        print(f"Moved pool {pool}, up to decision {seq:,}.")
