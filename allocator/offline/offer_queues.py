"""Sorted runs of offers for GREEDY-M, so that one gain stands for many arrivals.

Where an offer is one number, its gain rises with it. Two such offers whose gains are equal (both
over what is left of a budget, or both worthless) stay equal for good, and are merged.
"""

import heapq
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from allocator.messages.quotas import Costs
from allocator.valuations.base import Offer, Offers
from allocator.valuations.specs import Valuation


def is_ordered(valuation: Valuation) -> bool:
    """Whether a valuation takes only plain numbers, so that a larger offer never gains less."""
    return valuation.offer_types == (float,)


def identity(offer: Offer) -> Hashable:
    """A hashable value that is the same for equal offers."""
    return tuple(sorted(offer.items())) if isinstance(offer, dict) else offer


class OpenArrivals:
    """The arrivals with a place left. Of those that are alike, the earliest stands for all."""

    def __init__(
        self,
        arrivals: list[Offers],
        places: list[int],
        costs: list[Costs | None],
        fits: Callable[[int, str], bool] | None,
    ) -> None:
        """`fits` says whether a pair keeps within the named quotas, if there are any."""
        alike: dict[Hashable, list[int]] = {}
        self.places, self._fits = places, fits
        # Who has won each arrival that still has a place. Such an arrival is like no other.
        self.winners: dict[int, set[str]] = {}
        # For each arrival, those like it that are open, the earliest last.
        self._alike = [
            alike.setdefault(
                (_content(offers), _content(costs[index] or {}) if costs else None)
                if places[index] == 1
                else index,
                [],
            )
            for index, offers in enumerate(arrivals)
        ]
        for arrival in reversed(range(len(arrivals))):
            if places[arrival]:
                self._alike[arrival].append(arrival)
        self.firsts = [each[-1] for each in alike.values() if each]

    def like(self, arrival: int, user: str) -> int | None:
        """The earliest arrival that is like this one, and that `user` may still win."""
        alike = self._alike[arrival]
        return alike[-1] if alike and self.may_win(arrival, user) else None

    def may_win(self, arrival: int, user: str) -> bool:
        """Whether the user has not won the arrival yet, and could within the named quotas."""
        is_new = user not in self.winners.get(arrival, ())
        return is_new and (self._fits is None or self._fits(arrival, user))

    def take(self, arrival: int, user: str) -> None:
        """Give one of an arrival's places to a user, and close the arrival if it was the last."""
        self.places[arrival] -= 1
        if self.places[arrival]:
            self.winners.setdefault(arrival, set()).add(user)
        else:
            self._alike[arrival].pop()

    def remaining(self) -> list[int]:
        """Every arrival that still has a place, earliest first."""
        return sorted(arrival for first in self.firsts for arrival in self._alike[first])


def _content(offers: Offers) -> Hashable:
    return frozenset((user, identity(offer)) for user, offer in offers.items())


class Rivals:
    """One arrival's offers in a heap, by their last known gains. Gains only fall."""

    def __init__(self, offers: Offers, gain_of: Mapping[str, Callable[[Any], float]]) -> None:
        self._offers, self._gain_of = offers, gain_of
        self._heap = [(-gain_of[x](offers[x]), place, x) for place, x in enumerate(offers)]
        heapq.heapify(self._heap)

    def best(self, besides: str, may_win: Callable[[str], bool]) -> tuple[float, str]:
        """The largest gain of another user who may win it, and whose; or 0 and `besides`."""
        heap, found, own = self._heap, (0.0, besides), None
        while heap and heap[0][0]:
            known, place, user = heap[0]
            if not may_win(user):
                heapq.heappop(heap)
            elif user == besides:
                own = heapq.heappop(heap)
            elif (gain := self._gain_of[user](self._offers[user])) != -known:
                heapq.heapreplace(heap, (-gain, place, user))
            else:
                found = gain, user
                break
        if own:
            heapq.heappush(heap, own)
        return found


