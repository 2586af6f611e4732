"""Sorted runs of offers for GREEDY-M, so that one gain stands for many arrivals.

Where an offer is one number, its gain rises with it. Two such offers whose gains are equal (both
over what is left of a budget, or both worthless) stay equal for good, and are merged.
"""

import heapq
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from allocator.valuations.base import Offer, Offers, Valuation


def is_ordered(valuation: Valuation) -> bool:
    return valuation.offer_types == (float,)


def identity(offer: Offer) -> Hashable:
    return tuple(sorted(offer.items())) if isinstance(offer, dict) else offer


class Open:
    """The arrivals not yet taken. Of those that are alike, the earliest stands for all."""

    def __init__(self, arrivals: list[Offers]) -> None:
        alike: dict[Hashable, list[int]] = {}
        # For each arrival, those like it that are open, the earliest last.
        self._alike = [
            alike.setdefault(frozenset((user, identity(x)) for user, x in offers.items()), [])
            for offers in arrivals
        ]
        for arrival in reversed(range(len(arrivals))):
            self._alike[arrival].append(arrival)
        self.firsts = [each[-1] for each in alike.values()]

    def like(self, arrival: int) -> int | None:
        """The earliest open arrival that is like this one."""
        return alike[-1] if (alike := self._alike[arrival]) else None

    def take(self, arrival: int) -> None:
        self._alike[arrival].pop()

    def remaining(self) -> list[int]:
        return sorted(arrival for first in self.firsts for arrival in self._alike[first])


class Lane:
    """One user's offers from the best down, or one offer that has no such order."""

    __slots__ = ("_handed_out", "gain_of", "groups", "rivals", "user")

    def __init__(
        self, user: str, gain_of: Callable[[Any], float], groups: list[tuple[Offer, list[int]]]
    ) -> None:
        """`groups` pairs offers with the arrivals that make them, the best offer last."""
        self.user, self.gain_of, self.groups = user, gain_of, groups
        # Kept from level to level: under `log` each win starts one, with the same arrivals tied.
        self.rivals: dict[Hashable, Rivals] = {}
        self._handed_out = False

    def best_gain(self, open: Open) -> float | None:
        while self.groups:
            offer, arrivals = self.groups[-1]
            while arrivals and open.like(arrivals[-1]) is None:
                arrivals.pop()
            if arrivals:
                return self.gain_of(offer)
            self.groups.pop()
            self.rivals.clear()
            self._handed_out = False
        return None

    def newly_tied(self, gain: float, open: Open) -> list[int]:
        """The open arrivals that give the best gain, less those returned before."""
        offer, arrivals = self.groups.pop()
        known = len(arrivals) if self._handed_out else 0
        while self.groups and self.gain_of(self.groups[-1][0]) == gain:
            arrivals += self.groups.pop()[1]
        self.groups.append((offer, arrivals))
        self._handed_out = True
        return [arrival for arrival in arrivals[known:] if open.like(arrival) is not None]


class Rivals:
    """A lane's tied arrivals with one other user as runner-up, the weakest rival offer first."""

    __slots__ = ("_by_key", "_keys", "gain_of", "lane", "stamp", "subjects")

    def __init__(
        self, lane: Lane, gain_of: Callable[[Any], float], subjects: list[Hashable]
    ) -> None:
        self.lane, self.gain_of, self.subjects = lane, gain_of, subjects
        # Tells this set's newest entry in a heap from older ones.
        self.stamp = 0
        self._keys: list[float] = []
        self._by_key: dict[float, tuple[Offer, list[int]]] = {}

    def add(self, arrival: int, offer: Offer) -> None:
        key = 0.0 if isinstance(offer, dict) else offer
        if key not in self._by_key:
            self._by_key[key] = offer, []
            heapq.heappush(self._keys, key)
        heapq.heappush(self._by_key[key][1], arrival)

    def first(self, open: Open) -> tuple[float, int] | None:
        """The least gain of the rival, and the earliest arrival with it."""
        keys, by_key = self._keys, self._by_key
        while keys:
            offer, arrivals = by_key[keys[0]]
            gain = self.gain_of(offer)
            while len(keys) > 1 and self.gain_of(by_key[next_key := min(keys[1:3])][0]) == gain:
                key = heapq.heappop(keys)
                heapq.heapreplace(keys, key)
                fewer, arrivals = sorted((arrivals, by_key.pop(next_key)[1]), key=len)
                for arrival in fewer:
                    heapq.heappush(arrivals, arrival)
                by_key[key] = offer, arrivals
            while arrivals and (current := open.like(arrivals[0])) != arrivals[0]:
                heapq.heappop(arrivals)
                if current is not None:
                    heapq.heappush(arrivals, current)
            if arrivals:
                return gain, arrivals[0]
            del by_key[heapq.heappop(keys)]
        return None

    def drop_first(self) -> None:
        heapq.heappop(self._by_key[self._keys[0]][1])


class Reserve:
    """A `reach` user's lanes, scored all at once and released as they come to the top.

    Each win lowers most of that user's gains, so refreshing them one by one would be quadratic.
    A gain is linear in the offer's chances, which is what allows the scoring.
    """

    def __init__(self, lanes: list[Lane]) -> None:
        self._lanes, self._gain_of = lanes, lanes[0].gain_of
        self._place = {lane: place for place, lane in enumerate(lanes)}
        offers: list[Any] = [lane.groups[0][0] for lane in lanes]
        entries: dict[str, list[tuple[int, float]]] = {}
        for place, offer in enumerate(offers):
            for topic, chance in offer.items():
                entries.setdefault(topic, []).append((place, chance))
        self._entries = {
            topic: (np.array([place for place, _ in each]), np.array([x for _, x in each]))
            for topic, each in entries.items()
        }
        self._slopes = dict.fromkeys(entries, 0.0)
        # Kept by adding differences, so `_error` bounds what rounding has done to them.
        self._scores = np.zeros(len(lanes))
        self._held = np.zeros(len(lanes))  # 0 for a lane that is here, -inf for one released.
        self._error = self._rounding = 0.0
        self._rescore()

    def ceiling(self) -> float:
        """No lane that is here gains more."""
        best = float((self._scores + self._held).max())
        if -self._error <= best < 1e9 * self._error:
            self._rescore()
            best = float((self._scores + self._held).max())
        return max(0.0, best + self._error)

    def release(self) -> Lane:
        place = int((self._scores + self._held).argmax())
        self._held[place] = -np.inf
        return self._lanes[place]

    def put_back(self, lane: Lane, gain: float) -> None:
        place = self._place[lane]
        self._held[place], self._scores[place] = 0.0, gain
        self._rounding = max(self._rounding, 1e-15 * gain)
        self._error = max(self._error, 100 * self._rounding)

    def update(self, topics: Any) -> None:
        for topic in topics:
            places, chances = self._entries[topic]
            slope = self._gain_of({topic: 1.0})
            self._scores[places] += (slope - self._slopes[topic]) * chances
            self._slopes[topic] = slope
            self._error += self._rounding

    def _rescore(self) -> None:
        self._scores[:] = 0.0
        self._slopes, self._rounding = dict.fromkeys(self._slopes, 0.0), 0.0
        self.update(self._slopes)
        self._rounding = 1e-15 * max(0.0, float((self._scores + self._held).max()))
        self._error = 100 * self._rounding
