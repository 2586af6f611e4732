"""Those who wait for a pool's next decision. A commit wakes only the ones that it concerns."""

import asyncio
import contextlib
from collections.abc import Iterator
from typing import TypeAlias

from allocator.messages.arrivals import Decision, winners_of

# An arrival's id, a winner, or neither for any decision.
_Key: TypeAlias = tuple[str | None, str | None]


class Watchers:
    """Tells each watcher the `seq` of the first committed decision that it waits for."""

    def __init__(self) -> None:
        # Of the last decision that the watchers were told of.
        self.last_seq = 0
        self._waiting: dict[_Key, set[asyncio.Future[int]]] = {}

    @contextlib.contextmanager
    def watching(
        self, id: str | None = None, user: str | None = None
    ) -> Iterator[asyncio.Future[int]]:
        """Watch for the decision of this id, or for one that this user wins, or else for any."""
        decided: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._waiting.setdefault((id, user), set()).add(decided)
        try:
            yield decided
        finally:
            if not decided.done():
                self._waiting[id, user].remove(decided)
                if not self._waiting[id, user]:
                    del self._waiting[id, user]

    def tell(self, decisions: list[Decision]) -> None:
        """Wake whoever waits for one of these decisions, which have just been committed."""
        for decision in decisions:
            if not self._waiting:
                break
            winners = [(None, each.user) for each in winners_of(decision)]
            for key in [(None, None), (decision.id, None), *winners]:
                for decided in self._waiting.pop(key, ()):
                    decided.set_result(decision.seq)
        if decisions:
            self.last_seq = decisions[-1].seq
