"""Which pool a record in a log is for, and what to do with a bad one."""

import logging
from collections.abc import Iterator

from adapters.config.load import Config
from adapters.files.log import LogReader
from allocator.errors import Rejected, quote, suggest
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Control, Start
from allocator.valuations.base import Offers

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
        self._config = config
        reader.keeps_zeros = bool(reader.layout.otherwise)
        # Once `note_zeros` is called: by pool and id, the users whose offer was 0.
        self.zeros: dict[tuple[str, str], list[str]] | None = None
        # By pool, the offers that `--otherwise` puts under an arrival's own.
        self._otherwise: dict[str, Offers] = {}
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
                if self.reader.keeps_zeros and isinstance(record, Arrival):
                    self._complete(pool, record)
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

    def note_zeros(self) -> None:
        """From now on, note the offers of 0, which a pool cannot tell from those left out."""
        self.zeros, self.reader.keeps_zeros = {}, True

    def _complete(self, pool: str, arrival: Arrival) -> None:
        """Give an arrival the offers of `--otherwise`, and take out those of 0 as a pool would."""
        own, amount = arrival.offers or {}, self.reader.layout.otherwise
        if self.zeros is not None and (zeros := [user for user, x in own.items() if not x]):
            self.zeros[pool, arrival.id] = zeros
        if amount and pool not in self._otherwise:
            definition = self._config.pools[pool]
            others = self.reader.users_in(pool) if definition.options.default else []
            self._otherwise[pool] = dict.fromkeys([*definition.users, *others], amount)
        if arrival.kind is None:
            offers = self._otherwise.get(pool, {}) | own
            arrival.offers = {user: offer for user, offer in offers.items() if offer}

    def _misrouted(self, record: Arrival | Control) -> Rejected:
        if record.pool is None:
            message = f"no `pool`, and there are several; choose with --pool {self.pools[0]}"
        else:
            message = f"no pool {quote(record.pool)}{suggest(record.pool, self.pools)}"
        return Rejected("unknown_pool", message, record.id)