class OfferQueue:
    """One user's offers from the best down, or one offer that has no such order."""

    __slots__ = ("_handed_out", "gain_of", "groups", "tied_with", "user")

    def __init__(
        self, user: str, gain_of: Callable[[Any], float], groups: list[tuple[Offer, list[int]]]
    ) -> None:
        """`groups` pairs offers with the arrivals that make them, the best offer last."""
        self.user, self.gain_of, self.groups = user, gain_of, groups
        # Kept from level to level: under `log` each win starts one, with the same arrivals tied.
        self.tied_with: dict[Hashable, TiedArrivals] = {}
        self._handed_out = False

    def best_gain(self, open: OpenArrivals) -> float | None:
        """The gain of the best offer that the user may still win, or None if none is left."""
        while self.groups:
            offer, arrivals = self.groups[-1]
            while arrivals and open.like(arrivals[-1], self.user) is None:
                arrivals.pop()
            if arrivals:
                return self.gain_of(offer)
            self.groups.pop()
            self.tied_with.clear()
            self._handed_out = False
        return None

    def newly_tied(self, gain: float, open: OpenArrivals) -> list[int]:
        """The open arrivals that give the best gain, less those returned before."""
        offer, arrivals = self.groups.pop()
        known = len(arrivals) if self._handed_out else 0
        while self.groups and self.gain_of(self.groups[-1][0]) == gain:
            arrivals += self.groups.pop()[1]
        self.groups.append((offer, arrivals))
        self._handed_out = True
        return [
            arrival for arrival in arrivals[known:] if open.like(arrival, self.user) is not None
        ]


class TiedArrivals:
    """A queue's tied arrivals with one other user as runner-up, the weakest rival offer first."""

    __slots__ = ("_by_key", "_keys", "gain_of", "queue", "stamp", "subjects")

    def __init__(
        self, queue: OfferQueue, gain_of: Callable[[Any], float], subjects: list[Hashable]
    ) -> None:
        self.queue, self.gain_of, self.subjects = queue, gain_of, subjects
        # Tells this set's newest entry in a heap from older ones.
        self.stamp = 0
        self._keys: list[float] = []
        self._by_key: dict[float, tuple[Offer, list[int]]] = {}

    def add(self, arrival: int, offer: Offer) -> None:
        """Add an arrival, with the offer that it makes to the rival."""
        key = 0.0 if isinstance(offer, dict) else offer
        if key not in self._by_key:
            self._by_key[key] = offer, []
            heapq.heappush(self._keys, key)
        heapq.heappush(self._by_key[key][1], arrival)

    def first(self, open: OpenArrivals) -> tuple[float, int] | None:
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
            while arrivals and (current := open.like(arrivals[0], self.queue.user)) != arrivals[0]:
                heapq.heappop(arrivals)
                if current is not None:
                    heapq.heappush(arrivals, current)
            if arrivals:
                return gain, arrivals[0]
            del by_key[heapq.heappop(keys)]
        return None

    def drop_first(self) -> None:
        """Remove the arrival that `first` has just returned."""
        heapq.heappop(self._by_key[self._keys[0]][1])


class ReachQueues:
    """A `reach` user's queues, scored all at once and released as they come to the top.

    Each win lowers most of that user's gains, so refreshing them one by one would be quadratic.
    A gain is linear in the offer's chances, which is what allows the scoring.
    """

    def __init__(self, queues: list[OfferQueue]) -> None:
        self._queues, self._gain_of = queues, queues[0].gain_of
        self._place = {queue: place for place, queue in enumerate(queues)}
        offers: list[Any] = [queue.groups[0][0] for queue in queues]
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
        self._scores = np.zeros(len(queues))
        self._held = np.zeros(len(queues))  # 0 for a queue that is here, -inf for one released.
        self._error = self._rounding = 0.0
        self._rescore()

    def ceiling(self) -> float:
        """An upper bound on the gain of every queue that has not been released."""
        best = float((self._scores + self._held).max())
        if -self._error <= best < 1e9 * self._error:
            self._rescore()
            best = float((self._scores + self._held).max())
        return max(0.0, best + self._error)

    def release(self) -> OfferQueue:
        """Hand out the queue with the best score, which is left out until it is put back."""
        place = int((self._scores + self._held).argmax())
        self._held[place] = -np.inf
        return self._queues[place]

    def put_back(self, queue: OfferQueue, gain: float) -> None:
        """Take back a released queue, with its exact gain as its score."""
        place = self._place[queue]
        self._held[place], self._scores[place] = 0.0, gain
        self._rounding = max(self._rounding, 1e-15 * gain)
        self._error = max(self._error, 100 * self._rounding)

    def update(self, topics: Any) -> None:
        """Correct the scores after the user has won an offer with these topics."""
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
