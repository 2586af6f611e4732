"""The tickets that one user cannot take until a quota has more room."""

from bisect import bisect_left, insort
from typing import Any, Final, TypeAlias, final

from allocator.engine.tickets import Rank

# An entry of the line's own heaps, which sorts by its rank, and what it would be charged.
Entry: TypeAlias = tuple[Rank, int, Any]
_Charged: TypeAlias = tuple[Entry, float]

_LONGEST_RUN: Final = 256


@final
class Unfitting:
    """Finds the first entry in the line whose charge fits, without looking at each.

    The entries are kept in order, in runs that each know their smallest charge.
    """

    def __init__(self) -> None:
        self._runs: list[list[_Charged]] = []
        self._lasts: list[Entry] = []
        self._smallest: list[float] = []

    def entries(self) -> list[Entry]:
        return [entry for run in self._runs for entry, _ in run]

    def add(self, entry: Entry, charge: float) -> None:
        if not self._runs:
            self._replace(0, [[(entry, charge)]])
            return
        at = min(bisect_left(self._lasts, entry), len(self._runs) - 1)
        run = self._runs[at]
        insort(run, (entry, charge))
        if len(run) > _LONGEST_RUN:
            self._replace(at, [run[: _LONGEST_RUN // 2], run[_LONGEST_RUN // 2 :]])
        else:
            self._lasts[at], self._smallest[at] = run[-1][0], min(self._smallest[at], charge)

    def first_within(self, room: float) -> Entry | None:
        """The first entry whose charge is at most `room`."""
        for at, smallest in enumerate(self._smallest):
            if smallest <= room:
                for entry, charge in self._runs[at]:
                    if charge <= room:
                        return entry
        return None

    def remove(self, entry: Entry) -> None:
        at = bisect_left(self._lasts, entry)
        run = self._runs[at]
        del run[bisect_left(run, (entry, 0.0))]
        self._replace(at, [run] if run else [])

    def _replace(self, at: int, runs: list[list[_Charged]]) -> None:
        self._runs[at : at + 1] = runs
        self._lasts[at : at + 1] = [run[-1][0] for run in runs]
        self._smallest[at : at + 1] = [min([charge for _, charge in run]) for run in runs]
