"""`custom`: the user's own monotone submodular function. Its price is a set of offers."""

from collections.abc import Callable
from typing import Any, final

from allocator.errors import NegativeGain, Rejected, quote
from allocator.valuations.base import LARGEST_NUMBER, Account, Offer
from allocator.valuations.custom_code import Incremental


@final
class CustomAccount(Account):
    """`held` is the truth. The user's object follows it, and is made anew after any failure."""

    def __init__(self, weight: float, make: Callable[[], tuple[Incremental, float]]) -> None:
        super().__init__(weight)
        self.held: list[Offer] = []
        self._make = make
        self._declared_curvature = 1.0
        self._code: Incremental | None = None
        # How many of the offers held the user's object has been given.
        self._given = 0
        # Whether it has also been given an offer that is not yet held.
        self._is_ahead = False

    def gain(self, offer: Any) -> float:
        try:
            gain = float(self._current().gain(_own_copy(offer)))
        except (Exception, SystemExit) as error:
            raise self._failure(f"raised {quote(error)}") from error
        if not 0.0 <= gain <= LARGEST_NUMBER:
            kind = NegativeGain if gain < 0.0 else Rejected
            failure = self._failure(f"gave a gain of {gain}, outside 0 to {LARGEST_NUMBER:g}", kind)
            if isinstance(failure, NegativeGain):
                failure.loss = -self.weight * gain
            raise failure
        return self.weight * gain

    def check_take(self, offer: Any) -> None:
        try:
            self._current().add(_own_copy(offer))
        except (Exception, SystemExit) as error:
            raise self._failure(f"raised {quote(error)}") from error
        self._is_ahead = True

    def take(self, offer: Any) -> None:
        self.held.append(offer)
        if self._is_ahead:
            self._given, self._is_ahead = len(self.held), False

    def see(self, offer: Any) -> bool:
        """Recovery asks for no gains, and only the code knows its curvature; 1 is always safe."""
        try:
            self._current()
        except (Exception, SystemExit):
            self._code = None
        return False

    def curvature(self, including: Any = None) -> float:
        return self._declared_curvature

    def dump(self) -> list[Any]:
        return [list(self.held), self._declared_curvature]

    def load(self, state: list[Any]) -> None:
        self.held, self._declared_curvature = list(state[0]), state[1]

    def _current(self) -> Incremental:
        code = self._code
        if code is None or self._is_ahead:
            code, self._declared_curvature = self._make()
            self._code, self._given, self._is_ahead = code, 0, False
        while self._given < len(self.held):
            code.add(_own_copy(self.held[self._given]))
            self._given += 1
        return code

    def _failure(self, what: str, kind: type[Rejected] = Rejected) -> Rejected:
        self._code, self._is_ahead = None, False
        return kind("valuation_failed", f"a custom valuation {what}")


def _own_copy(offer: Any) -> Any:
    """Topics are sorted, so that the order of keys in a message cannot change a gain's rounding."""
    return dict(sorted(offer.items())) if isinstance(offer, dict) else offer
