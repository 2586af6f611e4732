"""Files of decisions and witnesses, as commands write them and `verify` reads them back."""

import contextlib
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple

import msgspec
from msgspec.structs import asdict, replace

from adapters.errors import Failure, UsageError
from adapters.files.encoding import compose
from adapters.files.header import find_table
from adapters.files.json_values import json_values
from adapters.files.layout import Layout
from adapters.files.output import open_output, write_rows
from adapters.files.rows import Row, heading
from adapters.files.text import TextFile, Unreadable
from allocator.errors import quote
from allocator.messages.arrivals import Decision, Winner, winners_of
from allocator.messages.certificates import Witness

_COLUMNS = Decision.__struct_fields__[: Decision.__struct_fields__.index("meta") + 1]
# Where a pool has rules. `place` counts an arrival's winners, each of whom has a row.
_WITH_RULES = (*_COLUMNS, "place", "reason")
_WITH_TIMES = (*_WITH_RULES, "at", "waited", "replaces")
_NUMBER_COLUMNS = ("epoch", "seq", "gain", "runner_up_gain", "discriminant", "waited")
_BUFFERED_DECISIONS = 256
_HELD_IN_MEMORY_BYTES = 1 << 20
# What a reader of lines makes one line feed of. Files that were joined keep their marks.
_LINE_BREAK = re.compile("(\r\n|[\r\n])\ufeff?")

_encode_lines = msgspec.json.Encoder().encode_lines
_decode_decision = msgspec.json.Decoder(Decision).decode


class Expected(NamedTuple):
    """What is known beforehand about the decisions, which tells the columns that a table needs."""

    has_rules: bool
    has_times: bool
    # An export records its own configuration, and so may bring in either.
    is_export: bool


class DecisionWriter:
    """Writes decisions as JSON Lines, or as CSV with a row for each winner."""

    def __init__(self, file: BinaryIO, as_table: bool, expected: Expected) -> None:
        self._file = file
        self._as_table = as_table
        self._pending: list[Decision] = []
        self._header: tuple[str, ...] = _WITH_RULES if expected.has_rules else _COLUMNS
        self._widest: tuple[str, ...] = _WITH_TIMES if expected.is_export else _WITH_RULES
        if expected.has_times:
            self._header = self._widest = _WITH_TIMES
        # A log can bring in a rule at any point, and the header must have its columns. So until
        # no more can be needed, the decisions wait here.
        self._held: IO[bytes] | None = None
        if as_table:
            self._held = tempfile.SpooledTemporaryFile(_HELD_IN_MEMORY_BYTES)  # noqa: SIM115

    def add(self, decision: Decision) -> None:
        self._pending.append(decision)
        if len(self._pending) >= _BUFFERED_DECISIONS:
            self._flush()

    def close(self) -> None:
        """Write all that is left."""
        self._flush()
        self._write_held()

    def _flush(self) -> None:
        pending, self._pending = self._pending, []
        if self._held is not None:
            if any(x.at for x in pending):
                self._header = self._widest = _WITH_TIMES
            elif any(x.winners is not None or x.reason for x in pending):
                self._header = max(self._header, _WITH_RULES, key=len)
            if self._header == self._widest:
                self._write_held()
        if self._held is not None:
            self._held.write(_encode_lines(pending))
        elif self._as_table:
            self._write_rows(pending)
        else:
            self._file.write(_encode_lines(pending))

    def _write_held(self) -> None:
        held, self._held = self._held, None
        if held is not None:
            write_rows(self._file, [self._header])
            held.seek(0)
            while lines := held.readlines(_HELD_IN_MEMORY_BYTES):
                self._write_rows([_decode_decision(line) for line in lines])
            held.close()

    def _write_rows(self, decisions: list[Decision]) -> None:
        width = len(self._header)
        write_rows(self._file, [row[:width] for each in decisions for row in _rows(each)])


@contextlib.contextmanager
def writing_decisions(path: Path | None, expected: Expected) -> Iterator[DecisionWriter | None]:
    """Open a writer of decisions, in CSV if the name ends in .csv. With no path, it gives None."""
    if path is None:
        yield None
        return
    with open_output(path) as file:
        writer = DecisionWriter(file, path.suffix.lower() == ".csv", expected)
        try:
            yield writer
        finally:
            writer.close()


