"""Checks recorded decisions and a witness in one pass, with no solver.

Nothing in either is trusted. The caller decides each arrival again, under the pool's rules. This
compares the decisions, adds up the dual bound under the witness's prices, and compares the
certificate that follows.
"""

import math
from typing import Any

from msgspec.structs import asdict, replace

from allocator.certificate.dual import DualBound, check_prices, with_dual
from allocator.certificate.running import SMALLEST_RATIO
from allocator.engine.certifying import witness_of
from allocator.engine.epoch import Epoch
from allocator.errors import quote
from allocator.messages.arrivals import Decision
from allocator.messages.certificates import Binding, Certificate, Prices, Witness, prices_in
from allocator.names import canonical
from allocator.revisions import FIRST_REVISION

_TOLERANCE = 1e-9


class Mismatch(Exception):
    """What was recorded or claimed does not follow from the log."""


def check_decision(recorded: Decision, due: Decision) -> None:
    """Raise `Mismatch` unless the recorded decision is the one that the engine has just made."""
    if recorded == due:
        return
    claims, facts = _decision_fields(recorded), _decision_fields(due)
    if field := _first_difference(claims, facts):
        raise Mismatch(
            f"decision {due.seq} of pool {quote(due.pool)}, for arrival {quote(due.id)}, has "
            f"{field} {quote(claims[field])}, but the log, the policy and the rules give "
            f"{quote(facts[field])}"
        )


class WitnessChecker:
    """Follows a replay, and proves one witness's certificate again when its moment comes."""

    def __init__(self, witness: Witness) -> None:
        self.witness = witness
        self.proved: Certificate | None = None
        self._tracked: tuple[Epoch, DualBound] | None = None
        self._fault = (
            f"covers epoch {witness.epoch} up to decision {witness.last_seq}, "
            "which the log does not reach"
        )

    def observe(self, epoch: Epoch) -> None:
        """Call as an epoch opens, and after each of its decisions and commands.

        Commands can change a certificate between two decisions, so the witness may be that of any
        moment from its last decision to the next.
        """
        if epoch.number != self.witness.epoch or self.proved:
            return
        if self._tracked is None or self._tracked[0] is not epoch:
            self._tracked = epoch, epoch.dual.track(prices_in(self.witness))
        if epoch.seq == self.witness.last_seq:
            try:
                self.proved = self._prove(*self._tracked)
            except ValueError as error:
                self._fault = str(error)
            else:
                epoch.dual.untrack(self._tracked[1])

    def finish(self) -> Certificate:
        """The certificate that was proved. Raises `Mismatch` if the witness never fitted."""
        if self.proved is None:
            raise Mismatch(f"the witness for pool {quote(self.witness.pool)} {self._fault}")
        return self.proved

    def _prove(self, epoch: Epoch, bound: DualBound) -> Certificate:
        claimed, actual = self.witness, witness_of(epoch)
        if (claimed.first_seq, claimed.policy) != (actual.first_seq, actual.policy):
            raise ValueError(
                f"claims first_seq {claimed.first_seq} and the policy {claimed.policy}, "
                f"but the log gives {actual.first_seq} and {actual.policy}"
            )
        if claimed.digest != actual.digest:
            raise ValueError(
                f"was made for other arrivals: an offer, kind or meta differs somewhere in "
                f"decisions {actual.first_seq} to {actual.last_seq}"
            )
        if claimed.revision != actual.revision:
            raise ValueError(
                f"claims revision {claimed.revision}, but the log gives {actual.revision}"
            )
        certificate, prices = actual.certificate, bound.prices
        is_old = epoch.first_revision == FIRST_REVISION
        if is_old:
            certificate = _as_first_read(epoch, certificate, claimed.certificate)
            prices = _without_leftovers(epoch, prices)
        try:
            check_prices(epoch.history.columns, prices)
        except ValueError as error:
            raise ValueError(f"has {error}") from None
        epoch.history.flush()
        upper_bound = math.inf
        if not is_old or claimed.certificate.bounds.dual is not None:
            upper_bound = bound.pricing.intercept() + bound.shares
        proved = with_dual(certificate, upper_bound)
        claims, facts = _certificate_fields(claimed.certificate), _certificate_fields(proved)
        if is_old:
            _bring_up_to_date(claims)
        if field := _first_difference(claims, facts):
            raise ValueError(
                f"claims {field} {quote(claims[field])}, "
                f"but the log and its prices give {quote(facts[field])}"
            )
        return proved


def _as_first_read(epoch: Epoch, actual: Certificate, claimed: Certificate) -> Certificate:
    """The actual certificate, with those claims that the first revision may rightly have made.

    There, these fields depended on when the pool was read or restarted. None raises the ratio.
    """
    bidders, changes = epoch.bidders.by_name, dict[str, Any]()
    if claimed.counterexample and any(each.columns.is_custom for each in bidders.values()):
        changes["counterexample"] = claimed.counterexample
    has_new_budget = any(budget is not None for budget, _ in epoch.adjustments.values())
    if has_new_budget and 0.0 <= claimed.max_curvature <= 1.0:
        changes["max_curvature"] = claimed.max_curvature
    if claimed.binding and actual.binding and claimed.binding.user in bidders:
        named, worst = (bidders[x.user].winnings for x in (claimed.binding, actual.binding))
        if math.isclose(named.factor, worst.factor, rel_tol=_TOLERANCE):
            changes["binding"] = Binding(named.user, named.closest_id)
    return replace(actual, **changes)


def _bring_up_to_date(claims: dict[str, Any]) -> None:
    """Put the first revision's claims as a certificate would have them today."""
    if claims["last_seq"] is None:
        del claims["last_seq"]  # Storage format 1 has none.
    for name in "ratio", "bounds.dual", "bounds.stepwise":
        # If so small a ratio was false, then so is the upper bound beside it.
        if 0.0 < (claims[name] or 0.0) < SMALLEST_RATIO:
            claims[name] = 0.0


def _without_leftovers(epoch: Epoch, prices: Prices) -> Prices:
    """Rounding gave some users a price for a capacity that they lack. No bound counts those."""
    bidders = epoch.bidders.by_name
    of_capacities = {
        name: price
        for name, price in prices.of_capacities.items()
        if name not in bidders or bidders[name].largest_capacity() is not None
    }
    return replace(prices, of_capacities=of_capacities)


def _decision_fields(decision: Decision) -> dict[str, Any]:
    fields = asdict(decision)
    winners = fields.pop("winners")
    fields["winners"] = None if winners is None else [each.user for each in winners]
    return fields | {f"winners[{at}].gain": each.gain for at, each in enumerate(winners or ())}


def _certificate_fields(certificate: Certificate) -> dict[str, Any]:
    fields = asdict(certificate)
    bounds = asdict(fields.pop("bounds"))
    fields = {"counterexample": fields.pop("counterexample"), **fields}
    return fields | {f"bounds.{name}": bound for name, bound in bounds.items()}


def _first_difference(one: dict[str, Any], other: dict[str, Any]) -> str | None:
    """Numbers may differ by another machine's rounding, and text by how its accents are saved."""
    for field, value in one.items():
        if isinstance(value, float) and isinstance(other[field], float):
            floor = _TOLERANCE if field == "max_curvature" else 0.0
            if not math.isclose(value, other[field], rel_tol=_TOLERANCE, abs_tol=floor):
                return field
        elif value != other[field] and canonical(repr(value)) != canonical(repr(other[field])):
            return field
    return None
