"""Rows from the sheets of an .xlsx, .xlsb, .xls or .ods workbook.

They are unpacked by a process of its own, under a limit on memory. Calamine makes room for
every cell between the first and the last, and ends its process when it cannot.
"""

import json
import re
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from adapters.errors import UsageError
from adapters.files.grid import Grid
from adapters.files.layout import Layout
from adapters.files.rows import Row, as_cell
from adapters.files.text import TextFile
from allocator.errors import quote, suggest

_PROGRAM = Path(__file__).with_name("workbook_process.py")
_LEAST_MEMORY_BYTES = 512 << 20
_MOST_SECONDS = 600
_TOO_LARGE = ("memory allocation", "MemoryError", "capacity overflow", "limit exceeded")


class Sheet(Grid):
    """Reads one sheet's rows from the file of JSON lines that its workbook was unpacked into."""

    def __init__(self, name: str, unpacked: IO[bytes], start: int) -> None:
        self.sheet, self.format = name, f"sheet {quote(name)} of a workbook"
        self._unpacked, self._start = unpacked, start

    def read(self) -> Iterator[Row]:
        # The sheets share the file, so each keeps its own position.
        position = self._start
        while True:
            self._unpacked.seek(position)
            if not (record := self._unpacked.readline()).startswith(b"["):
                return
            position += len(record)
            line, values = json.loads(record)
            yield Row(line, [as_cell(value) for value in values])


def sheets_of(file: TextFile, layout: Layout) -> list[Grid]:
    """Unpack the sheet that is asked for, or else each worksheet that is visible."""
    unpacked = _unpack(file, layout.sheet)
    names = json.loads(unpacked.readline())
    sheets: list[Grid] = [
        Sheet(json.loads(record), unpacked, unpacked.tell())
        for record in unpacked
        if not record.startswith(b"[")
    ]
    if layout.sheet and not sheets:
        hint = suggest(layout.sheet, names) or f"; it has {', '.join(map(quote, names[:20]))}"
        raise UsageError(f"{file.name} has no sheet {quote(layout.sheet)}{hint}")
    return sheets


def _unpack(file: TextFile, sheet: str | None) -> IO[bytes]:
    path = file.saved()
    _check_archive(file, path)
    unpacked = file.closing(tempfile.TemporaryFile())  # noqa: SIM115
    memory = _LEAST_MEMORY_BYTES + file.limits.gzip_expansion * path.stat().st_size
    request = {"path": str(path), "sheet": sheet, "memory": memory}
    # -P keeps the program's folder off the path, where numbers.py would hide Python's own.
    command = [sys.executable, "-P", str(_PROGRAM), json.dumps(request)]
    try:
        child = subprocess.run(
            command, stdout=unpacked, stderr=subprocess.PIPE, timeout=_MOST_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise UsageError(f"{file.name} did not unpack in {_MOST_SECONDS} s") from None
    if child.returncode:
        raise UsageError(_explain(file, child.stderr.decode(errors="replace"), memory))
    unpacked.seek(0)
    return unpacked


def _check_archive(file: TextFile, path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, ValueError, OSError, NotImplementedError):
        return  # An .xls file is no archive, and damage is reported when it is unpacked.
    file.check_expansion(size)


def _explain(file: TextFile, errors: str, memory: int) -> str:
    if any(words in errors for words in _TOO_LARGE):
        return (
            f"{file.name} unpacks to more than {memory >> 20:,} MB. Delete any stray cell far from "
            "the table, save the sheet as CSV, or raise limits.gzip_expansion"
        )
    if written := re.search(r"OSError: \[Errno \d+\] (.*)", errors):
        return file.no_room(written[1])
    if "PasswordError" in errors:
        return f"{file.name} is protected by a password; save it without one"
    cause = errors.strip().rpartition("\n")[2].partition(": ")[2] or "it could not be unpacked"
    return f"{file.name} is not a workbook, or is damaged: {cause[:200]}"
