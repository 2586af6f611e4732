"""What `replay` keeps of a run: the decisions, and the last epoch's offers for the final solve."""

from adapters.files.output import DecisionWriter
from adapters.files.spool import Spool
from allocator.certificate.solver import solve
from allocator.certificate.tape import Tape
from allocator.epoch import Epoch
from allocator.messages import Decision
from allocator.valuations.base import Offers


class Recorder:
    def __init__(self, writer: DecisionWriter | None = None) -> None:
        self._writer = writer
        self._epoch: Epoch | None = None
        self._tapes: dict[str, tuple[Epoch, Tape]] = {}

    def opened(self, epoch: Epoch) -> None:
        """A tape is replaced only by an arrival, as the epoch before may yet be the last."""

    def decided(self, epoch: Epoch, offers: Offers, decision: Decision) -> None:
        if epoch is not self._epoch:
            self._epoch, self._add = epoch, self.tape(epoch).add
        self._add(offers, decision.user)
        if self._writer:
            self._writer.add(decision)

    def decided_together(
        self, epoch: Epoch, offers: list[Offers], decisions: list[Decision]
    ) -> None:
        self.tape(epoch).add_plain(offers)
        if self._writer:
            self._writer.add(*decisions)

    def tape(self, epoch: Epoch) -> Tape:
        current = self._tapes.get(epoch.pool)
        if current is None or current[0] is not epoch:
            current = self._tapes[epoch.pool] = epoch, Tape(epoch.valuations, Spool())
        return current[1]

    def tighten(self, epoch: Epoch) -> None:
        solution = solve(self.tape(epoch))
        epoch.adopt(solution.prices, solution.upper_bound)
