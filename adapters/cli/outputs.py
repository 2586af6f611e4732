"""Opening the files to which a command writes decisions and users."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from adapters.config.load import Config
from adapters.files.decisions import Expected, writing_decisions
from adapters.files.users import writing_users
from adapters.replay.listeners import WritingListener
from adapters.replay.routing import Router
from allocator.messages.definition import has_rules, is_timed

log = logging.getLogger(__name__)

# Tables that can be read, so that a user may well expect them to be written too.
_NEVER_WRITTEN = (".xlsx", ".xls", ".ods", ".tsv", ".parquet", ".npy")


@contextlib.contextmanager
def writing(
    config: Config,
    router: Router,
    overrides: dict[str, Any],
    decisions: Path | None,
    users: Path | None,
) -> Iterator[WritingListener]:
    """A listener that writes to those of the two files that are named."""
    for path in decisions, users:
        if path and path.suffix.lower() in _NEVER_WRITTEN:
            log.warning("%s is not written as %s; for a table, name it .csv", path, path.suffix)
    declared = {pool: definition.users for pool, definition in config.pools.items()}
    has_times = overrides.get("learn") or any(is_timed(config.pools[x]) for x in router.pools)
    expected = Expected(_has_rules(config, overrides), has_times, router.reader.is_export)
    with (
        writing_decisions(decisions, expected) as of_decisions,
        writing_users(users, declared) if users else contextlib.nullcontext() as of_users,
    ):
        yield WritingListener(of_decisions, of_users)


def _has_rules(config: Config, overrides: dict[str, Any]) -> bool:
    """Whether a decision may have several winners, or a reason for having none."""
    for pool in config.pools.values():
        options = replace(pool.options, **overrides)
        if options.winners is not None or has_rules(replace(pool, options=options)):
            return True
    return False
