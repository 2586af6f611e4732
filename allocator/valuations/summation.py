"""Running sums whose error does not grow with the number of terms."""

from typing import Final, final

from mypy_extensions import mypyc_attr

_UNIT_BITS: Final = 1074
_UNITS_IN_ONE: Final[int] = pow(2, _UNIT_BITS)


@final
@mypyc_attr(acyclic=True)
class Sum:
    """Knuth's two-sum: `low` collects what each addition rounded away.

    >>> total = Sum()
    >>> for _ in range(10):
    ...     total.add(0.1)
    >>> total.value()
    1.0
    """

    def __init__(self, high: float = 0.0, low: float = 0.0) -> None:
        self.high = high
        self.low = low

    def add(self, term: float) -> None:
        high = self.high
        self.high = total = high + term
        kept = total - high
        self.low += (high - (total - kept)) + (term - kept)

    def value(self) -> float:
        return self.high + self.low

    def dump(self) -> tuple[float, float]:
        """The two parts, from which `Sum(high, low)` makes the same sum again."""
        return self.high, self.low


@final
@mypyc_attr(acyclic=True)
class ExactSum:
    """A sum that never rounds, so a term can be taken back and leave no trace. It is slower.

    >>> total = ExactSum()
    >>> for term in 1e-40, 1e40, 1.0, -1e40, -1.0:
    ...     total.add(term)
    >>> total.value()
    1e-40
    """

    def __init__(self) -> None:
        # In units of the smallest float, of which every float is a whole number.
        self._units = 0

    def add(self, term: float) -> None:
        numerator, denominator = term.as_integer_ratio()
        self._units += numerator << (_UNIT_BITS + 1 - denominator.bit_length())

    def value(self) -> float:
        return self._units / _UNITS_IN_ONE
