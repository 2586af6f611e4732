"""The ids that a pool remembers, so that each is decided once."""

from array import array
from collections import deque

import numpy as np

# A table that grows needs its old and its new self at once; in parts, that peak is small.
# CPython rounds a table up to a power of two; with the default limit, this many waste least.
_PARTS = 24


class RecentIds:
    """The last ids decided, with consecutive `seq`, and their contents' fingerprints."""

    def __init__(self, capacity: int, last_seq: int) -> None:
        self.capacity = capacity
        self._last_seq = last_seq
        self._ids: deque[str] = deque()
        self._fingerprints = array("I")
        # With one key that is no string, CPython stores the hashes and need not visit each id.
        self._seqs: list[dict[str | None, int]] = [{None: 0} for _ in range(_PARTS)]

    def find(self, id: str) -> int | None:
        return self._seqs[hash(id) % _PARTS].get(id)

    def fingerprint(self, seq: int) -> int:
        return self._fingerprints[seq - self._last_seq - 1]

    def add(self, ids: list[str], fingerprints: list[int]) -> bool:
        """False, with none added, if one is remembered already or stands twice."""
        seqs, kept, seq = self._seqs, self._ids, self._last_seq
        for id in ids:
            seq += 1
            if seqs[hash(id) % _PARTS].setdefault(id, seq) != seq:
                for added in ids[: seq - self._last_seq - 1]:
                    del seqs[hash(added) % _PARTS][added]
                return False
        self._last_seq = seq
        kept.extend(ids)
        self._fingerprints.fromlist(fingerprints)
        while len(kept) > self.capacity:
            oldest = kept.popleft()
            del seqs[hash(oldest) % _PARTS][oldest]
        if len(self._fingerprints) > 2 * len(kept):
            del self._fingerprints[: -len(kept)]
        return True

    def dump(self) -> tuple[list[str], bytes]:
        forgotten = len(self._fingerprints) - len(self._ids)
        return list(self._ids), self._fingerprints[forgotten:].tobytes()

    def load(self, ids: list[str], fingerprints: bytes) -> None:
        """Fill an empty window whose `last_seq` is that of the last id."""
        self._ids.extend(ids)
        self._fingerprints.frombytes(fingerprints)
        parts = np.fromiter(map(hash, ids), np.int64, len(ids)) % _PARTS
        for part, seqs in enumerate(self._seqs):
            # One part at a time, which stays in the processor's cache.
            places = np.flatnonzero(parts == part)
            numbers = (places + (self._last_seq - len(ids) + 1)).tolist()
            seqs.update(zip(map(ids.__getitem__, places.tolist()), numbers, strict=True))
