"""What a pool has done since the daemon started. Only committed work is counted."""

import time
from bisect import bisect_left
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import get_args

from msgspec import Struct

from adapters.overview import Timeline
from allocator.messages.arrivals import Decision, Reason, Rejection
from allocator.messages.certificates import Bounds, Certificate

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
_DISCRIMINANTS = (1.0, 1.01, 1.05, 1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0)
_SIZES = (1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0, 500.0, 1000.0, 10_000.0)
_WAITS = (0.0, 1.0, 5.0, 15.0, 30.0, 60.0, 120.0, 300.0, 600.0, 1800.0, 3600.0, 14_400.0, 86_400.0)
_LATEST = 8
_MOMENTS, _MOMENT_SECONDS = 600, 1.0


class Histogram:
    """Counts values in buckets by their upper edges, with a last bucket for all larger ones."""

    def __init__(self, edges: tuple[float, ...]) -> None:
        self.edges = edges
        self.counts = [0] * (len(edges) + 1)
        self.total = 0.0

    def observe(self, value: float, times: int = 1) -> None:
        self.counts[bisect_left(self.edges, value)] += times
        self.total += value * times


@dataclass
class Tally:
    """One transaction's work, held back until it is committed."""

    decisions: list[Decision] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    duplicates: int = 0
    unknown_kinds: int = 0
    # When each message was received, and how many decisions it led to.
    waits: list[tuple[float, int]] = field(default_factory=list)


class Moment(Struct, frozen=True, gc=False):
    """A point on the status page's charts. Rate and latency are since the point before."""

    at: float
    bounds: Bounds
    welfare: float
    per_second: float
    mean_latency_seconds: float | None


class Statistics:
    """One pool's counters and recent history, for the metrics and the status page."""

    def __init__(self) -> None:
        self.outcomes = dict.fromkeys(("assigned", "unassigned", "duplicate", "rejected"), 0)
        self.reasons: Counter[str] = Counter()
        self.unplaced = dict.fromkeys(("no_taker", *get_args(Reason)), 0)
        self.unknown_kinds = 0
        self.discriminants = Histogram(_DISCRIMINANTS)
        self.latencies = Histogram(_SECONDS)
        self.waited = Histogram(_WAITS)
        self.commits = Histogram(_SECONDS)
        self.batches = Histogram(_SIZES)
        self.latest_decisions: deque[Decision] = deque(maxlen=_LATEST)
        self.latest_rejections: deque[Rejection] = deque(maxlen=_LATEST)
        self.last_decision_at = 0.0
        self.last_solve_at = 0.0
        self.solver_failures = 0
        self.snapshot_failures = 0
        self.dropped_responses = 0
        self.history: deque[Moment] = deque(maxlen=_MOMENTS)
        self.timeline = Timeline()
        self._at_last_moment = time.time(), 0, 0.0

    def note(self, certificate: Certificate) -> None:
        """Add a point to the status page's charts, unless the last one is too recent."""
        now, count, total = time.time(), sum(self.latencies.counts), self.latencies.total
        then, earlier_count, earlier_total = self._at_last_moment
        if now - then < _MOMENT_SECONDS:
            return
        self._at_last_moment, decided = (now, count, total), count - earlier_count
        latency = (total - earlier_total) / decided if decided else None
        figures = certificate.bounds, certificate.welfare
        self.history.append(Moment(now, *figures, decided / (now - then), latency))

    def count(self, tally: Tally) -> None:
        """Add the work of a transaction that has been committed."""
        outcomes, decisions = self.outcomes, tally.decisions
        outcomes["duplicate"] += tally.duplicates
        self.unknown_kinds += tally.unknown_kinds
        if tally.rejections:
            outcomes["rejected"] += len(tally.rejections)
            self.reasons.update(rejection.reason for rejection in tally.rejections)
            self.latest_rejections.extend(tally.rejections[-_LATEST:])
        if not decisions:
            return
        for decision in decisions:
            outcomes["unassigned" if decision.user is None else "assigned"] += 1
            if decision.user is None or decision.reason is not None:
                self.unplaced[decision.reason or "no_taker"] += 1
            if decision.at is not None:
                self.waited.observe(decision.waited or 0.0)
            if decision.discriminant is not None:
                # Capped, so that one absurd ratio cannot make the histogram's sum infinite.
                self.discriminants.observe(min(decision.discriminant, 1e12))
        now = time.monotonic()
        for received_at, count in tally.waits:
            self.latencies.observe(now - received_at, count)
        self.batches.observe(len(decisions))
        self.latest_decisions.extend(decisions[-_LATEST:])
        self.last_decision_at = time.time()
