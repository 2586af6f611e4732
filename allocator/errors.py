"""The library's errors, and the words that errors share."""

from collections.abc import Collection
from itertools import islice

# Comparing with more names than this would make a flood of misspellings expensive.
_MOST_CANDIDATES = 500
_SIMILAR_PERCENT = 60
_LONGEST_MESSAGE = 1000
MOST_LISTED = 10


class Rejected(ValueError):
    """An input was refused and changed nothing. `reason` is for programs, the text for people."""

    def __init__(self, reason: str, message: str, id: str | None = None) -> None:
        # The message is published, so it must be short and valid Unicode whatever it quotes.
        message = message[:_LONGEST_MESSAGE].encode(errors="backslashreplace").decode()
        super().__init__(reason, message, id)
        self.reason = reason
        self.message = message
        self.id = id

    def __str__(self) -> str:
        return self.message


class NegativeGain(Rejected):
    """Custom code lost value by an offer, and so is not monotone unless that is rounding."""

    loss = 0.0


class StaleProposal(RuntimeError):
    """A proposal was used after its pool had changed, or in another pool. It marks a bug."""


def as_rejection(error: Exception, id: str | None = None) -> Rejected:
    """Any error that one input causes before it has changed anything, as a rejection of it."""
    if isinstance(error, Rejected):
        rejection = Rejected(error.reason, error.message, id or error.id)
        rejection.__cause__ = error.__cause__
        return rejection
    if isinstance(error, RecursionError):
        return Rejected("too_large", "nested deeper than limits.nesting", id)
    return Rejected("malformed", f"it could not be handled: {quote(error)}", id)


def quote(value: object) -> str:
    """Someone else's value, short and free of control characters."""
    try:
        text = repr(value[:80] if isinstance(value, str) else value)
    except Exception:  # An integer of thousands of digits, or a list nested too deeply.
        text = f"a value of type {type(value).__name__}"
    return text if len(text) <= 70 else f"{text[:67]}..."


def listed(items: Collection[str], most: int = MOST_LISTED) -> str:
    """The first few items with commas between them, and how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(islice(items, most)) + more


def suggest(word: str, candidates: Collection[str], least_percent: int = _SIMILAR_PERCENT) -> str:
    """The end of an error message that offers the nearest candidate, if one is near."""
    if len(candidates) > _MOST_CANDIDATES:
        return ""
    from rapidfuzz import fuzz, process  # Most runs never need it.

    nearest = process.extractOne(
        word[:80],
        list(candidates),
        scorer=fuzz.ratio,
        processor=str.casefold,
        score_cutoff=least_percent,
    )
    return f"; did you mean {quote(nearest[0])}?" if nearest else ""
