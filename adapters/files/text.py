"""The one place where input files are opened: streamed, unzipped, decoded and split into lines."""

import contextlib
import gzip
import io
import logging
import os
import re
import stat
import sys
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Self, TypeVar

from adapters.errors import Failure, UsageError, explain
from adapters.files.encoding import compose, to_utf8
from allocator.messages.limits import Limits

log = logging.getLogger(__name__)

Resource = TypeVar("Resource")

_CHUNK_BYTES = 1 << 16
_HEAD_LINES = 50
# A recorded configuration is one line, and may be this many times a message's size.
LONGEST_LINE_IN_MESSAGES = 64
_FREE_EXPANSION_BYTES = 8 << 20
# By their first bytes. Text may start with PAR1 too, but not with a control character after it.
_BINARY = {
    "a workbook": re.compile(rb"PK\x03\x04|\xd0\xcf\x11\xe0"),
    "a Parquet file": re.compile(rb"PAR1[\x15\x00]"),
    "a NumPy matrix": re.compile(rb"\x93NUMPY"),
}
_DATABASE = b"SQLite format 3\0"


class Unreadable(Exception):
    """The file cannot be read past this point."""


@dataclass
class ReadProgress:
    """How far a file has been read, for progress bars and for telling that it is cut off."""

    bytes_read: int = 0
    # The number of the last line, once it is known to lack its line break.
    unterminated_line: int | None = None


class _Counted(io.RawIOBase):
    """Counts what is read, and hands over what a pipe has without waiting for more."""

    def __init__(self, file: io.BufferedReader, progress: ReadProgress) -> None:
        self._file = file
        self._progress = progress

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        data = self._file.read1(size)
        self._progress.bytes_read += len(data)
        return data


