"""Which columns of a wide table hold amounts, and which an index, a date, a total or remarks."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise

from adapters.files.numbers import Numbers
from adapters.files.rows import heading
from adapters.files.table import Table
from adapters.files.totals import TOTAL_WORDS

USER_HEADING = re.compile(
    r"(user|reviewer|referee|bidder|advertiser|student|agent|worker|driver|member|person|employee"
    r"|instructor|teacher|ta|assignee|judge|volunteer|participant|ad group|campaign)s? ?(id|name)?"
)
OFFER_HEADING = re.compile(
    r"(\w+ )?(offer|score|bid|value|rating|affinity|similarity|preference|utility|weight|amount"
    r"|price|points|cpc)s?"
)
_BY_HEADING = {
    "an index": re.compile(
        r"index|idx|level \d|unnamed: \d+|#|(row|line|serial|s)\.? ?(no|nr|num|number)\.?|row|no\.?"
        r"|nr\.?|num|number|seq|sequence|rank|order|(.* )?id|(paper|item|row|response)id"
    ),
    "a date": re.compile(
        r"(.* )?(time|date|timestamp|datetime|datum|zeit|zeitstempel)( ?\(.*\)| utc| ms)?|ts|epoch"
        r"|year|month|week|day|hour|when|deadline|(created|updated|submitted)( at)?"
    ),
    "a total": re.compile(rf"(.* )?({TOTAL_WORDS}|average|avg|mean|median|count)\b.*|overall|all"),
}
# These are people's names too, so the heading alone says nothing.
_EXTREME = re.compile(r"(max|min)(imum)?|best")
_DAY = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")
_WITH_A_UNIT = re.compile(r"[~<>]?\d+([.,]\d+)? ?[^\W\d]+|[~<>]\d+([.,]\d+)?")
_SAMPLE_ROWS = 200
USUAL_VALUES = {"yes": 2, "maybe": 1, "no": 0, "conflict": 0, "true": 1, "false": 0}

_Column = list[float]


def free_columns(table: Table, taken: Collection[int]) -> list[int]:
    """Those that have a heading and no role, and that the user has not left out."""
    ignored = [table.named_column(title, "--columns ignore") for title in table.layout.ignored]
    others = {*taken, *ignored, *table.index_columns}
    return [at for at, title in enumerate(table.header) if title and at not in others]


def amount_columns(
    table: Table, free: Sequence[int], declared: Collection[int], has_id: bool, admits_others: bool
) -> list[int]:
    """A column that is not declared is left out only if both its heading and values say so.

    Where no others are admitted either sign is enough, as it could not be read anyway.
    """
    layout, file = table.layout, table.file
    sure = {*declared, *(table.named_column(title, "--columns keep") for title in layout.kept)}
    words = [at for at in free if table.holds_words(at)]
    found = [at for at in free if at in sure or at not in words]
    for at in words if found else ():
        if at not in sure:
            _leave_out_words(table, at, has_id, admits_others)
    suspects = _suspects(table, found, sure, has_id) if set(found) - sure else {}
    for at, (what, is_certain) in suspects.items():
        name, title = table.name(at), table.header[at]
        keep, ignore = (layout.option("columns", {key: title}) for key in ("keep", "ignore"))
        if what == "an index" and not has_id:
            keep = f"{layout.option('columns', {'id': title})} takes the ids from it, and {keep}"
        if is_certain or not admits_others:
            found.remove(at)
            problem = f"{name} looks like {what} and is left out; {keep} reads it as amounts"
            if is_certain:
                file.warn(0, problem)
            else:
                file.doubt(0, f"{problem}, {ignore} confirms it")
        else:
            problem = f"{name} looks like {what}, but is read as amounts"
            file.doubt(0, f"{problem}; {ignore} leaves it out, {keep} confirms it")
    return found


def values_option(table: Table, columns: Sequence[int]) -> str | None:
    """How to give numbers to the words in these columns, if they are few."""
    counts = Counter(cell.casefold() for at in columns for cell in table.sample(at))
    if not 0 < len(counts) <= 12 or max(map(len, counts)) > 40:
        return None
    values = {word: USUAL_VALUES.get(word, 1) for word in counts}
    return table.layout.option("values", dict(sorted(values.items(), key=lambda pair: -pair[1])))


def counts_up(cells: Sequence[str]) -> bool:
    if not all(cell.isascii() and cell.isdigit() and len(cell) < 19 for cell in cells):
        return False
    return all(int(later) == int(earlier) + 1 for earlier, later in pairwise(cells))


def _leave_out_words(table: Table, column: int, has_id: bool, may_be_amounts: bool) -> None:
    cells, title, option = table.sample(column), table.header[column], table.layout.option
    problem = f"{table.name(column)} holds no numbers and is left out"
    are_answers = {cell.casefold() for cell in cells} <= USUAL_VALUES.keys()
    if may_be_amounts and (are_answers or all(map(_WITH_A_UNIT.fullmatch, cells))):
        values = values_option(table, [column]) or option("values")
        ignore = option("columns", {"ignore": title})
        table.file.doubt(0, f"{problem}; {values} reads it, {ignore} confirms it")
    elif not has_id and len(set(cells)) == len(cells):
        table.file.warn(0, f"{problem}; {option('columns', {'id': title})} takes the ids from it")
    else:
        table.file.warn(0, problem)


def _suspects(
    table: Table, columns: list[int], sure: Collection[int], has_id: bool
) -> dict[int, tuple[str, bool]]:
    """What each column that may hold no amounts looks like, and whether that is certain."""
    numbers = _first_numbers(table, columns)
    titles = {at: heading(table.header[at]) for at in columns if at not in sure}
    named = {
        at: what
        for at, title in titles.items()
        for what, pattern in _BY_HEADING.items()
        if pattern.fullmatch(title)
    }
    found: dict[int, tuple[str, bool]] = {}
    for at, title in titles.items():
        values, what = numbers[at], named.get(at)
        is_whole = all(value.is_integer() for value in values)
        are_ids = is_whole and len(set(values)) == len(values)
        is_first = at == columns[0] and len(columns) > 1
        if what == "a total" or not any(values):
            continue
        if what == "a date":
            found[at] = what, _are_times(values) or (min(values) > 1900 and _rises(values))
        elif what:
            found[at] = what, are_ids
        elif _are_times(values) and _dwarfs(at, numbers):
            found[at] = "a date", False
        elif are_ids and _are_ids(values, is_first and not has_id, bool(sure)):
            found[at] = "an index", False
        elif is_whole and USER_HEADING.fullmatch(title):
            found[at] = "a list of users", False
    totals = [at for at, title in titles.items() if named.get(at) == "a total"]
    totals += [at for at, title in titles.items() if _EXTREME.fullmatch(title)]
    parts = [at for at in columns if at not in found and at not in totals]
    rows = list(zip(*(numbers[at] for at in parts), strict=True))
    for at in totals:
        is_certain = len(parts) > 1 and _sums_up(numbers[at], rows)
        if at in named or (is_certain and len(rows) > 2):
            found[at] = "a total", is_certain and at in named
    sums = [math.fsum(row) for row in rows]
    if sum(sum(map(bool, row)) > 2 for row in rows) > 2:
        for at in set(parts) & titles.keys():
            if _agree([2 * value for value in numbers[at]], sums, 0.001):
                found[at] = "a total", False
    return dict(sorted(found.items()))


def _first_numbers(table: Table, columns: list[int]) -> dict[int, _Column]:
    """0 for a cell with none. Rows with no numbers and rows of totals would hide a pattern."""
    reader = Numbers(table.grid.delimiter, table.layout.decimal)
    rows = [row.cells for row in table.first_rows[:_SAMPLE_ROWS] if not row.fault]
    reader.learn(cells[at] for cells in rows for at in columns)

    def number(cell: str) -> float:
        try:
            found = table.layout.values.get(cell.casefold())
            return min(max(reader.read(cell) if found is None else found, -1e150), 1e150)
        except ValueError:
            return 0.0

    is_total = re.compile(rf"({TOTAL_WORDS})\b", re.IGNORECASE).match
    read = [
        [number(cells[at]) for at in columns] for cells in rows if not any(map(is_total, cells))
    ]
    read = [row for row in read if any(row)]
    return {at: [row[place] for row in read] for place, at in enumerate(columns)}


def _are_ids(values: _Column, is_first_with_no_id: bool, others_are_declared: bool) -> bool:
    in_steps = all(later == earlier + 1 for earlier, later in pairwise(values))
    if is_first_with_no_id:
        return others_are_declared or (len(values) > 2 and _rises(values))
    return in_steps and len(values) > 4


def _rises(values: _Column) -> bool:
    return all(earlier <= later for earlier, later in pairwise(values))


def _are_times(values: _Column) -> bool:
    """As 20260105, as a spreadsheet's days, or as seconds or a fraction of them since 1970."""
    if all(40_000 < value < 50_000 for value in values):
        return True
    return all(_DAY.fullmatch(f"{value:.0f}") for value in values) or any(
        all(1e9 <= value / scale < 2.2e9 for value in values) for scale in (1, 1e3, 1e6, 1e9)
    )


def _dwarfs(column: int, numbers: dict[int, _Column]) -> bool:
    least = min(numbers[column])
    small = sum(10 * max(values) < least for values in numbers.values())
    return 2 * small >= len(numbers) - 1 and (small > 0 or least > 1e9)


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
