"""Collecting how long a pool's arrivals waited."""

import math
from array import array

from adapters.wait_summary import WaitSummary
from allocator.engine.dispatch import Dispatch
from allocator.engine.listing import oldest_wait_seconds
from allocator.engine.steps import Outcome
from allocator.messages.control import Decline

_PERCENTILES = 50, 90, 95, 99


class Waits:
    """Collects the waits of one pool's decisions."""

    def __init__(self, dispatch: Dispatch) -> None:
        self._dispatch = dispatch
        self._seconds = array("d")
        self._decisions = self._expired = self._cancelled = self._longest_line = 0
        # How the line stood, if the last step that was observed ended an epoch.
        self._line_at_end: tuple[int, float] | None = None

    def observe(self, outcome: Outcome) -> None:
        """Take note of a step that the pool has just taken."""
        for proposal in outcome.decided:
            decision = proposal.decision
            self._decisions += 1
            self._expired += decision.reason == "expired"
            self._cancelled += decision.reason == "cancelled"
            if decision.waited:
                self._seconds.append(decision.waited)
        # A decline passes through the line even if it need not wait, so this counts after its step.
        if not isinstance(outcome.command, Decline):
            self._longest_line = max(self._longest_line, len(self._dispatch.waiting.by_id))
        self._line_at_end = self._line(0) if outcome.ended else None

    def summary(self, now: int = 0) -> WaitSummary | None:
        """The figures, if the pool has or had a line. `now` may be later than the pool's time."""
        dispatch, waits = self._dispatch, sorted(self._seconds)
        if not (dispatch.has_line or waits):
            return None
        at_once = self._decisions - len(waits)
        waiting, oldest = self._line_at_end or self._line(now)
        ranks = {f"p{x}": math.ceil(x * self._decisions / 100) - at_once for x in _PERCENTILES}
        return WaitSummary(
            decisions=self._decisions,
            waited=len(waits),
            expired=self._expired,
            cancelled=self._cancelled,
            mean_wait_seconds=math.fsum(waits) / (self._decisions or 1),
            wait_seconds={name: waits[n - 1] if n > 0 else 0.0 for name, n in ranks.items()},
            longest_wait_seconds=waits[-1] if waits else 0.0,
            longest_line=max(self._longest_line, waiting),
            waiting=waiting,
            oldest_wait_seconds=oldest,
        )

    def _line(self, now: int) -> tuple[int, float]:
        dispatch = self._dispatch
        return len(dispatch.waiting.by_id), oldest_wait_seconds(dispatch, now)
