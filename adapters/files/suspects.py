"""Columns of numbers that may hold no amounts: an index, a time, a total or a code."""

import math
import re
import statistics
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from adapters.files.numbers import Numbers
from adapters.files.rows import heading
from adapters.files.table import Table
from adapters.files.totals import TOTAL_WORDS
from allocator.errors import quote

USER_HEADING = re.compile(
    r"(user|reviewer|referee|bidder|advertiser|student|agent|worker|driver|member|person|employee"
    r"|instructor|teacher|ta|assignee|judge|volunteer|participant|ad group|campaign)s? ?(id|name)?"
)
OFFER_HEADING = re.compile(
    r"(\S+ )?(offer|score|bid|value|rating|affinity|similarity|preference|utility|weight|amount"
    r"|price|points|cpc)s?"
)
_BY_HEADING = {
    "an index": re.compile(
        r"index|idx|level \d|unnamed: \d+|#|(row|line|serial|s)\.? ?(no|nr|num|number)\.?|row|no\.?"
        r"|nr\.?|num|number|seq|sequence|rank|order|(.* )?id|(paper|item|row|response)id"
    ),
    "a date": re.compile(
        r"(.* )?(time|date|timestamp|datetime|datum|zeit|zeitstempel|ts)( ?\(.*\)| utc| ms)?|epoch"
        r"|year|month|week|day|hour|when|deadline|(created|updated|submitted)( at)?"
    ),
    "a total": re.compile(
        rf"(.* )?({TOTAL_WORDS}|average|avg|mean|median|count)\b.*|overall|all|\u03c3"
    ),
    "a code": re.compile(r"(.* )?(zip|post ?code|code|plz|(tele)?phone|isbn|sku|age)"),
    "a ranked choice": re.compile(r"first|second|third|\d+(st|nd|rd|th)"),
}
# These are people's names too, so the heading alone says nothing.
_EXTREME = re.compile(r"(max|min)(imum)?|best")
_DAY = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")
# How pandas and R rename the second column with some heading.
_RENAMED = re.compile(r"(.+?)(\.|\.\.\.)[1-9]\d?")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")
_SAMPLE_ROWS = 200

_Column = list[float]


class Suspicion(NamedTuple):
    """What a column seems to hold in place of amounts."""

    looks_like: str
    # Whether both the heading and the values say so.
    is_certain: bool = False


def suspects(
    table: Table, columns: list[int], sure: Collection[int], id_column: int | None
) -> dict[int, Suspicion]:
    """Find the columns that look like something else, among those not `sure` to hold amounts."""
    numbers = _first_numbers(table, columns)
    others = (at for at in columns if at not in sure and any(numbers[at]))
    titles = {at: heading(_CAMEL_CASE.sub(" ", table.header[at])) for at in others}
    found: dict[int, Suspicion] = {}
    for at, title in titles.items():
        values, what = numbers[at], _by_heading(title)
        is_whole = all(value.is_integer() for value in values)
        are_ids = is_whole and len(set(values)) == len(values)
        if what == "a total" or (what == "a code" and not (is_whole and max(values) > 10)):
            continue
        if what == "a date":
            found[at] = Suspicion(
                what, _are_times(values) or (min(values) > 1900 and _rises(values))
            )
        elif what:
            found[at] = Suspicion(what, are_ids and what == "an index")
        elif _are_times(values) and _dwarfs(at, numbers):
            found[at] = Suspicion("a date")
        elif are_ids and _is_index(at, numbers, id_column, bool(sure)):
            found[at] = Suspicion("an index")
        elif is_whole and USER_HEADING.fullmatch(title):
            found[at] = Suspicion("a list of users")
        elif is_whole and _dwarfs_all(at, numbers):
            found[at] = Suspicion("a code or a count")
        elif (renamed := _RENAMED.fullmatch(table.header[at])) and renamed[1] in table.header:
            found[at] = Suspicion(f"a second column for {quote(renamed[1])}")
        elif len(columns) == 1 and OFFER_HEADING.fullmatch(title):
            found[at] = Suspicion("a heading and not a name")
    found |= _totals({at: numbers[at] for at in columns if at not in found}, titles)
    return dict(sorted(found.items()))


def _by_heading(title: str) -> str | None:
    return next((what for what, pattern in _BY_HEADING.items() if pattern.fullmatch(title)), None)


