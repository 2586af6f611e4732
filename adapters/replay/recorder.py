"""What `replay` keeps of a run: the decisions, and the last epoch's offers for the final solve."""

from adapters.files.output import DecisionWriter
from adapters.files.spool import Spool
from adapters.replay.latest import Latest
from allocator.batch import Batch
from allocator.certificate.solver import solve
from allocator.certificate.tape import Tape
from allocator.engine.epoch import Epoch
from allocator.messages.arrivals import Decision
from allocator.valuations.base import Offers


class Recorder:
    def __init__(self, writer: DecisionWriter | None = None) -> None:
        self._writer = writer
        self.tape = Latest(lambda epoch: Tape(epoch.valuations, Spool())).of

    def opened(self, epoch: Epoch) -> None:
        """The epoch before may yet be the last, so its tape stays."""

    def decided(self, epoch: Epoch, offers: Offers, decision: Decision) -> None:
        self.tape(epoch).add(offers, decision.user)
        if self._writer:
            self._writer.add(decision)

    def decided_together(self, epoch: Epoch, batch: Batch, decisions: list[Decision]) -> None:
        self.tape(epoch).add_batch(batch)
        if self._writer:
            self._writer.add(*decisions)

    def tighten(self, epoch: Epoch) -> None:
        solution = solve(self.tape(epoch))
        epoch.adopt(solution.prices, solution.upper_bound)
