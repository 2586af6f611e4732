"""Rows that are not data: totals, subtotals, comments and the footers of reports."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Final, Literal, TypeAlias

from adapters.files.layout import Layout
from adapters.files.numbers import is_missing
from adapters.files.rows import Row
from adapters.files.text import TextFile, Unreadable
from allocator.errors import quote

TOTAL_WORDS = (
    r"(?:(?:grand|sub|sous|row|column)[ -]?)?tota(?:ls?|le|al|ux|les|lt)|sum|summe|zwischensumme"
    r"|gesamt(?:summe|ergebnis)?|insgesamt|somme|razem|итого|всего|合计|合計|总计"
)
_STATISTICS = r"all|average|avg|mean|median|count|rows|std|mittelwert|durchschnitt|moyenne|overall"
_MENTION = re.compile(rf"\b(?:{TOTAL_WORDS}|{_STATISTICS})\b")
_TOTAL = re.compile(rf"\W*(?:{TOTAL_WORDS})(?:\W*|\s*[:(].*|\s+[-\u2013\u2014]\s.*| général)")
_STATISTIC = re.compile(rf"\W*(?:{_STATISTICS})\W*")
_PART_OF_A_TOTAL = re.compile(rf"(?:{TOTAL_WORDS})\b.*|.*\s(?:{TOTAL_WORDS}):?")
_EXTREME = re.compile(r"(?:min|max)(?:imum)?:?")
_FOOTER = re.compile(
    r"[(\[]?\d[\d,.]* (?:rows?|records?|results?|items?)\b|(?:sources?|notes?|filters?) ?:"
    r"|(?:report )?(?:generated|exported|downloaded|printed|created)(?: on| at| by| from|:|$| \d)"
    r"|page \d+ of|end of (?:report|file|data)|©|copyright\b|confidential\b|[*#] |[-=_+]{3}"
)
# A sheet of scores often has one more row, which says how much each user may take.
_LIMITS: Final = re.compile(
    r"\s*((daily|max\.?|maximum) )?(budget|capacity|quota|limit|load)s?:?\s*"
)
_MOST_HELD_ROWS: Final = 100
_MOST_WARNINGS, _MOST_HARMLESS = 5, 50_000
# Reports round each row and the total apart.
_ROUNDING: Final = 0.005

# "last" is a summary if no data follows it. "doubtful" is data, but is pointed out if it is last.
_Verdict: TypeAlias = Literal["data", "summary", "last", "doubtful"]


class Summaries:
    """Tells totals and footers from data, by their labels and by the sums of the rows above."""

    def __init__(
        self,
        file: TextFile,
        layout: Layout,
        labels: Sequence[int],
        numeric: Sequence[int],
        names: Collection[str],
    ) -> None:
        self._file, self._layout, self._names = file, layout, names
        self._labels, self._has_numbers = list(labels), bool(numeric)
        # Of the data so far, and as they stood at the last total.
        self._sums = dict.fromkeys(numeric, 0.0)
        self._earlier_sums = self._sums.copy()
        self._count = self._earlier_count = self._warnings = 0
        self._previous: Row | None = None
        # Labels that mention no total. A long table has the same ones in row after row.
        self._harmless: set[str] = set()

    def left_out_of(self, entries: Iterator[Row]) -> Iterator[Row]:
        """Yield the entries that are data, and warn of those left out or in doubt.

        A row that may be a summary is held back until it is known whether data follows it.
        """
        held: list[tuple[Row, _Verdict]] = []
        try:
            for entry in entries:
                verdict = self._judge(entry, follows_summary=bool(held))
                if held and (verdict in ("data", "doubtful") or len(held) > _MOST_HELD_ROWS):
                    yield from self._settle(held, is_end=False)
                if verdict == "data":
                    self._add(entry)
                    yield entry
                else:
                    held.append((entry, verdict))
                if verdict == "summary":
                    self._earlier_sums, self._earlier_count = self._sums.copy(), self._count
                self._previous = entry
        except Unreadable:
            yield from self._settle(held, is_end=False)
            raise
        yield from self._settle(held, is_end=True)

    def _judge(self, entry: Row, follows_summary: bool) -> _Verdict:
        cells = entry.cells
        if cells[0].startswith("# ") and not entry.numbers:
            return "summary"
        if len(entry.numbers) > 1 and _LIMITS.fullmatch(
            " ".join([cells[at] for at in self._labels]).lower()
        ):
            return self._judge_limits(entry)
        if not self._mentions_a_total(cells) and entry.numbers and not follows_summary:
            if not self._is_sum_of_all(entry):
                return "data"
            if self._labels and not self._label(entry):
                return "last"
            # A few whole numbers add up by chance.
            is_whole = all(number.is_integer() for number in entry.numbers.values())
            return "doubtful" if self._count > 1 + is_whole and len(entry.numbers) > 1 else "data"
        labels = [cells[at].lower() for at in self._labels if cells[at] not in self._names]
        if any(_TOTAL.fullmatch(x) or _PART_OF_A_TOTAL.fullmatch(x) for x in labels):
            return self._judge_total(entry, labels)
        first = self._label(entry)
        if first in self._names:
            return "data"
        if self._has_numbers and _STATISTIC.fullmatch(first.lower()):
            return "last" if follows_summary or self._is_statistic(entry) else "doubtful"
        if follows_summary and _EXTREME.fullmatch(first.lower()):
            return "last"
        return "last" if self._is_footer(entry, first, follows_summary) else "data"

    def _mentions_a_total(self, cells: list[str]) -> bool:
        for at in self._labels:
            if cells[at] not in self._harmless:
                if _MENTION.search(cells[at].lower()):
                    return True
                if len(self._harmless) < _MOST_HARMLESS and len(cells[at]) < 100:
                    self._harmless.add(cells[at])
        return False

    def _judge_total(self, entry: Row, labels: list[str]) -> _Verdict:
        first = self._label(entry).lower()
        is_plain = any(map(_TOTAL.fullmatch, labels))
        above = self._previous.cells if self._previous else []
        # A spreadsheet labels a subtotal with the name of its group: "p1 Total".
        names_group = any(cell and first == f"{cell.lower()} total" for cell in above)
        rows = self._count - self._earlier_count
        is_sum = self._matches(entry, self._sums, {}, _ROUNDING) or self._matches(
            entry, self._sums, self._earlier_sums, _ROUNDING
        )
        if self._layout.totals == "drop" or names_group or (is_sum and (is_plain or rows > 1)):
            return "summary"
        if _TOTAL.fullmatch(first):
            return "summary" if ": " in first and not entry.numbers else "last"
        if is_plain and self._has_numbers:
            self._doubt(entry)
            return "data"
        return "doubtful" if entry.numbers else "data"

    def _judge_limits(self, entry: Row) -> _Verdict:
        """Judge a row that is labelled as budgets or capacities, which stands first or last."""
        if self._count:
            return "doubtful"
        if self._layout.totals == "drop":
            return "summary"
        self._doubt(entry)
        return "data"

    def _is_footer(self, entry: Row, first: str, follows_summary: bool) -> bool:
        if not self._has_numbers or self._previous is None:
            return False
        if _FOOTER.match(first.lower()):
            return not entry.numbers or entry.fault is not None
        is_apart = follows_summary or entry.line > self._previous.line + 1
        is_apart |= first.count(" ") > 1 and " " not in self._label(self._previous)
        is_alone = sum(map(bool, entry.cells)) == 1
        is_text = " " in first or first.endswith(":")
        return is_apart and is_text and not entry.numbers and (is_alone or bool(entry.bad_number))

    def _is_sum_of_all(self, entry: Row) -> bool:
        for at, number in entry.numbers.items():
            if abs(number - self._sums[at]) > _ROUNDING * abs(number):
                return False
        return self._count > 1 and self._matches(entry, self._sums, {}, _ROUNDING)

    def _is_statistic(self, entry: Row) -> bool:
        means = {at: total / max(1, self._count) for at, total in self._sums.items()}
        return (
            self._layout.totals == "drop"
            or self._matches(entry, means, {}, 0.05)
            or self._is_sum_of_all(entry)
        )

    def _matches(
        self, entry: Row, sums: dict[int, float], less: dict[int, float], tolerance: float
    ) -> bool:
        return any(entry.numbers.values()) and all(
            math.isclose(number, sums[at] - less.get(at, 0.0), rel_tol=tolerance)
            for at, number in entry.numbers.items()
        )

    def _label(self, entry: Row) -> str:
        cells = (entry.cells[at] for at in self._labels)
        return next((cell for cell in cells if cell and not is_missing(cell)), "")

    def _add(self, entry: Row) -> None:
        self._count += 1
        sums = self._sums
        for at, number in entry.numbers.items():
            sums[at] += number

    def _settle(self, held: list[tuple[Row, _Verdict]], is_end: bool) -> Iterator[Row]:
        drops = self._layout.totals == "drop"
        for entry, verdict in held:
            if verdict == "summary" or (is_end and (verdict == "last" or drops)):
                self._leave_out(entry)
                continue
            if entry.numbers and (is_end or (verdict == "last" and self._label(entry))):
                self._doubt(entry)
            self._add(entry)
            yield entry
        held.clear()

    def _leave_out(self, entry: Row) -> None:
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS and self._layout.totals != "drop":
            label = self._label(entry)
            is_total = entry.numbers or _TOTAL.fullmatch(label.lower())
            what = "a total" if is_total else "a comment" if label[:2] == "# " else "a footer"
            more = ", as are any later ones" if self._warnings == _MOST_WARNINGS else ""
            self._file.warn(
                entry.line,
                f"{quote(label) if label else 'the row'} is left out as {what}{more}; "
                f"{self._layout.option('totals', 'keep')} reads it as data",
            )

    def _doubt(self, entry: Row) -> None:
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS or not self._file.doubts:
            drop, keep = (self._layout.option("totals", each) for each in ("drop", "keep"))
            what = "limits" if _LIMITS.fullmatch(self._label(entry).lower()) else "a total"
            problem = f"the row looks like {what}, but is read as data"
            self._file.doubt(entry.line, f"{problem}; settle it with {drop} or {keep}")
