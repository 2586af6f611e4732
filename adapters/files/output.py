"""The files and streams that commands write."""

import contextlib
import csv
import io
import json
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, TextIO

import msgspec

from adapters.errors import Failure, UsageError, explain
from adapters.files.encoding import compose

# What makes a spreadsheet run a cell, and the apostrophe that prevents it.
_RISKY_STARTS = ("=", "+", "-", "@", "'", "\uff1d", "\uff0b", "\uff0d", "\uff20")


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Raise `UsageError` if an output is the same file as an input or as another output."""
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
    """Open a file to write, or standard output for `-`, with plain messages for any failure."""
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
    """Where to print a summary: standard output, unless one of the outputs is written there."""
    return sys.stderr if Path("-") in outputs else sys.stdout


def print_json(out: TextIO, result: object) -> None:
    """Print a result as one line of JSON, in UTF-8 whatever the locale."""
    out.buffer.write(msgspec.json.encode(result) + b"\n")


def as_read_back(line: bytes) -> bytes:
    """JSON that reads back unchanged: files are composed on reading, but escapes are not."""
    if compose(line) == line:
        return line
    escaped = (char if char.isascii() else json.dumps(char)[1:-1] for char in line.decode())
    return "".join(escaped).encode()


def write_rows(file: BinaryIO, rows: Iterable[Iterable[object]]) -> None:
    """Write rows as CSV in which no text can run as a formula."""
    text = io.StringIO()
    cells = ([_as_text(x) if isinstance(x, str) else x for x in row] for row in rows)
    # Text is quoted, so that a spreadsheet set to semicolons cannot start a cell inside it.
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(cells)
    file.write(text.getvalue().encode())


def _as_text(cell: str) -> str:
    return f"'{cell}" if cell.startswith(_RISKY_STARTS) or cell[:1].isspace() else cell
