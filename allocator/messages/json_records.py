"""From a message's bytes to its records, and from a record to its fields.

Only when strict JSON fails is more tried, so that one bad record never spoils the others of a
batch, and its rejection can name it.
"""

import contextlib
import re
from typing import Any, Final

import msgspec

from allocator.errors import Rejected, as_rejection

_BYTE_ORDER_MARK: Final = b"\xef\xbb\xbf"
# C programs often send the NUL that ends their string.
_PADDING: Final = b" \t\r\n\x0b\x0c\0"
_STRING: Final = rb'"(?:[^"\\]++|\\.)*+"?'
_STRING_OR_NON_FINITE: Final = re.compile(rb"(%s)|NaN|Infinity" % _STRING, re.DOTALL)
_STRING_OR_MARK: Final = re.compile(rb"%s|[\[\]{},]" % _STRING, re.DOTALL)
_ESCAPE: Final = re.compile(
    rb"\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}|(\\ud[89a-f][0-9a-f]{2})|\\.",
    re.IGNORECASE | re.DOTALL,
)
_UNREADABLE: Final = (ValueError, msgspec.DecodeError, RecursionError)

_decode: Final = msgspec.json.Decoder().decode
_decode_array: Final = msgspec.json.Decoder(list[msgspec.Raw]).decode
_decode_raw: Final = msgspec.json.Decoder(msgspec.Raw).decode
# With the hook 1e999 is read as infinity, and its refusal can name the arrival and the user.
_decode_with_infinity: Final = msgspec.json.Decoder(float_hook=float).decode


def split_records(payload: bytes) -> tuple[list[bytes], bool]:
    """A message's records, and whether it is a batch."""
    if not (payload.startswith(b"{") and payload[-1] == ord("}")):
        payload = payload.removeprefix(_BYTE_ORDER_MARK).strip(_PADDING)
    if payload.startswith(b"["):
        return _elements(payload), True
    if ord("\n") not in payload or _is_one_value(payload):
        return [payload], False
    lines = [line.strip(_PADDING) for line in payload.split(b"\n")]
    if not any(line[:1] + line[-1:] == b"{}" for line in lines):
        return [payload], False  # One broken object over several lines.
    return [line for line in lines if line], True


def parse(record: bytes) -> Any:
    """Decode one record's JSON, leniently if need be. Raises `Rejected` if it cannot be read."""
    try:
        return _decode(record)
    except _UNREADABLE:
        return _parse_leniently(record)


def id_in_broken(record: bytes) -> object:
    """The `id` of an object that is not valid JSON as a whole, if that member is."""
    for member in _outer_parts(record) or []:
        if member.lstrip().startswith(b'"id"'):
            with contextlib.suppress(*_UNREADABLE):
                return _decode(b"{%s}" % member)["id"]
    return None


def _parse_leniently(record: bytes) -> Any:
    """Decode what common producers write though JSON forbids it.

    Python writes NaN and Infinity, and JavaScript half of an emoji where text was cut.
    """
    finite = _STRING_OR_NON_FINITE.sub(lambda match: match[1] or b"1e999", record)
    try:
        fields = _decode_with_infinity(_replace_lone_surrogates(finite, rb"\ufffd"))
        other = _decode_with_infinity(_replace_lone_surrogates(finite, b"?"))
        # Only `meta` may be repaired: two broken ids or names must never become the same.
        is_intact = not isinstance(fields, dict) or {**fields, "meta": 0} == {**other, "meta": 0}
    except _UNREADABLE as error:
        raise _explained(error, record) from None
    if not is_intact:
        raise Rejected("malformed", "not valid JSON: a string holds half of a surrogate pair")
    return fields


def _replace_lone_surrogates(record: bytes, replacement: bytes) -> bytes:
    return _ESCAPE.sub(lambda match: replacement if match[1] else match[0], record)


def _elements(array: bytes) -> list[bytes]:
    try:
        return [bytes(element) for element in _decode_array(array)]
    except _UNREADABLE as error:
        parts = _outer_parts(array)
        if parts is None:
            raise _explained(error, array) from None
        return [part.strip() for part in parts if part.strip()]


def _outer_parts(text: bytes) -> list[bytes] | None:
    """What stands between the commas of the outermost brackets. None unless they close last."""
    parts: list[bytes] = []
    depth, start = 0, 1
    for match in _STRING_OR_MARK.finditer(text):
        mark = match[0]
        if mark == b"[" or mark == b"{":
            depth += 1
        elif mark == b"]" or mark == b"}":
            depth -= 1
        if depth <= 0:
            return [*parts, text[start:-1]] if match.end() == len(text) else None
        if depth == 1 and mark == b",":
            parts.append(text[start : match.start()])
            start = match.end()
    return None


def _is_one_value(payload: bytes) -> bool:
    try:
        _decode_raw(payload)
    except _UNREADABLE:
        return payload.startswith(b"{") and _outer_parts(payload) is not None
    return True


def _explained(error: BaseException, record: bytes) -> Rejected:
    if isinstance(error, RecursionError):
        return as_rejection(error)
    if isinstance(error, UnicodeDecodeError):
        return Rejected("malformed", "not valid UTF-8")
    detail = str(error).removeprefix("JSON is malformed: ") if record else "it is empty"
    return Rejected("malformed", f"not valid JSON: {detail}")
