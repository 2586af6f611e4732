"""The rules of one pool, which the engine asks without knowing which they are, and its learner."""

from typing import final

from msgspec.structs import replace

from allocator.engine.ties import Ties
from allocator.learning.learner import Learner, learner_for
from allocator.messages.control import Start
from allocator.messages.learnt import Learnt
from allocator.quotas.ledger import Ledger
from allocator.roster import Roster
from allocator.rules import RULES
from allocator.rules.base import Rule
from allocator.rules.quotas import Quotas


@final
class Rulebook:
    """One object for the quotas and for each registered rule, whether the pool sets it or not."""

    def __init__(self, roster: Roster, start: Start) -> None:
        """The rules begin with what they knew at `start`."""
        for users in start.open_slots.values():
            for user in users:
                roster.known(user)
        self.ledger = Ledger(roster.quotas, start)
        self.quotas = Quotas(roster, self.ledger)
        self.others: list[Rule] = [kind(key, roster) for key, kind in RULES.items()]
        for rule in self.others:
            if rule.key in start.rules:
                rule.load(start.rules[rule.key])
        self.ties = Ties(self.ledger)
        self.ties.last_won = dict(start.rules.get("ties", {}))
        self._roster = roster
        self.learner: Learner | None = None
        self.follow_options(start.learnt)

    def follow_options(self, learnt: Learnt | None = None) -> None:
        """Begin or cease to learn. What was learnt is lost if the epochs' schedule changes."""
        roster, learner = self._roster, self.learner
        if not (roster.options.learn and roster.now):  # Until it is given a time, a pool is at 0.
            self.learner = None
        elif learner is None or not learner.is_for(roster.options.epoch):
            self.learner = learner_for(roster.options.epoch, roster.now, learnt)

    def renew(self) -> None:
        """Tell each rule that a new epoch begins."""
        for rule in self.others:
            rule.renew()

    def restate(self, start: Start) -> Start:
        """`start` with the state of each rule that has any."""
        states = {rule.key: rule.dump() for rule in self.others}
        states["ties"] = dict(self.ties.last_won) or None
        rules = {key: state for key, state in states.items() if state is not None}
        learnt = None if self.learner is None else self.learner.dump()
        return self.ledger.restate(replace(start, rules=rules, learnt=learnt))