def _totals(numbers: dict[int, _Column], titles: dict[int, str]) -> dict[int, Suspicion]:
    named = [at for at in numbers if _by_heading(titles.get(at, "")) == "a total"]
    extremes = [at for at in numbers if _EXTREME.fullmatch(titles.get(at, ""))]
    parts = [at for at in numbers if at not in named and at not in extremes]
    rows = list(zip(*(numbers[at] for at in parts), strict=True))
    agreeing = [at for at in named + extremes if len(parts) > 1 and _sums_up(numbers[at], rows)]
    found = {at: Suspicion("a total", at in agreeing) for at in named}
    found |= {at: Suspicion("a total") for at in extremes if at in agreeing and len(rows) > 2}
    # A few whole numbers add up by chance.
    is_whole = all(value.is_integer() for row in rows for value in row)
    if sum(sum(map(bool, row)) > 2 for row in rows) > 1 + is_whole:
        halves = [math.fsum(row) / 2 for row in rows]
        for at in parts:
            if at in titles and _agree(numbers[at], halves, 0.001):
                found[at] = Suspicion("a total")
    return found


def _first_numbers(table: Table, columns: list[int]) -> dict[int, _Column]:
    """Each column's first numbers, with 0 for a cell that has none.

    Rows with no numbers and rows of totals are left out, as they would hide a pattern.
    """
    reader = Numbers(table.grid.delimiter, table.layout)
    rows = [row.cells for row in table.first_rows[:_SAMPLE_ROWS] if not row.fault]
    reader.learn(cells[at] for cells in rows for at in columns)

    def number(cell: str) -> float:
        try:
            return min(max(reader.read(cell), -1e150), 1e150)
        except ValueError:
            return 0.0

    is_total = re.compile(rf"({TOTAL_WORDS})\b", re.IGNORECASE).match
    read = [
        [number(cells[at]) for at in columns] for cells in rows if not any(map(is_total, cells))
    ]
    read = [row for row in read if any(row)]
    return {at: [row[place] for row in read] for place, at in enumerate(columns)}


def _is_index(
    column: int, numbers: dict[int, _Column], id_column: int | None, any_is_declared: bool
) -> bool:
    """Whether a column is an index, by its values alone.

    The shorter the table, the more its place must speak for it too.
    """
    values = numbers[column]
    if id_column is None and column == min(numbers) and len(numbers) > 1:
        return any_is_declared or (len(values) > 2 and _rises(values))
    if not all(later == earlier + 1 for earlier, later in pairwise(values)):
        return False
    has_fractions = not all(x.is_integer() for each in numbers.values() for x in each)
    fewest = 2 if column < (id_column or 0) else 3 if has_fractions else 5
    return len(values) >= (fewest if values[0] in (0, 1) else 5)


def _rises(values: _Column) -> bool:
    return all(earlier <= later for earlier, later in pairwise(values))


def _are_times(values: _Column) -> bool:
    """Whether all are times: as 20260105, a spreadsheet's days, or s, ms, us or ns since 1970."""
    if all(40_000 < value < 50_000 for value in values):
        return True
    return all(_DAY.fullmatch(f"{value:.0f}") for value in values) or any(
        all(1e9 <= value / scale < 2.2e9 for value in values) for scale in (1, 1e3, 1e6, 1e9)
    )


def _dwarfs(column: int, numbers: dict[int, _Column]) -> bool:
    least = min(numbers[column])
    small = sum(10 * max(values) < least for values in numbers.values())
    return 2 * small >= len(numbers) - 1 and (small > 0 or least > 1e9)


def _dwarfs_all(column: int, numbers: dict[int, _Column]) -> bool:
    """Whether a column is so far above all others that it would win every arrival."""
    least = min((value for value in numbers[column] if value), default=0.0)
    others = (max(values) for at, values in numbers.items() if at != column)
    return len(numbers) > 2 and least >= 1000 and all(100 * most < least for most in others)


def _sums_up(values: _Column, rows: list[tuple[float, ...]]) -> bool:
    filled = [[value for value in row if value] or [0.0] for row in rows]
    measures = math.fsum, statistics.fmean, statistics.median, max, min, len
    return any(
        _agree(values, [float(measure(row)) for row in each], 0.02)
        for measure in measures
        for each in (rows, filled)
    )


def _agree(values: _Column, others: _Column, tolerance: float) -> bool:
    pairs = zip(values, others, strict=True)
    return all(math.isclose(one, other, rel_tol=tolerance) for one, other in pairs)
