"""A running sum whose error does not grow with the number of terms."""

from msgspec import Struct

from allocator.structs import often_written


@often_written
class Sum(Struct, array_like=True, gc=False):
    """Knuth's two-sum: `low` collects what each addition rounded away.

    >>> total = Sum()
    >>> for _ in range(10):
    ...     total.add(0.1)
    >>> total.value()
    1.0
    """

    high: float = 0.0
    low: float = 0.0

    def add(self, term: float) -> None:
        high = self.high
        self.high = total = high + term
        kept = total - high
        self.low += (high - (total - kept)) + (term - kept)

    def value(self) -> float:
        return self.high + self.low
