"""Names that differ only in case, spacing or the style of quotes, or as 7 and 7.0 do."""

from collections import Counter
from collections.abc import Iterable

from allocator.errors import Rejected, quote
from allocator.messages.arrivals import Arrival
from allocator.valuations.base import Offers

_MOST_NAMES = 1_000_000
# Soft hyphens, spaces of no width and marks of direction come with pasted text.
_PLAIN = dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, *range(0x202A, 0x202F), 0x2060, 0xFEFF], "")
# A word processor curls quotes and lengthens dashes.
_PLAIN |= {0x2018: "'", 0x2019: "'", 0x201C: '"', 0x201D: '"', 0x2013: "-", 0x2014: "-"}


def folded(name: str) -> str:
    """A key that all spellings of a name share."""
    key = " ".join((name if name.isascii() else name.translate(_PLAIN)).casefold().split())
    # pandas writes 7 as 7.0 once a column has a gap.
    if key.endswith(".0") and key[:-2].isdigit():
        return key[:-2]
    return name if key == name else key


class Spellings:
    """Gives each name its declared spelling, or else the one that was met first."""

    def __init__(self, declared: Iterable[str] = ()) -> None:
        self._declared = set(declared)
        counts = Counter(map(folded, self._declared))
        self._first = {key: name for name in self._declared if counts[key := folded(name)] == 1}

    def usual(self, name: str) -> str:
        """The spelling that stands for this name. A name not met before becomes the usual one."""
        if name in self._declared:
            return name
        if len(self._first) < _MOST_NAMES:
            return self._first.setdefault(folded(name), name)
        return self._first.get(folded(name), name)


def respelled(arrival: Arrival, users: Spellings, kinds: Spellings) -> Arrival | Rejected:
    """Give an arrival's kind and users their usual spellings. Rejects it if two then disagree."""
    if arrival.kind is not None:
        arrival.kind = kinds.usual(arrival.kind)
    if arrival.offers:
        offers: Offers = {}
        for name, offer in arrival.offers.items():
            if offers.setdefault(users.usual(name), offer) != offer:
                message = f"two spellings of {quote(name)} have different offers"
                return Rejected("invalid_offer", message, arrival.id)
        arrival.offers = offers
    for quota, cost in arrival.costs.items() if isinstance(arrival.costs, dict) else ():
        if isinstance(cost, dict):
            arrival.costs[quota] = by_user = dict[str, object]()
            for name, amount in cost.items():
                if by_user.setdefault(users.usual(name), amount) != amount:
                    message = f"two spellings of {quote(name)} have different costs"
                    return Rejected("invalid_offer", message, arrival.id)
    return arrival


def differ_in_case(one: str, other: str) -> str:
    """The words of a warning that two names are spellings of one."""
    how = "case, spacing or punctuation"
    how = how if one.endswith(".0") == other.endswith(".0") else "a final .0"
    return f"{quote(one)} and {quote(other)} differ only in {how}"
