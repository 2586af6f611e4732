"""Rows from one sheet of an .xlsx, .xlsb, .xls or .ods workbook.

The sheet is unpacked by a process of its own, under a limit on memory. Calamine makes room for
every cell between the first and the last, and ends its process when it cannot.
"""

import json
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

from adapters.errors import UsageError
from adapters.files.layout import Layout
from adapters.files.rows import Grid, Row, as_cell
from adapters.files.text import TextFile
from allocator.errors import quote, suggest

_PROGRAM = Path(__file__).with_name("workbook_process.py")
_LEAST_MEMORY_BYTES = 512 << 20
_MOST_SECONDS = 600


class Workbook(Grid):
    def __init__(self, file: TextFile, layout: Layout) -> None:
        path = file.saved()
        _check_archive(file, path)
        self._rows = file.closing(tempfile.TemporaryFile())  # noqa: SIM115
        memory = _LEAST_MEMORY_BYTES + file.limits.gzip_expansion * path.stat().st_size
        request = {"path": str(path), "sheet": layout.sheet, "memory": memory}
        # -P keeps the program's folder off the path, where numbers.py would hide Python's own.
        command = [sys.executable, "-P", str(_PROGRAM), json.dumps(request)]
        try:
            child = subprocess.run(
                command, stdout=self._rows, stderr=subprocess.PIPE, timeout=_MOST_SECONDS
            )
        except subprocess.TimeoutExpired:
            raise UsageError(f"{file.name} did not unpack in {_MOST_SECONDS} s") from None
        if child.returncode:
            raise UsageError(_explain(file, child.stderr.decode(errors="replace"), memory))
        self._rows.seek(0)
        found = json.loads(self._rows.readline())
        sheet, others = found["sheet"], found["others"]
        if sheet is None:
            names = ", ".join(map(quote, others[:20]))
            hint = suggest(layout.sheet or "", others) or f"; it has {names}"
            problem = f"has no sheet {quote(layout.sheet)}{hint}" if layout.sheet else "is empty"
            raise UsageError(f"{file.name} {problem}")
        self.format = f"sheet {quote(sheet)} of a workbook"
        if others:
            file.doubt(
                0,
                f"only sheet {quote(sheet)} is read, and not {', '.join(map(quote, others[:5]))}; "
                f"choose with {layout.option('sheet', sheet)} or "
                f"{layout.option('sheet', others[0])}",
            )

    def read(self) -> Iterator[Row]:
        for line, values in map(json.loads, self._rows):
            yield Row(line, [as_cell(value) for value in values])


def _check_archive(file: TextFile, path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, ValueError, OSError, NotImplementedError):
        return  # An .xls file is no archive, and damage is reported when it is unpacked.
    file.check_expansion(size)


def _explain(file: TextFile, errors: str, memory: int) -> str:
    if any(words in errors for words in ("memory allocation", "MemoryError", "capacity overflow")):
        return (
            f"{file.name} unpacks to more than {memory >> 20:,} MB. Delete any stray cell far from "
            "the table, save the sheet as CSV, or raise limits.gzip_expansion"
        )
    if "PasswordError" in errors:
        return f"{file.name} is protected by a password; save it without one"
    cause = errors.strip().rpartition("\n")[2].partition(": ")[2] or "it could not be unpacked"
    return f"{file.name} is not a workbook, or is damaged: {cause[:200]}"
