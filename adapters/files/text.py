"""The one place where input files are opened: streamed, unzipped, decoded and split into lines."""

import gzip
import io
import sys
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self, cast

from adapters.errors import UsageError, explain
from adapters.files.encoding import compose, to_utf8
from allocator.messages.limits import Limits

_CHUNK_BYTES = 1 << 16
_HEAD_LINES = 50
# A recorded configuration is one line, and may be this many times a message's size.
LONGEST_LINE_IN_MESSAGES = 64
_FREE_EXPANSION_BYTES = 8 << 20
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"SQLi": "a database; `allocator export` writes a journal as a log",
}


class Unreadable(Exception):
    """The file cannot be read past this point."""


@dataclass
class Progress:
    bytes_read: int = 0
    # The number of the last line, once it is known to lack its line break.
    unterminated_line: int | None = None


class _Counted(io.RawIOBase):
    """Counts what is read, and hands over what a pipe has without waiting for more."""

    def __init__(self, file: io.BufferedReader, progress: Progress) -> None:
        self._file = file
        self._progress = progress

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        data = self._file.read1(size)
        self._progress.bytes_read += len(data)
        return data


class TextFile:
    def __init__(self, path: Path, limits: Limits, encoding: str | None = None) -> None:
        is_input = str(path) == "-"
        self.name = "standard input" if is_input else str(path)
        self.suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        try:
            self._file = cast(io.BufferedReader, sys.stdin.buffer) if is_input else path.open("rb")
            self.size_bytes = None if is_input else path.stat().st_size or None
            magic = self._file.peek(4)[:4]
        except OSError as error:
            raise UsageError(f"cannot read {self.name}: {explain(error)}") from None
        if magic in _NOT_TEXT and (magic != b"SQLi" or self._file.peek(16)[15:16] == b"\0"):
            self._file.close()
            raise UsageError(f"{self.name} is {_NOT_TEXT[magic]}")
        self.limits = limits
        self.progress = Progress()
        self._raw = _Counted(self._file, self.progress)
        self._chunks = to_utf8(self._unzipped(magic[:2] == b"\x1f\x8b"), self.name, encoding)
        self._head: list[bytes] = []
        self._deferred: Unreadable | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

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
        most, total = self.limits.gzip_expansion, 0
        try:
            while chunk := read(_CHUNK_BYTES):
                total += len(chunk)
                if total > _FREE_EXPANSION_BYTES and total > most * self.progress.bytes_read:
                    raise Unreadable(f"it expands by more than limits.gzip_expansion, {most}")
                yield chunk
        except EOFError:
            raise Unreadable("the compressed file is cut off") from None
        except (gzip.BadGzipFile, zlib.error) as error:
            raise Unreadable(f"the compressed file is damaged: {error}") from None
        except OSError as error:
            raise Unreadable(explain(error)) from None
