"""The answers to the last commands, so that each takes effect once."""

from collections import OrderedDict
from typing import Final, final

from allocator.messages.control import Change

# There is a release for nearly every arrival, and carrying one out again changes nothing.
_MOST_RELEASES: Final = 20_000


@final
class RecentCommands:
    """The answers to the last control messages, each with its command's fingerprint."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._changes: OrderedDict[str, tuple[int, Change]] = OrderedDict()
        self._releases: OrderedDict[str, tuple[int, Change]] = OrderedDict()

    def find(self, id: str) -> tuple[int, Change] | None:
        return self._changes.get(id) or self._releases.get(id)

    def add(self, fingerprint: int, change: Change) -> None:
        kept = self._releases if change.command == "release" else self._changes
        kept[change.id] = fingerprint, change
        self.resize(self._capacity)

    def resize(self, capacity: int) -> None:
        self._capacity = capacity
        while len(self._changes) > capacity:
            self._changes.popitem(last=False)
        while len(self._releases) > min(capacity, _MOST_RELEASES):
            self._releases.popitem(last=False)

    def dump(self) -> list[tuple[int, Change]]:
        return [*self._changes.values(), *self._releases.values()]
