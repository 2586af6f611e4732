"""The library's one error of its own, and the words that errors share."""

import difflib
from collections.abc import Collection

# difflib takes about 10 microseconds a candidate, and a flood of typos must stay cheap.
_MOST_CANDIDATES = 500


class Rejected(ValueError):
    """An input was refused and changed nothing. `reason` is for programs, the text for people."""

    def __init__(self, reason: str, message: str, id: str | None = None) -> None:
        super().__init__(reason, message, id)
        self.reason = reason
        self.message = message
        self.id = id

    def __str__(self) -> str:
        return self.message


def quote(value: object) -> str:
    """Someone else's value, short and free of control characters."""
    text = repr(value[:80] if isinstance(value, str) else value)
    return text if len(text) <= 70 else f"{text[:67]}..."


def suggest(word: str, candidates: Collection[str]) -> str:
    """The end of an error message that offers the nearest candidate, if one is near."""
    if len(candidates) > _MOST_CANDIDATES:
        return ""
    folded = {candidate.casefold(): candidate for candidate in candidates}
    nearest = difflib.get_close_matches(word[:80].casefold(), folded, n=1)
    return f"; did you mean {quote(folded[nearest[0]])}?" if nearest else ""
