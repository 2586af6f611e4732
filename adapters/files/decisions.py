"""Files of decisions and witnesses, as commands write them and `verify` reads them back."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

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
from allocator.messages.arrivals import Decision, winners_of
from allocator.messages.certificates import Witness

_COLUMNS = Decision.__struct_fields__[: Decision.__struct_fields__.index("meta") + 1]
# Only where a pool has rules. `place` counts an arrival's winners, each of whom has a row.
_RULE_COLUMNS = ("place", "reason")
_NUMBER_COLUMNS = ("epoch", "seq", "gain", "runner_up_gain", "discriminant")
_BUFFERED_DECISIONS = 256

_encode_lines = msgspec.json.Encoder().encode_lines
_decode_decision = msgspec.json.Decoder(Decision).decode


class DecisionWriter:
    """Writes decisions as JSON Lines, or as CSV with a row for each winner."""

    def __init__(self, file: BinaryIO, as_table: bool, has_rules: bool) -> None:
        self._file = file
        self._as_table = as_table
        self._pending: list[Decision] = []
        self._has_rules = has_rules
        self._has_header = False

    def add(self, decision: Decision) -> None:
        self._pending.append(decision)
        if len(self._pending) >= _BUFFERED_DECISIONS:
            self.flush()

    def flush(self) -> None:
        if self._as_table:
            self._write_table()
        else:
            self._file.write(_encode_lines(self._pending))
        self._pending.clear()

    def _write_table(self) -> None:
        if not self._has_header:
            # An export may record rules that the configuration has since lost.
            self._has_rules |= any(x.winners is not None or x.reason for x in self._pending)
            header = _COLUMNS + _RULE_COLUMNS if self._has_rules else _COLUMNS
            write_rows(self._file, [header])
            self._has_header = True
        rows = [row for decision in self._pending for row in _rows(decision)]
        if not self._has_rules and any(any(x is not None for x in row[-2:]) for row in rows):
            raise Failure("the log brings in rules that the table has no columns for; write .jsonl")
        write_rows(self._file, rows if self._has_rules else [row[:-2] for row in rows])


@contextlib.contextmanager
def writing_decisions(path: Path | None, has_rules: bool) -> Iterator[DecisionWriter | None]:
    """Open a writer of decisions, in CSV if the name ends in .csv. With no path, it gives None."""
    if path is None:
        yield None
        return
    with open_output(path) as file:
        writer = DecisionWriter(file, path.suffix.lower() == ".csv", has_rules)
        try:
            yield writer
        finally:
            writer.flush()


def _rows(decision: Decision) -> list[list[object]]:
    meta = None if decision.meta is None else msgspec.json.encode(decision.meta).decode()
    shared = asdict(decision) | {"meta": meta}
    rows = [shared | asdict(each) for each in decision.winners or ()] or [shared]
    places: Sequence[int | None] = [None if decision.winners is None else 0]
    if decision.winners:
        places = range(1, len(rows) + 1)
    return [
        [*(row[name] for name in _COLUMNS), place, decision.reason]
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
                if decision and decision.winners and place > 1:
                    decision = _with_winner(decision, read)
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
    return replace(decision, winners=winners_of(decision)), int(place)


def _with_winner(decision: Decision, row: Decision) -> Decision:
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
