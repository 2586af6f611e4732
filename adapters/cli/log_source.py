"""Opening the log that a command was given."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from adapters import factories
from adapters.cli.progress import progress
from adapters.config.load import Config
from adapters.config.pools import check_encoding
from adapters.config.roster import roster_headings
from adapters.errors import UsageError
from adapters.files.layout import Layout
from adapters.files.log import LogReader
from adapters.files.log_layout import Known
from adapters.files.text import TextFile
from adapters.replay.routing import Router
from allocator.messages.definition import is_timed
from allocator.messages.limits import Limits


@dataclass(frozen=True)
class LogSource:
    """The log that a command was given, with the flags that say how to read it."""

    path: Path
    pool: str | None = None
    layout: Layout = field(default_factory=Layout)
    reconfigure: bool = False
    allowed_factories: Sequence[str] = ()
    epoch: int | None = None
    id_prefix: str = ""
    # `send` itself leaves out a recorded configuration, which so need not be valid.
    is_sent: bool = False

    @contextlib.contextmanager
    def open(self, config: Config, activity: str) -> Iterator[Router]:
        """Open the log as records with their pools, under a progress bar named `activity`."""
        config.check_pool(self.pool)
        if self.allowed_factories:
            factories.search_beside(config.path.parent.resolve())
        with open_text(self.path, config.file.limits, self.layout.encoding) as file:
            reader = LogReader(
                file,
                _known(config, self.pool, self.path),
                factories.only([*config.factories, *self.allowed_factories]),
                self.layout,
                self.reconfigure or self.is_sent,
                self.id_prefix,
            )
            with progress(activity, lambda: (file.progress.bytes_read, file.size_bytes)):
                yield Router(config, reader, self.pool, self.reconfigure)


def _known(config: Config, only: str | None, path: Path) -> Known:
    pools = config.pools.values()

    def takes_topics(user: str) -> bool:
        valuations = (pool.users.get(user, pool.options.default) for pool in pools)
        return any(each is not None and dict in each.offer_types for each in valuations)

    chosen = [pool for name, pool in config.pools.items() if only in (None, name)]
    in_catalog = {name for pool in chosen for costs in pool.costs.values() for name in costs}
    return Known(
        dict.fromkeys(user for pool in pools for user in pool.users),
        {kind for pool in pools for kind in pool.catalog},
        any(pool.options.default is not None for pool in pools),
        takes_topics,
        any(map(is_timed, chosen)),
        {
            name: name in in_catalog
            for x in chosen
            for name, quota in x.quotas.items()
            if quota.charge == "cost"
        },
        [
            title
            for pool in config.file.pools.values()
            if pool.roster and (config.path.parent / pool.roster.file).resolve() == path.resolve()
            for title in roster_headings(pool)
        ],
    )


def open_text(path: Path, limits: Limits, encoding: str | None) -> TextFile:
    """Open an input file, after checking the name given to `--encoding`."""
    try:
        check_encoding(encoding)
    except ValueError as error:
        raise UsageError(f"--encoding: {error}") from None
    return TextFile(path, limits, encoding)
