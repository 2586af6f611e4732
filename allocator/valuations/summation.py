"""A running sum whose error does not grow with the number of terms."""

from typing import final

from mypy_extensions import mypyc_attr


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
