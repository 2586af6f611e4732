"""Names that differ only in case or spacing."""

from collections import Counter
from collections.abc import Iterable

from allocator.errors import Rejected, quote
from allocator.messages.arrivals import Arrival
from allocator.valuations.base import Offers

_MOST_NAMES = 1_000_000


def folded(name: str) -> str:
    return " ".join(name.casefold().split())


class Spellings:
    """Gives each name its declared spelling, or else the one that was met first."""

    def __init__(self, declared: Iterable[str] = ()) -> None:
        self._declared = set(declared)
        counts = Counter(map(folded, self._declared))
        self._first = {key: name for name in self._declared if counts[key := folded(name)] == 1}

    def usual(self, name: str) -> str:
        if name in self._declared:
            return name
        if len(self._first) < _MOST_NAMES:
            return self._first.setdefault(folded(name), name)
        return self._first.get(folded(name), name)


def respelled(arrival: Arrival, users: Spellings, kinds: Spellings) -> Arrival | Rejected:
    if arrival.kind is not None:
        arrival.kind = kinds.usual(arrival.kind)
    if arrival.offers:
        offers: Offers = {}
        for name, offer in arrival.offers.items():
            if offers.setdefault(users.usual(name), offer) != offer:
                message = f"two spellings of {quote(name)} have different offers"
                return Rejected("invalid_offer", message, arrival.id)
        arrival.offers = offers
    return arrival


def differ_in_case(one: str, other: str) -> str:
    return f"{quote(one)} and {quote(other)} differ only in case or spacing"