class TextFile:
    """An input file or standard input, read once as UTF-8, with the warnings that are about it.

    `binary` says what the file is if it is not text, and then only `saved` can read it.
    """

    def __init__(self, path: Path, limits: Limits, encoding: str | None = None) -> None:
        is_input = str(path) == "-"
        self.name = "standard input" if is_input else str(path)
        self.suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        try:
            # Not sys.stdin itself, which Python cannot close at exit while a thread reads it.
            source = sys.stdin.fileno() if is_input else path
            self._file = open(source, "rb", closefd=not is_input)  # noqa: SIM115
            status = os.fstat(self._file.fileno())
            magic = self._file.peek(16)[:16]
        except OSError as error:
            raise UsageError(f"cannot read {self.name}: {explain(error)}") from None
        self.is_pipe = not stat.S_ISREG(status.st_mode)
        self.size_bytes = None if self.is_pipe else status.st_size or None
        if magic == _DATABASE:
            self._file.close()
            raise UsageError(
                f"{self.name} is a database; `allocator export` writes a journal as a log"
            )
        self.limits = limits
        self.progress = ReadProgress()
        # What a place in the file is called, and how many warnings said that it may be misread.
        self.unit = "line"
        self.doubts = 0
        self._resources = contextlib.ExitStack()
        self._raw = _Counted(self._file, self.progress)
        self._head: list[bytes] = []
        self._deferred: Unreadable | None = None
        self._bytes = self._unzipped(magic[:2] == b"\x1f\x8b")
        if magic[:2] == b"\x1f\x8b":
            try:
                magic = next(self._bytes, b"")
                self._bytes = chain([magic], self._bytes)
            except Unreadable as error:
                self._deferred = error
        self.binary = next((name for name, start in _BINARY.items() if start.match(magic)), None)
        self._chunks = to_utf8(self._bytes, self.name, encoding)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()
        # Closing would wait for a thread that is still reading a pipe.
        if not self.is_pipe:
            self._file.close()

    def closing(self, resource: contextlib.AbstractContextManager[Resource]) -> Resource:
        """Keep a resource open for as long as the file is."""
        return self._resources.enter_context(resource)

    def place(self, line: int) -> str:
        """The file's name and a place in it, for a message. Line 0 means the file as a whole."""
        return f"{self.name}, {self.unit} {line}" if line else self.name

    def warn(self, line: int, message: str) -> None:
        """Warn of something that is left out, and almost surely rightly."""
        log.warning("%s: %s", self.place(line), message)

    def doubt(self, line: int, message: str) -> None:
        """Warn of a possible misread. `send` stops for it, and `solve` claims no optimum."""
        self.doubts += 1
        self.warn(line, message)

    def saved(self) -> Path:
        """A copy in which a reader can seek, as it cannot in a pipe or a gzipped file."""
        try:
            path = Path(self.closing(tempfile.NamedTemporaryFile()).name)  # noqa: SIM115
            with path.open("wb") as copy:
                copy.writelines(self._bytes)
        except OSError as error:
            raise Failure(self.no_room(explain(error))) from None
        return path

    def no_room(self, cause: str) -> str:
        """The message for a temporary file that cannot be written."""
        return (
            f"cannot unpack {self.name} to a temporary file: {cause}; TMPDIR names another folder"
        )

    def check_expansion(self, unpacked_bytes: int) -> None:
        """Raise `Unreadable` if what was read so far unpacks to more than the limit allows."""
        most = self.limits.gzip_expansion
        if unpacked_bytes > max(_FREE_EXPANSION_BYTES, most * self.progress.bytes_read):
            raise Unreadable(f"it expands by more than limits.gzip_expansion, {most}")

    def head(self, lines: int = _HEAD_LINES) -> list[bytes]:
        """At least the first few lines that are not blank, without consuming them."""
        try:
            while len(b"".join(self._head).strip().splitlines()) <= lines:
                chunk = next(self._chunks, None)
                if chunk is None:
                    break
                self._head.append(chunk)
                if sum(map(len, self._head)) > self.limits.message_bytes:
                    break
        except Unreadable as error:
            self._deferred = error
        return [compose(line) for line in b"".join(self._head).splitlines()]

    def chunks(self) -> Iterator[bytes]:
        """The text as UTF-8 in pieces of any size, starting with what `head` has looked at."""
        if self.binary:
            raise Unreadable(f"it is {self.binary}, and not text")
        while self._head:
            yield self._head.pop(0)
        if self._deferred:
            raise self._deferred
        yield from self._chunks

    def line_blocks(self) -> Iterator[list[bytes]]:
        """Lines without their breaks, many at a time."""
        longest = LONGEST_LINE_IN_MESSAGES * self.limits.message_bytes
        partial: list[bytes] = []
        count = partial_bytes = 0
        after_return = False
        for chunk in filter(None, self.chunks()):
            if after_return:
                chunk = chunk.removeprefix(b"\n")
            after_return = chunk.endswith(b"\r")
            end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) + 1
            if end:
                whole = b"".join([*partial, chunk[:end]])
                partial, partial_bytes = [], 0
                lines = whole.splitlines()
                count += len(lines)
                yield lines if whole.isascii() else list(map(compose, lines))
            partial.append(chunk[end:])
            partial_bytes += len(chunk) - end
            if partial_bytes > longest:
                raise Unreadable(
                    f"line {count + 1} has no end in {longest:,} bytes; "
                    f"limits.message_bytes is {self.limits.message_bytes:,}"
                )
        # Old DOS tools end a file with Ctrl-Z.
        if last := b"".join(partial).removesuffix(b"\x1a"):
            self.progress.unterminated_line = count + 1
            yield [compose(last)]

    def _unzipped(self, zipped: bool) -> Iterator[bytes]:
        read = gzip.GzipFile(fileobj=self._raw).read1 if zipped else self._raw.read
        total = 0
        try:
            while chunk := read(_CHUNK_BYTES):
                total += len(chunk)
                self.check_expansion(total)
                yield chunk
        except EOFError:
            raise Unreadable("the compressed file is cut off") from None
        except (gzip.BadGzipFile, zlib.error) as error:
            raise Unreadable(f"the compressed file is damaged: {error}") from None
        except OSError as error:
            raise Unreadable(explain(error)) from None
