"""The rules of one pool, which the engine asks without knowing which they are."""

from typing import Any, final

from allocator.engine.ties import Ties
from allocator.roster import Roster
from allocator.rules import RULES
from allocator.rules.base import Rule
from allocator.rules.concurrency import Concurrency


@final
class Rulebook:
    """One object for each registered rule, whether the pool sets it or not."""

    def __init__(self, roster: Roster, with_hindsight: bool = False) -> None:
        """With hindsight, it holds only the rules that the best allocation must obey."""
        rules = [kind(key, roster) for key, kind in RULES.items()]
        self.all: list[Rule] = [x for x in rules if x.optimum_obeys or not with_hindsight]
        # A release, and a user's view, are about these whether or not the rule is still set.
        self.slots = next(rule for rule in rules if isinstance(rule, Concurrency))
        self.ties = Ties(self.slots)

    def renew(self) -> None:
        """Tell each rule that a new epoch begins."""
        for rule in self.all:
            rule.renew()

    def dump(self) -> dict[str, Any]:
        """By key, the state of each rule that has any."""
        states = {rule.key: rule.dump() for rule in self.all}
        states["ties"] = dict(self.ties.last_won) or None
        return {key: state for key, state in states.items() if state is not None}

    def load(self, states: dict[str, Any]) -> None:
        """Give fresh rules the states that `dump` returned."""
        for rule in self.all:
            if rule.key in states:
                rule.load(states[rule.key])
        self.ties.last_won = dict(states.get("ties", {}))
