"""All that a `Pool` holds, as one object that can be pickled and copied.

So a subclass of `Pool` can keep attributes of its own, and pickle them in any of the usual ways.
"""

import copy
from collections import deque
from collections.abc import Iterable
from typing import Any

import msgspec

from allocator.certificate.table import decode_table, encode_table
from allocator.engine import snapshot
from allocator.engine.boundaries import steps_until
from allocator.engine.engine import Engine
from allocator.engine.explaining import explain_arrival
from allocator.engine.steps import Duplicate
from allocator.errors import as_rejection
from allocator.messages.arrivals import Arrival, Decision, Waiting
from allocator.messages.control import Control
from allocator.messages.decoding import Decoder
from allocator.messages.explanations import Explanation
from allocator.plain_values import plain, plain_costs, plain_offers, plain_seconds
from allocator.saving import SavedPool


class PoolCore:
    """An engine, with the decisions that a repeated id gets again and a count of commands."""

    def __init__(
        self, engine: Engine, has_history: bool, decisions: Iterable[Decision], commands: int
    ) -> None:
        limits = engine.roster.options.limits
        self.engine, self.has_history, self.commands = engine, has_history, commands
        self.decoder = Decoder(limits)
        self.decisions = deque(decisions, maxlen=limits.remembered_ids)

    def __getstate__(self) -> SavedPool:
        """Compiled objects cannot be pickled or copied, so a snapshot stands for them."""
        engine = self.engine
        kept = engine.epoch.history.tables()
        tables = list(map(encode_table, kept)) if self.has_history else None
        state, decisions = snapshot.dump(engine), msgspec.json.encode(list(self.decisions))
        return SavedPool(engine.pool, state, engine.recent.dump(), tables, decisions, self.commands)

    def __setstate__(self, saved: SavedPool) -> None:
        engine = snapshot.load(saved.name, saved.state, None if saved.tables is None else list)
        engine.recent.load(*saved.recent)
        for table in saved.tables or ():
            engine.epoch.history.keep(decode_table(table))
        decisions = msgspec.json.decode(saved.decisions, type=list[Decision])
        PoolCore.__init__(self, engine, saved.tables is not None, decisions, saved.commands)
        self.revise_if_empty()

    def to_arrival(
        self, id: Any, offers: Any, kind: Any, meta: Any, winners: Any, costs: Any, terms: Any
    ) -> Arrival:
        """A caller's values as a checked arrival. `terms` are its priority, wait and hold."""
        try:
            fields = {
                "id": self.engine.unused_id() if id is None else plain(id),
                "kind": plain(kind),
                "winners": winners,
                "offers": plain_offers(offers),
                "meta": plain(meta),
            }
            if costs is not None:
                fields["costs"] = plain_costs(costs)
            if self.engine.dispatch.is_timed:
                priority, wait, hold = terms
                fields["priority"] = plain(priority)
                fields.update(wait=plain_seconds(wait), hold=plain_seconds(hold))
        except RecursionError as error:
            raise as_rejection(error) from None
        return self.decoder.to_arrival(fields)

    def arrive(self, arrival: Arrival) -> Decision | Waiting:
        """Give the engine an arrival, and answer a repeat as its first copy would be now."""
        answer = self.engine.arrive(arrival)
        if isinstance(answer, Duplicate):
            return self.answer_to(arrival.id)
        if not isinstance(answer, Waiting):
            self.decisions.append(answer)
        return answer

    def explain(self, arrival: Arrival) -> Explanation:
        """Why an arrival would get the answer that `arrive` would give it."""
        found = explain_arrival(self.engine, arrival)
        return found or Explanation(self.answer_to(arrival.id), [])

    def as_of(self, moment: int) -> "PoolCore":
        """The pool as it will be then, which is a copy if any time must pass."""
        if moment <= self.engine.dispatch.now:
            return self
        later = copy.copy(self)
        later.advance(moment)
        return later

    def control(self, command: Control) -> None:
        """Carry out a command, and make the decisions that the waiting line is then owed."""
        self.engine.control(command)
        while (outcome := self.engine.serve()) is not None:
            self.decisions.extend(proposal.decision for proposal in outcome.decided)

    def advance(self, moment: int) -> None:
        """Let time pass until then, which ends the epochs that follow the clock."""
        for step in steps_until(self.engine, moment):
            self.control(step)

    def answer_to(self, id: str) -> Decision | Waiting:
        """The decision for an id that is remembered, or else that it waits."""
        seq = self.engine.recent.seq_of(id)
        if seq is None:
            return Waiting(id, self.engine.pool)
        return self.decisions[seq - self.engine.epoch.seq - 1]

    def revise_if_empty(self) -> None:
        """A pool that an earlier version saved ends its epoch as it began, and then catches up."""
        if not self.engine.epoch.arrivals and (command := self.engine.revision_due()):
            self.engine.control(command)