def _rows(decision: Decision) -> list[list[object]]:
    meta = None if decision.meta is None else msgspec.json.encode(decision.meta).decode()
    shared = asdict(decision) | {"meta": meta}
    rows = [shared | asdict(each) for each in decision.winners or ()] or [shared]
    places: Sequence[int | None] = [None if decision.winners is None else 0]
    if decision.winners:
        places = range(1, len(rows) + 1)
    last = decision.reason, decision.at, decision.waited, decision.replaces
    return [
        [*(row[name] for name in _COLUMNS), place, *last]
        for row, place in zip(rows, places, strict=True)
    ]


def read_decisions(file: TextFile) -> Iterator[Decision]:
    """Read back the decisions that a `DecisionWriter` wrote. Raises `Failure` at a bad one."""
    line = 0
    try:
        if file.suffix == ".csv":
            table = find_table(file, Layout(), _header_score, trim=False)
            if table is None or not table.is_recognised:
                raise UsageError(f"{file.name} is not a table of decisions")
            names = [heading(cell).replace(" ", "_") for cell in table.header]
            decision = None
            for row in table.unparsed_rows():
                line = row.line
                read, place = _from_cells(dict(zip(names, row.cells, strict=False)), row.fault)
                if place > 1:
                    decision = _with_winner(decision, read, place)
                    continue
                if decision:
                    yield decision
                decision = read
            if decision:
                yield decision
        else:
            for line, record in json_values(file):  # noqa: B007
                yield _decode_decision(record)
    except (ValueError, msgspec.DecodeError, Unreadable) as error:
        raise Failure(f"{file.name}, line {line or 1}: not a decision: {error}") from None


def as_in_a_table(decision: Decision) -> Decision:
    """The decision as it reads back from CSV, in whose cells all kinds of line break are alike."""
    texts = decision.id, decision.user, decision.runner_up, decision.replaces
    id, user, runner_up, replaces = (x and _LINE_BREAK.sub("\n", x) for x in texts)
    winners = decision.winners and [
        Winner(_LINE_BREAK.sub("\n", each.user), each.gain) for each in decision.winners
    ]
    return replace(
        decision, id=id, user=user, runner_up=runner_up, winners=winners, replaces=replaces
    )


def _header_score(rows: Sequence[Row], at: int) -> int:
    return int("runner up gain" in map(heading, rows[at].cells))


def _from_cells(cells: dict[str, str], fault: str | None) -> tuple[Decision, int]:
    if fault:
        raise ValueError(fault)
    fields: dict[str, Any] = {name: cell.removeprefix("'") or None for name, cell in cells.items()}
    for name in _NUMBER_COLUMNS:
        # They were written with no separator for thousands, so a comma is a decimal mark.
        if number := fields.get(name):
            fields[name] = number.strip().replace(",", ".")
    fields["meta"] = msgspec.json.decode(fields.get("meta") or "null")
    place = fields.pop("place", None)
    decision = msgspec.convert(fields, Decision, strict=False)
    if place is None:
        return decision, 0
    winners, number = winners_of(decision), float(place.replace(",", "."))
    if not number.is_integer() or number < 0 or bool(number) != bool(winners):
        raise ValueError(
            f"a row {'with' if winners else 'without'} a user has place {quote(place)}"
        )
    return replace(decision, winners=winners), int(number)


def _with_winner(decision: Decision | None, row: Decision, place: int) -> Decision:
    if decision is None or len(decision.winners or ()) != place - 1:
        raise ValueError(f"the row has place {place}, but does not follow place {place - 1}")
    if replace(row, user=decision.user, gain=decision.gain, winners=decision.winners) != decision:
        raise ValueError("the row differs from that of the first winner in more than user and gain")
    return replace(decision, winners=winners_of(decision) + winners_of(row))


def read_witnesses(file: TextFile) -> list[Witness]:
    """Read the witnesses in a JSON file. Raises `Failure` if one is bad or there is none."""
    try:
        values = json_values(file)
        witnesses = [msgspec.json.decode(compose(value), type=Witness) for _, value in values]
    except (ValueError, msgspec.DecodeError, Unreadable) as error:
        raise Failure(f"{file.name}: not a witness: {error}") from None
    if not witnesses:
        raise Failure(f"{file.name} holds no witness")
    return witnesses
