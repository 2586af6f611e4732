"""Which pool a record in a log is for, and what to do with a bad one."""

import logging
from collections.abc import Iterator

from adapters.config.load import Config
from adapters.files.log import LogReader
from allocator.errors import Rejected, quote, suggest
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Control, Start

log = logging.getLogger(__name__)


class Router:
    """Yields the valid records with their pools, and reports and counts the others."""

    def __init__(
        self, config: Config, reader: LogReader, only: str | None, reconfigure: bool = False
    ) -> None:
        config.check_pool(only)
        self.pools = [only] if only else list(config.pools)
        self.rejected = 0
        self.skipped = 0
        self.reader, self._only, self.reconfigures = reader, only, reconfigure
        self._routes: dict[str | None, str] = {pool: pool for pool in self.pools}
        if len(self.pools) == 1:
            self._routes[None] = self.pools[0]

    def __iter__(self) -> Iterator[tuple[str, Arrival | Control]]:
        for record in self.reader:
            if isinstance(record, Rejected):
                self.reject(record)
            elif (
                self.reconfigures
                and not isinstance(record, Arrival | Start)
                and record.source == "config"
            ):
                continue
            elif pool := self._routes.get(record.pool):
                yield pool, record
            elif self.reconfigures and isinstance(record, Start):
                continue
            elif self._only:
                self.skipped += 1
            else:
                self.reject(self._misrouted(record))
        if self.skipped:
            log.warning("left out %d record(s) for pools other than %r", self.skipped, self._only)

    def reject(self, error: Rejected) -> None:
        """Count a bad record, and warn of it with its place in the file."""
        self.rejected += 1
        about = "" if error.id is None else f" (id {quote(error.id)})"
        log.warning("%s: %s: %s%s", self.reader.place(), error.reason, error.message, about)

    def _misrouted(self, record: Arrival | Control) -> Rejected:
        if record.pool is None:
            message = f"no `pool`, and there are several; choose with --pool {self.pools[0]}"
        else:
            message = f"no pool {quote(record.pool)}{suggest(record.pool, self.pools)}"
        return Rejected("unknown_pool", message, record.id)
