"""The rules of one pool, which the engine asks without knowing which they are."""

from typing import final

from msgspec.structs import replace

from allocator.engine.ties import Ties
from allocator.messages.control import Start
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

    def renew(self) -> None:
        """Tell each rule that a new epoch begins."""
        for rule in self.others:
            rule.renew()

    def restate(self, start: Start) -> Start:
        """`start` with the state of each rule that has any."""
        states = {rule.key: rule.dump() for rule in self.others}
        states["ties"] = dict(self.ties.last_won) or None
        rules = {key: state for key, state in states.items() if state is not None}
        return self.ledger.restate(replace(start, rules=rules))
