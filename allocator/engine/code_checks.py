"""Custom code is tested, not trusted: briefly at its first offer, and whenever its offers double.

The tests depend only on the offers, so a replay finds just what the daemon found.
"""

import copy
from collections.abc import Iterable, Mapping

from msgspec import Struct

from allocator.errors import quote
from allocator.roster import User
from allocator.valuations.base import Offer
from allocator.valuations.checking import counterexample_among, counterexample_without_offers
from allocator.valuations.specs import Valuation

_TRIALS = 10
_KEPT_OFFERS = 32
# A fault may show only on larger holdings, which cost more to try.
_LARGE_SET, _LARGE_TRIALS = 32, 2
_LONGEST_EXAMPLE = 600


class Evidence(Struct, array_like=True):
    """What one custom valuation has been offered lately, and how it failed, if it did."""

    count: int = 0
    offers: list[Offer] = []
    counterexample: str | None = None


class CodeChecks:
    """Tests each custom valuation of a pool on the offers that it gets, across epochs."""

    def __init__(self) -> None:
        # By the valuation's identity, since many users may share one.
        self._by_valuation: dict[int, tuple[Valuation, Evidence]] = {}

    def see(self, user: str, valuation: Valuation, offer: Offer) -> str | None:
        """Note an offer. Returns the counterexample, if there is one by now."""
        if id(valuation) not in self._by_valuation:
            self._by_valuation[id(valuation)] = valuation, Evidence()
        evidence = self._by_valuation[id(valuation)][1]
        if evidence.counterexample is None:
            evidence.offers[evidence.count % _KEPT_OFFERS : evidence.count % _KEPT_OFFERS + 1] = [
                offer
            ]
            evidence.count += 1
            if evidence.count.bit_count() == 1 and (found := _test(valuation, evidence)):
                evidence.counterexample = explain_counterexample(user, found)
        return evidence.counterexample

    def dump(self, users: Iterable[User]) -> dict[str, Evidence]:
        """The evidence on each valuation, under the name of one user who has it."""
        unsaved = dict(self._by_valuation)
        found = ((each.name, unsaved.pop(id(each.valuation), None)) for each in users if unsaved)
        return {name: checked[1] for name, checked in found if checked}

    def load(self, users: Mapping[str, User], saved: dict[str, Evidence]) -> None:
        """Take up the evidence that `dump` returned."""
        for name, evidence in saved.items():
            valuation = users[name].valuation
            self._by_valuation[id(valuation)] = valuation, copy.deepcopy(evidence)


def explain_counterexample(user: str, found: str) -> str:
    """A failed test of custom code as a sentence, with advice on the most common cause."""
    return (
        f"the valuation of {quote(user)} fails its test ({found[:_LONGEST_EXAMPLE]}). "
        "To limit how much a user wins, use `capacity`."
    )


def _test(valuation: Valuation, evidence: Evidence) -> str | None:
    offers = evidence.offers
    if evidence.count == 1:
        found = counterexample_without_offers(valuation, _TRIALS, isinstance(offers[0], dict))
    else:
        largest = min(evidence.count, _LARGE_SET)
        found = counterexample_among(valuation, offers, _LARGE_TRIALS, largest)
    return found or counterexample_among(valuation, offers, _TRIALS)
