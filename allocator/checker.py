"""Checks recorded decisions and a witness in one pass, with no solver.

Nothing in either is trusted. The caller decides each arrival again; this compares the decisions,
adds up the dual bound under the witness's prices, and compares the certificate that follows.
"""

import math
from typing import Any

from msgspec.structs import asdict

from allocator.certificate.dual import DualBound, with_dual
from allocator.engine.epoch import Epoch
from allocator.errors import quote
from allocator.messages.arrivals import Decision
from allocator.messages.certificates import Certificate, Witness
from allocator.names import canonical
from allocator.valuations.base import Offers

_TOLERANCE = 1e-9


class Mismatch(Exception):
    """What was recorded or claimed does not follow from the log."""


def check_decision(recorded: Decision, due: Decision) -> None:
    if recorded != due and (field := _first_difference(asdict(recorded), asdict(due))):
        raise Mismatch(
            f"decision {due.seq} of pool {quote(due.pool)}, for arrival {quote(due.id)}, has "
            f"{field} {quote(getattr(recorded, field))}, but the log and the policy give "
            f"{quote(getattr(due, field))}"
        )


class WitnessChecker:
    def __init__(self, witness: Witness) -> None:
        self.witness = witness
        self.proved: Certificate | None = None
        self._shares: DualBound | None = None

    def observe(self, epoch: Epoch, offers: Offers) -> None:
        """Call after each decision with its epoch and offers, and with none as an epoch opens."""
        witness = self.witness
        if epoch.number != witness.epoch or self.proved:
            return
        if offers:
            self._shares = self._shares or DualBound(epoch.valuations, witness.prices)
            self._shares.add(offers)
        if epoch.seq == witness.last_seq:
            self.proved = self._prove(epoch)

    def finish(self) -> Certificate:
        if self.proved is None:
            raise self._mismatch(
                f"covers epoch {self.witness.epoch} up to decision {self.witness.last_seq}, "
                "which the log does not reach"
            )
        return self.proved

    def _prove(self, epoch: Epoch) -> Certificate:
        claimed, actual = self.witness, epoch.witness()
        if (claimed.first_seq, claimed.policy) != (actual.first_seq, actual.policy):
            raise self._mismatch(
                f"claims first_seq {claimed.first_seq} and the policy {claimed.policy}, "
                f"but the log gives {actual.first_seq} and {actual.policy}"
            )
        if claimed.digest != actual.digest:
            raise self._mismatch(
                f"was made for other arrivals: an offer, kind or meta differs somewhere in "
                f"decisions {actual.first_seq} to {actual.last_seq}"
            )
        try:
            intercepts = DualBound.before_arrivals(epoch.valuations, claimed.prices).value()
        except ValueError as error:
            raise self._mismatch(f"has {error}") from None
        upper_bound = intercepts + (self._shares.value() if self._shares else 0.0)
        unclaimed = claimed.certificate.bounds.dual is None
        proved = with_dual(actual.certificate, math.inf if unclaimed else upper_bound)
        claims, facts = _flatten(claimed.certificate), _flatten(proved)
        if field := _first_difference(claims, facts):
            raise self._mismatch(
                f"claims {field} {quote(claims[field])}, "
                f"but the log and its prices give {quote(facts[field])}"
            )
        return proved

    def _mismatch(self, problem: str) -> Mismatch:
        return Mismatch(f"the witness for pool {quote(self.witness.pool)} {problem}")


def _flatten(certificate: Certificate) -> dict[str, Any]:
    fields = asdict(certificate)
    bounds = asdict(fields.pop("bounds"))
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
