"""The ids that a pool remembers, so that each arrival and each command takes effect once."""

from array import array
from collections import OrderedDict
from itertools import islice
from typing import Any, Final, final

from allocator.messages.control import Change

# A dictionary that grows needs its old and its new table at once. In parts, that peak is small.
_PARTS: Final = 24
# There is a release for nearly every arrival, and carrying one out again changes nothing.
_MOST_RELEASES: Final = 20_000


@final
class RecentIds:
    """The last arrivals decided, in a ring: each one's `seq`, fingerprint and winners."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._places: list[dict[str | None, int]] = _no_places()
        self._ids: list[str] = []
        self._seqs, self._fingerprints = array("q"), array("I")
        # A winner is known by their place in the order of users. -1 is nobody.
        self._first_winners = array("i")
        self._other_winners: dict[str, list[int]] = {}
        self._oldest = 0

    def __len__(self) -> int:
        return len(self._ids)

    def find(self, id: str) -> int | None:
        """The id's place in the ring."""
        return self._places[_part(id)].get(id)

    def seq_of(self, id: str) -> int | None:
        place = self.find(id)
        return None if place is None else self._seqs[place]

    def fingerprint(self, place: int) -> int:
        return self._fingerprints[place]

    def winners(self, id: str) -> list[int]:
        place = self.find(id)
        if place is None or self._first_winners[place] < 0:
            return []
        return [self._first_winners[place], *self._other_winners.get(id, [])]

    def oldest_seq(self) -> int | None:
        return self._seqs[self._oldest] if self._ids else None

    def add(self, id: str, seq: int, fingerprint: int, winners: list[int]) -> None:
        first, place = winners[0] if winners else -1, len(self._ids)
        if place < self._capacity:
            self._ids.append(id)
            self._seqs.append(seq)
            self._fingerprints.append(fingerprint)
            self._first_winners.append(first)
        else:
            place, self._oldest = self._oldest, (self._oldest + 1) % place
            forgotten = self._ids[place]
            del self._places[_part(forgotten)][forgotten]
            self._other_winners.pop(forgotten, None)
            self._ids[place], self._seqs[place] = id, seq
            self._fingerprints[place], self._first_winners[place] = fingerprint, first
        self._places[_part(id)][id] = place
        if len(winners) > 1:
            self._other_winners[id] = winners[1:]

    def resize(self, capacity: int) -> None:
        if capacity != self._capacity:
            ids, details = self.dump()
            self._capacity = capacity
            self.load(ids, details)

    def dump(self) -> tuple[list[str], list[Any]]:
        """The ids, oldest first, and the rest as plain data."""
        oldest = self._oldest
        ids = self._ids[oldest:]
        ids.extend(islice(self._ids, oldest))
        views = [memoryview(x) for x in (self._seqs, self._fingerprints, self._first_winners)]
        packed = [b"".join([view[oldest:], view[:oldest]]) for view in views]
        for view in views:
            view.release()  # An array cannot grow while a view of it lives.
        return ids, [*packed, dict(self._other_winners)]

    def load(self, ids: list[str], details: list[Any]) -> None:
        """Replace everything by the newest of these that fit."""
        first = max(0, len(ids) - self._capacity)
        self._ids, self._oldest, self._places = ids[first:], 0, _no_places()
        self._seqs = array("q", details[0])[first:]
        self._fingerprints = array("I", details[1])[first:]
        self._first_winners = array("i", details[2])[first:]
        for place, id in enumerate(self._ids):
            self._places[_part(id)][id] = place
        self._other_winners = {id: x for id, x in details[3].items() if self.find(id) is not None}


def _part(id: str) -> int:
    """By the last characters, where ids differ most. An uneven split costs only memory."""
    return (ord(id[-1]) + 10 * ord(id[-2]) + 100 * ord(id[-3])) % _PARTS if len(id) > 2 else 0


def _no_places() -> list[dict[str | None, int]]:
    # With one key that is no string, CPython stores the hashes, and grows without visiting each id.
    return [{None: 0} for _ in range(_PARTS)]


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
