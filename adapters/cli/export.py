"""`allocator export`."""

import asyncio
from pathlib import Path
from typing import Literal

from adapters.config.load import Config, load_config
from adapters.files.output import open_output
from adapters.journal import export as exporting
from adapters.journal.stores import open_to_read

What = Literal["log", "decisions", "epochs"]


def export(config_file: Path, state: str | None, pool: str | None, what: What) -> None:
    config = load_config(config_file, {"state.directory": state})
    asyncio.run(_export(config, pool, what))


async def _export(config: Config, only: str | None, what: What) -> None:
    store = await open_to_read(config.state_directory, config.cluster())
    try:
        # A pool that has left the configuration can still be asked for by name.
        if only and only not in await store.pools():
            config.check_pool(only)
        with open_output(Path("-")) as output:
            for pool in [only] if only else config.pools:
                async for lines in exporting.export(await store.journal(pool), pool, what):
                    output.write(lines)
    finally:
        await store.close()
