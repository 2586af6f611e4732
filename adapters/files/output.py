"""Files that commands write, and the decisions and witnesses that `verify` reads back."""

import contextlib
import csv
import io
import json
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import msgspec

from adapters.errors import Failure, UsageError, explain
from adapters.files.encoding import compose
from adapters.files.json_values import json_values
from adapters.files.table import Table, find_header, heading
from adapters.files.text import TextFile, Unreadable
from allocator.messages.arrivals import Decision
from allocator.messages.certificates import Witness

_COLUMNS = Decision.__struct_fields__
_NUMBER_COLUMNS = ("epoch", "seq", "gain", "runner_up_gain", "discriminant")
# What makes a spreadsheet run a cell, and the apostrophe that prevents it.
_RISKY_STARTS = ("=", "+", "-", "@", "'", "\uff1d", "\uff0b", "\uff0d", "\uff20")
_BUFFERED_DECISIONS = 256

_encode_lines = msgspec.json.Encoder().encode_lines
_decode_decision = msgspec.json.Decoder(Decision).decode


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    taken = [path for path in inputs if str(path) != "-"]
    for output in outputs:
        if output is None or str(output) == "-" or output.is_char_device():
            continue
        for other in taken:
            both_exist = output.exists() and other.exists()
            if output.samefile(other) if both_exist else output.resolve() == other.resolve():
                raise UsageError(f"will not write to {output}: this command already uses that file")
        taken.append(output)


@contextlib.contextmanager
def open_output(path: Path) -> Iterator[BinaryIO]:
    try:
        file = contextlib.nullcontext(sys.stdout.buffer) if str(path) == "-" else path.open("wb")
    except OSError as error:
        raise UsageError(f"cannot write {path}: {explain(error)}") from None
    try:
        with file as output:
            yield output
            output.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Failure(f"cannot write {path}: {explain(error)}") from None


def summary_stream(*outputs: Path | None) -> TextIO:
    """Where standard output carries a file, the summary must not get into it."""
    return sys.stderr if Path("-") in outputs else sys.stdout


def print_json(out: TextIO, result: object) -> None:
    """As UTF-8, whatever the locale."""
    out.buffer.write(msgspec.json.encode(result) + b"\n")


def as_read_back(line: bytes) -> bytes:
    """JSON that reads back unchanged: files are composed on reading, but escapes are not."""
    if compose(line) == line:
        return line
    escaped = (char if char.isascii() else json.dumps(char)[1:-1] for char in line.decode())
    return "".join(escaped).encode()


class DecisionWriter:
    def __init__(self, file: BinaryIO, as_table: bool) -> None:
        self._file = file
        self._as_table = as_table
        self._pending: list[Decision] = []
        if as_table:
            self._write_rows([_COLUMNS])

    def add(self, *decisions: Decision) -> None:
        self._pending += decisions
        if len(self._pending) >= _BUFFERED_DECISIONS:
            self.flush()

    def flush(self) -> None:
        if self._as_table:
            self._write_rows(map(_cells, self._pending))
        else:
            self._file.write(_encode_lines(self._pending))
        self._pending.clear()

    def _write_rows(self, rows: Iterable[Iterable[object]]) -> None:
        text = io.StringIO()
        # Text is quoted, so that a spreadsheet set to semicolons cannot start a cell inside it.
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
        self._file.write(text.getvalue().encode())


@contextlib.contextmanager
def writing_decisions(path: Path | None) -> Iterator[DecisionWriter | None]:
    if path is None:
        yield None
        return
    with open_output(path) as file:
        writer = DecisionWriter(file, as_table=path.suffix.lower() == ".csv")
        try:
            yield writer
        finally:
            writer.flush()


def _cells(decision: Decision) -> list[object]:
    *fields, meta = msgspec.structs.astuple(decision)
    fields.append(None if meta is None else msgspec.json.encode(meta).decode())
    return [_as_text(field) if isinstance(field, str) else field for field in fields]


def _as_text(cell: str) -> str:
    return f"'{cell}" if cell.startswith(_RISKY_STARTS) or cell[0].isspace() else cell


def read_decisions(file: TextFile) -> Iterator[Decision]:
    line = 0
    try:
        if file.suffix == ".csv":
            header = find_header(file, lambda cells: "runner up gain" in map(heading, cells))
            if header is None:
                raise UsageError(f"{file.name} is not a table of decisions")
            table = Table(file, header, None, trim=False)
            names = [heading(cell).replace(" ", "_") for cell in table.header]
            for row in table.rows(numeric=()):
                line = row.line
                yield _from_cells(dict(zip(names, row.cells, strict=False)), row.fault)
        else:
            for line, record in json_values(file):  # noqa: B007
                yield _decode_decision(record)
    except (ValueError, msgspec.DecodeError, Unreadable) as error:
        raise Failure(f"{file.name}, line {line or 1}: not a decision: {error}") from None


def _from_cells(cells: dict[str, str], fault: str | None) -> Decision:
    if fault:
        raise ValueError(fault)
    fields: dict[str, Any] = {name: cell.removeprefix("'") or None for name, cell in cells.items()}
    for name in _NUMBER_COLUMNS:
        # They were written with no separator for thousands, so a comma is a decimal mark.
        if number := fields.get(name):
            fields[name] = number.strip().replace(",", ".")
    fields["meta"] = msgspec.json.decode(fields.get("meta") or "null")
    return msgspec.convert(fields, Decision, strict=False)


def read_witnesses(file: TextFile) -> list[Witness]:
    try:
        values = json_values(file)
        witnesses = [msgspec.json.decode(compose(value), type=Witness) for _, value in values]
    except (ValueError, msgspec.DecodeError, Unreadable) as error:
        raise Failure(f"{file.name}: not a witness: {error}") from None
    if not witnesses:
        raise Failure(f"{file.name} holds no witness")
    return witnesses
