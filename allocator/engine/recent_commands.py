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
        """The fingerprint of the command with this id and its answer, if they are remembered."""
        return self._changes.get(id) or self._releases.get(id)

    def add(self, fingerprint: int, change: Change) -> None:
        """Remember an answer. Releases are kept apart, so that they crowd out no other command."""
        if change.command == "release":
            kept, most = self._releases, min(self._capacity, _MOST_RELEASES)
        else:
            kept, most = self._changes, self._capacity
        kept[change.id] = fingerprint, change
        if len(kept) > most:
            kept.popitem(last=False)

    def resize(self, capacity: int) -> None:
        """Change how many answers are remembered, and keep the newest."""
        self._capacity = capacity
        while len(self._changes) > capacity:
            self._changes.popitem(last=False)
        while len(self._releases) > min(capacity, _MOST_RELEASES):
            self._releases.popitem(last=False)

    def dump(self) -> list[tuple[int, Change]]:
        """Everything remembered, in an order that `add` rebuilds it from."""
        return [*self._changes.values(), *self._releases.values()]
