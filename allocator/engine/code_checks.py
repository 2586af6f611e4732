"""Custom code is tested, not trusted: briefly at its first offer, and whenever its offers double.

The tests depend only on the offers, so a replay finds just what the daemon found. Code is known by
its factory, options and curvature, which a restart keeps, and a counterexample counts against
every user who has that code.
"""

import copy
import pickle
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import msgspec
from msgspec.structs import replace

from allocator.errors import quote
from allocator.messages.control import Evidence as Evidence  # Older pickles look for it here.
from allocator.roster import Roster, User
from allocator.valuations.base import Offer
from allocator.valuations.checking import counterexample_among, counterexample_without_offers
from allocator.valuations.specs import Custom, Valuation

_TRIALS = 10
_KEPT_OFFERS = 32
# A fault may show only on larger holdings, which cost more to try.
_LARGE_SET, _LARGE_TRIALS = 32, 2
_LONGEST_EXAMPLE = 600
# So many declared users are each tested on their own offers. The rest share one test for each
# code, as the admitted do, so that the tests cost little in a large pool.
_TESTED_ALONE = 64


class CodeChecks:
    """Tests each custom valuation of a pool on the offers that it gets, across epochs."""

    def __init__(self, roster: Roster, saved: Iterable[Evidence]) -> None:
        """`saved` is what `dump` returned."""
        self._roster = roster
        # By code, and then by owner. A counterexample replaces all, and has no owner.
        self._by_code: dict[Hashable, dict[str, Evidence]] = {}
        # The same by a valuation's identity, which is quicker. Holding it keeps that unique.
        self._by_identity: dict[int, tuple[Custom, dict[str, Evidence]]] = {}
        for evidence in saved:
            holder = evidence.holder
            valuation = roster.known(holder).valuation if holder else roster.options.default
            if isinstance(valuation, Custom):
                _keep(self._evidence_on(valuation), copy.deepcopy(evidence))

    def see(self, user: User, valuation: Valuation, offer: Offer) -> str | None:
        """Note an offer. Returns the counterexample, if there is one by now."""
        assert isinstance(valuation, Custom)
        by_owner, owner = self._evidence_on(valuation), owner_for(user)
        if found := _counterexample_in(by_owner):
            return found
        evidence = by_owner.get(owner) or by_owner.setdefault(owner, Evidence(owner=owner))
        place = evidence.count % _KEPT_OFFERS
        evidence.offers[place : place + 1] = [offer]
        evidence.count += 1
        if evidence.count.bit_count() == 1 and (found := _test(valuation, evidence)):
            _keep(by_owner, Evidence(counterexample=explain_counterexample(user.name, found)))
        return _counterexample_in(by_owner)

    def forget_unused(self) -> None:
        """Drop the evidence on code that nobody has any more, as a snapshot would."""
        used = {id(by_owner) for _, by_owner in self._in_use()}
        self._by_code = {code: x for code, x in self._by_code.items() if id(x) in used}
        self._by_identity.clear()

    def dump(self) -> list[Evidence]:
        """The evidence, each piece with the name of a user who has its code."""
        return [
            replace(by_owner[owner], offers=list(by_owner[owner].offers), holder=holder)
            for holder, by_owner in self._in_use()
            for owner in sorted(by_owner)
        ]

    def _in_use(self) -> Iterator[tuple[str, dict[str, Evidence]]]:
        """The evidence on each code that is in use, with the first user who has that code."""
        if not self._by_code:
            return
        holders = [(name, user.valuation) for name, user in self._roster.users.items()]
        met: set[int] = set()
        for holder, valuation in *holders, ("", self._roster.options.default):
            if isinstance(valuation, Custom) and (by_owner := self._evidence_on(valuation)):
                if id(by_owner) not in met:
                    yield holder, by_owner
                met.add(id(by_owner))

    def _evidence_on(self, valuation: Custom) -> dict[str, Evidence]:
        known = self._by_identity.get(id(valuation))
        if known is None:
            known = valuation, self._by_code.setdefault(_code_of(valuation), {})
            self._by_identity[id(valuation)] = known
        return known[1]


def owner_for(user: User) -> str:
    """The name under which a user's offers are kept as evidence, which is empty if it is shared."""
    return "" if user.is_admitted or user.order >= _TESTED_ALONE else user.name


def explain_counterexample(user: str, found: str) -> str:
    """A failed test of custom code as a sentence, with advice on the most common cause."""
    return (
        f"the valuation of {quote(user)} fails its test ({found[:_LONGEST_EXAMPLE]}). "
        "To limit how much a user wins, use `capacity`."
    )


def _keep(by_owner: dict[str, Evidence], evidence: Evidence) -> None:
    if evidence.counterexample is not None:
        by_owner.clear()
        by_owner[""] = Evidence(counterexample=evidence.counterexample)
    elif not _counterexample_in(by_owner):
        by_owner[evidence.owner] = evidence


def _counterexample_in(by_owner: dict[str, Evidence]) -> str | None:
    shared = by_owner.get("")
    return None if shared is None else shared.counterexample


def _code_of(valuation: Custom) -> Hashable:
    """What is equal for two valuations with the same code, also after one was stored and loaded."""
    factory: Any = valuation.factory
    try:
        hash(factory)
    except TypeError:
        factory = id(factory)  # Loading keeps one object for all who shared it.
    try:
        options: Hashable = msgspec.msgpack.encode(
            valuation.options, order="deterministic", enc_hook=_content_of
        )
    except Exception:  # Such as keys that have no order.
        options = _content_of(valuation.options)
    return factory, options, valuation.curvature


def _content_of(value: Any) -> bytes | int:
    """Any object's content. One that cannot be pickled never restarts, so its identity will do."""
    try:
        return pickle.dumps(value)
    except Exception:
        return id(value)


def _test(valuation: Valuation, evidence: Evidence) -> str | None:
    offers = evidence.offers
    if evidence.count == 1:
        found = counterexample_without_offers(valuation, _TRIALS, isinstance(offers[0], dict))
    else:
        largest = min(evidence.count, _LARGE_SET)
        found = counterexample_among(valuation, offers, _LARGE_TRIALS, largest)
    return found or counterexample_among(valuation, offers, _TRIALS)
