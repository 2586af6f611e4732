"""Names of users, kinds and topics: any text, compared in one Unicode form."""

import unicodedata

from allocator.errors import Rejected, quote


def canonical(name: str) -> str:
    """A name with its accents composed, since both forms look alike and must name one thing."""
    return name if name.isascii() else unicodedata.normalize("NFC", name)


def check_name(what: str, name: object, limit_bytes: int) -> str:
    """Return `name` if it is valid, non-empty text within the limit, or raise `Rejected`."""
    if not isinstance(name, str) or not name:
        raise Rejected("malformed", f"{what} must be non-empty text, not {quote(name)}")
    try:
        size = len(name.encode())
    except UnicodeEncodeError:
        raise Rejected("malformed", f"{what} {quote(name)} is not valid Unicode") from None
    if size > limit_bytes:
        raise Rejected(
            "too_large",
            f"{what} {quote(name)} has {size:,} bytes; limits.name_bytes is {limit_bytes:,}",
        )
    return name
