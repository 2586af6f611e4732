"""From a file's bytes, in whatever encoding, to UTF-8 with composed accents."""

import codecs
import logging
import re
import unicodedata
from collections.abc import Iterator
from itertools import chain

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ESCAPE = re.compile(r"(\\u[0-9a-fA-F]{4}|\\.)")
_WESTERN_WORD = re.compile(r"[^\x00-\x7f]{3,}")


def to_utf8(chunks: Iterator[bytes], name: str, declared: str | None) -> Iterator[bytes]:
    """Convert to UTF-8 from the encoding that is marked, or else declared, or else guessed.

    Bytes that are wrong in the file's encoding stay wrong, and spoil only their own line.
    """
    head = b""
    while len(head) < 4 and (chunk := next(chunks, b"")):
        head += chunk
    encoding = _marked(head) or declared
    chunks = chain([head.removeprefix(codecs.BOM_UTF8)], chunks)
    if encoding is None:
        # ASCII reads the same in all that remain, so the first other byte decides.
        for chunk in chunks:
            if not chunk.isascii():
                if not chunk[-4:].isascii():
                    chunk += next(chunks, b"")
                encoding, chunks = _guess(chunk, name), chain([chunk], chunks)
                break
            yield chunk
    if encoding is None or codecs.lookup(encoding).name == "utf-8":
        yield from chunks
        return
    decoder = codecs.getincrementaldecoder(encoding)(errors="allocator-spoil")
    for chunk in chunks:
        yield decoder.decode(chunk).encode(errors="surrogateescape")
    yield decoder.decode(b"", final=True).encode(errors="surrogateescape")


def compose(line: bytes) -> bytes:
    """The line in Unicode's composed form. A backslash escape never takes an accent."""
    if line.isascii():
        return line
    text = line.decode(errors="surrogateescape")
    if not unicodedata.is_normalized("NFC", text):
        text = "".join(unicodedata.normalize("NFC", part) for part in _ESCAPE.split(text))
    # Files joined end to end keep their marks.
    return text.removeprefix("\ufeff").encode(errors="surrogateescape")


def _marked(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in head[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None


def _guess(sample: bytes, name: str) -> str:
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    # A replacement character that the file itself holds is as right as any other.
    wrong = text.count("\ufffd") - sample.count("\ufffd".encode())
    right = len(text) - len(text.encode("ascii", "ignore")) - wrong
    if right >= wrong:
        return "utf-8"
    encoding = _legacy(b"\n".join(line for line in sample.splitlines() if not line.isascii()))
    if encoding != "utf-8":
        log.warning("%s is not UTF-8; reading it as %s (`encoding` overrides)", name, encoding)
    return encoding


def _legacy(sample: bytes) -> str:
    """Guess the code page of text that is not UTF-8.

    Where nothing fits it says UTF-8, so that each line in doubt is refused and none is misread.
    """
    from charset_normalizer import from_bytes

    western = sample.decode("cp1252", "replace")
    # On a few short names detection is a lottery, and Windows' Western page is the likeliest.
    if "\ufffd" not in western and not _WESTERN_WORD.search(western):
        return "cp1252"
    best = from_bytes(sample, cp_exclusion=["utf_16", "utf_16_le", "utf_16_be"]).best()
    return best.encoding if best and best.coherence else "utf-8"


def _spoil(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return "\udcff", error.end


codecs.register_error("allocator-spoil", _spoil)
