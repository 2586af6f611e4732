"""The ids of the last arrivals, so that each is decided once."""

from array import array
from itertools import islice
from typing import Any, Final, final

# A dictionary that grows needs its old and its new table at once. In parts, that peak is small.
_PARTS: Final = 24
_NOBODY: Final = 0xFFFF_FFFF


@final
class RecentIds:
    """The last arrivals decided, in a ring: each one's `seq`, fingerprint and winners.

    Ids are numbered as they are added. A number gives both the place in the ring and the `seq`.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._numbers: list[dict[str | None, int]] = _no_numbers()
        self._added = 0
        self._ids: list[str] = []
        # By how much `seq` leads the number, and from which number on. It changes when `seq` leaps.
        self._leads: list[tuple[int, int]] = []
        # Unsigned, as CPython stores into such an array several times faster.
        self._fingerprints = array("I")
        # A winner is known by their place in the order of users.
        self._first_winners = array("I")
        self._other_winners: dict[str, list[int]] = {}

    def __len__(self) -> int:
        return len(self._ids)

    def find(self, id: str) -> int | None:
        """The id's number, or None if it is not remembered."""
        return self._numbers[_part(id)].get(id)

    def seq_of(self, id: str) -> int | None:
        """The `seq` of the id's decision, or None if it is not remembered."""
        number = self.find(id)
        return None if number is None else self._seq(number)

    def fingerprint(self, number: int) -> int:
        """The fingerprint of the arrival that `find` gave this number for."""
        return self._fingerprints[number % self._capacity]

    def winners(self, id: str) -> list[int]:
        """The arrival's winners, each by their place in the order of users."""
        number = self.find(id)
        first = _NOBODY if number is None else self._first_winners[number % self._capacity]
        return [] if first == _NOBODY else [first, *self._other_winners.get(id, [])]

    def oldest_seq(self) -> int | None:
        """The `seq` of the oldest decision that a repeat could still ask for."""
        return self._seq(self._added - len(self._ids)) if self._ids else None

    def add(self, id: str, seq: int, fingerprint: int, winners: list[int]) -> None:
        """Remember a decided arrival, and forget the oldest if the ring is full."""
        first, number = winners[0] if winners else _NOBODY, self._added
        if number < self._capacity:
            self._ids.append(id)
            self._fingerprints.append(fingerprint)
            self._first_winners.append(first)
        else:
            place = number % self._capacity
            forgotten, self._ids[place] = self._ids[place], id
            del self._numbers[_part(forgotten)][forgotten]
            self._other_winners.pop(forgotten, None)
            self._fingerprints[place], self._first_winners[place] = fingerprint, first
        self._numbers[_part(id)][id] = number
        self._added += 1
        if not self._leads or seq - number != self._leads[-1][0]:
            self._leads.append((seq - number, number))
        if len(winners) > 1:
            self._other_winners[id] = winners[1:]

    def resize(self, capacity: int) -> None:
        """Change how many ids are remembered, and keep the newest."""
        if capacity != self._capacity:
            ids, details = self.dump()
            self._capacity = capacity
            self.load(ids, details)

    def dump(self) -> tuple[list[str], list[Any]]:
        """The ids, oldest first, and the rest as plain data."""
        forgotten = self._added - len(self._ids)
        oldest = forgotten % self._capacity
        ids = self._ids[oldest:]
        ids.extend(islice(self._ids, oldest))
        views = [memoryview(each) for each in (self._fingerprints, self._first_winners)]
        packed = [b"".join([view[oldest:], view[:oldest]]) for view in views]
        for view in views:
            view.release()  # An array cannot grow while a view of it lives.
        return ids, [_renumbered(self._leads, forgotten), *packed, dict(self._other_winners)]

    def load(self, ids: list[str], details: list[Any]) -> None:
        """Replace everything by the newest of these that fit."""
        first = max(0, len(ids) - self._capacity)
        self._ids, self._added, self._numbers = ids[first:], len(ids) - first, _no_numbers()
        self._leads = _renumbered([(each[0], each[1]) for each in details[0]], first)
        self._fingerprints = array("I", details[1])[first:]
        self._first_winners = array("I", details[2])[first:]
        for number, id in enumerate(self._ids):
            self._numbers[_part(id)][id] = number
        self._other_winners = {id: x for id, x in details[3].items() if self.find(id) is not None}

    def _seq(self, number: int) -> int:
        return number + [lead for lead, start in self._leads if start <= number][-1]


def _renumbered(leads: list[tuple[int, int]], forgotten: int) -> list[tuple[int, int]]:
    """For the ids that remain, when they are numbered from 0 again."""
    by_start = {max(0, start - forgotten): lead + forgotten for lead, start in leads}
    return [(lead, start) for start, lead in by_start.items()]


def _part(id: str) -> int:
    """By the last characters, where ids differ most. An uneven split costs only memory."""
    return (ord(id[-1]) + 10 * ord(id[-2]) + 100 * ord(id[-3])) % _PARTS if len(id) > 2 else 0


def _no_numbers() -> list[dict[str | None, int]]:
    # With one key that is no string, CPython stores the hashes, and grows without visiting each id.
    return [{None: 0} for _ in range(_PARTS)]
