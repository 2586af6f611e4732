"""Feeds a replay, the recorded decisions and the witnesses to the library's checker."""

from collections import defaultdict, deque
from collections.abc import Iterator

from adapters.files.decisions import as_in_a_table
from adapters.replay.listeners import Listener
from allocator.checker import Mismatch, WitnessChecker, check_decision
from allocator.engine.epoch import Epoch
from allocator.engine.steps import Proposal
from allocator.errors import quote
from allocator.messages.arrivals import Decision
from allocator.messages.certificates import Certificate, Witness
from allocator.revisions import FIRST_REVISION, REVISION


class Verifier(Listener):
    """Raises `Mismatch` at the first recorded decision that the replay does not make."""

    def __init__(
        self,
        recorded: Iterator[Decision],
        witnesses: list[Witness],
        pool: str | None,
        epoch: int | None,
        is_table: bool,
    ) -> None:
        """With a `pool` or an `epoch`, the decisions and witnesses of others are passed over."""

        def is_wanted(each: Decision | Witness) -> bool:
            return pool in (None, each.pool) and epoch in (None, each.epoch)

        self.decisions = 0
        self._recorded, self._is_table = filter(is_wanted, recorded), is_table
        # Pools may be interleaved in one file and one after another in the other.
        self._ahead: dict[str, deque[Decision]] = defaultdict(deque)
        self._checkers: dict[tuple[str, int], list[WitnessChecker]] = {}
        # By pool, the earliest revision that a witness names, which a plain log does not record.
        self.revisions: dict[str, int] = {}
        for witness in filter(is_wanted, witnesses):
            key = witness.pool, witness.epoch
            self._checkers.setdefault(key, []).append(WitnessChecker(witness))
            earliest = min(witness.revision, self.revisions.get(witness.pool, REVISION))
            self.revisions[witness.pool] = max(earliest, FIRST_REVISION)

    def changed(self, epoch: Epoch) -> None:
        for checker in self._checkers.get((epoch.pool, epoch.number), ()):
            checker.observe(epoch)

    def decided(self, proposal: Proposal) -> None:
        decision = proposal.decision
        ahead = self._ahead[decision.pool]
        while not ahead and (recorded := next(self._recorded, None)):
            self._ahead[recorded.pool].append(recorded)
        if not ahead:
            raise Mismatch(f"{_name(decision)} is missing from the decisions")
        recorded = ahead.popleft()
        if not self.decisions and recorded.seq > decision.seq and recorded.epoch > decision.epoch:
            hint = f"if they are of one epoch only, add --epoch {recorded.epoch}"
            raise Mismatch(f"{_name(decision)} is missing from the decisions; {hint}")
        is_exact = not self._is_table or recorded == decision
        check_decision(recorded, decision if is_exact else as_in_a_table(decision))
        self.decisions += 1
        self.changed(proposal.epoch)

    def finish(self) -> list[Certificate]:
        """The certificates that were proved. Raises `Mismatch` if anything is left unchecked."""
        left = (ahead[0] for ahead in self._ahead.values() if ahead)
        if extra := next(left, None) or next(self._recorded, None):
            raise Mismatch(f"{_name(extra)} has no arrival in the log")
        if not self._checkers:
            raise Mismatch("no witness is for this pool")
        return [checker.finish() for checkers in self._checkers.values() for checker in checkers]


def _name(decision: Decision) -> str:
    return f"decision {decision.seq} of pool {quote(decision.pool)}, for {quote(decision.id)},"
