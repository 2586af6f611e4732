"""Objects out of a stream of JSON that is not one to a line: an array, or indented objects."""

import re
from collections.abc import Iterator

from adapters.files.text import LONGEST_LINE_IN_MESSAGES, TextFile, Unreadable

_UP_TO_A_BRACKET = re.compile(rb'(?:[^"\[\]{}]++|"(?:[^"\\]++|\\.)*+")*+([\[\]{}])', re.DOTALL)
_BETWEEN_VALUES = b", \t\r\n\x1a"


def json_values(file: TextFile) -> Iterator[tuple[int, bytes]]:
    """Each value with the line that it starts on. An outermost array is opened, not returned."""
    buffer, line = bytearray(), 1
    position = depth = 0
    in_array = False
    for chunk in file.chunks():
        buffer += chunk
        start = 0
        while match := _UP_TO_A_BRACKET.match(buffer, position):
            bracket, position = match[1], match.end()
            if not depth:
                before = buffer[start : position - 1]
                if stray := before.strip(_BETWEEN_VALUES):
                    yield line + before[: before.index(stray)].count(b"\n"), bytes(stray)
                line, start = line + before.count(b"\n"), position - 1
                if bracket == (b"]" if in_array else b"["):
                    in_array, start = not in_array, position
                    continue
            depth = max(0, depth + (1 if bracket in b"[{" else -1))
            if not depth:
                value, start = buffer[start:position], position
                yield line, bytes(value)
                line += value.count(b"\n")
        del buffer[:start]
        position -= start
        # A stretch with no bracket is scanned anew with each chunk, so it is given less room.
        most = file.limits.message_bytes
        if len(buffer) - position > 8 * most or len(buffer) > LONGEST_LINE_IN_MESSAGES * most:
            raise Unreadable(f"the value at line {line} exceeds limits.message_bytes, {most:,}")
    if in_array or buffer.strip(_BETWEEN_VALUES):
        last_line = line + buffer.rstrip().count(b"\n")
        raise Unreadable(f"the file is cut off in its last line, line {last_line}")
