"""Better prices for custom users. Such a price is a set of offers, and any set is sound.

A local search tries other sets for all users at once, and then for one at a time. It is limited by
a count of calls to the users' code, not by time, so that it always gives the same result.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain

import numpy as np

from allocator.certificate.columns import Columns, UserColumns
from allocator.certificate.dual import Pricing, after_quotas, holding
from allocator.certificate.table import OfferTable, starts
from allocator.errors import Rejected
from allocator.messages.certificates import Price, Prices
from allocator.valuations.base import Floats, Offer

# Per offer of the sample, and in all. A call on a larger set counts for more.
_CALLS_PER_OFFER, _MOST_CALLS = 400, 60_000
_OFFERS_PER_CALL = 20
_FRACTIONS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0)
_BETTER = 1 - 1e-9


class _OutOfEffort(Exception):
    """The search has used up its calls to the users' code."""


@dataclass(frozen=True)
class _Choice:
    """One user's set, what it adds to the bound, and the shares of their offers on top of it."""

    offers: list[Offer]
    value: float
    shares: Floats


class SetSearch:
    """Searches for the custom users' sets that make the dual bound smallest on a sample."""

    def __init__(
        self, columns: Columns, prices: Prices, table: OfferTable, multiplicity: Floats
    ) -> None:
        """`table` is a sample, whose arrivals each stand for `multiplicity`."""
        self._table, self._multiplicity, self._prices = table, multiplicity, prices
        self._pricing = Pricing(columns, prices)
        self._shares = self._pricing.shares(table)
        self._scale, self._charged = self._pricing.quota_terms(table)
        sizes = table.entries_per_offer
        first_entries = np.arange(len(table.column)) if sizes is None else starts(sizes)
        self._users: dict[str, UserColumns] = {}
        self._offers: dict[str, list[Offer]] = defaultdict(list)
        self._places: dict[str, list[int]] = defaultdict(list)
        for entry, offer in table.custom.items():
            user = columns.owners[table.column[entry]]
            self._users[user.name] = user
            self._offers[user.name].append(offer)
            self._places[user.name].append(int(first_entries.searchsorted(entry)))
        self._calls_left = float(min(_MOST_CALLS, _CALLS_PER_OFFER * len(table.custom)))
        self._chosen: dict[str, _Choice] = {}
        self._bound = math.inf

    def run(self, holdings: Mapping[str, list[Offer]]) -> dict[str, Price]:
        """Search, starting from the present sets and from what users hold, and return the best."""
        given = self._prices.of_valuations
        sets = {user: each for user, each in given.items() if isinstance(each, list)}
        with contextlib.suppress(_OutOfEffort):
            self._try({user: sets.get(user, []) for user in self._users})
            best_first = {user: self._by_worth(user, self._offers[user]) for user in self._users}
            held = {user: self._by_worth(user, holdings.get(user, [])) for user in self._users}
            # Rivals' sets can be right against each other and wrong together.
            for ranked in held, best_first, {user: x[::-1] for user, x in best_first.items()}:
                for fraction in _FRACTIONS:
                    self._try({u: x[: round(fraction * len(held[u]))] for u, x in ranked.items()})
            while self._chosen and sum(self._improve(u, best_first[u]) for u in self._users):
                pass
        sets.update({user: choice.offers for user, choice in self._chosen.items()})
        return {user: offers for user, offers in sets.items() if offers}

    def _improve(self, user: str, best_first: list[Offer]) -> bool:
        """Take the first set that does better, among those that are one change away."""
        now = self._chosen[user].offers
        some = best_first[:: max(1, len(best_first) // 8)]
        without = [now[:at] + now[at + 1 :] for at in range(0, len(now), max(1, len(now) // 6))]
        candidates = chain(
            [[], best_first[: len(now)], best_first[: len(now) + 1]],
            without,
            ([*now, offer] for offer in some),
            ([*rest, offer] for rest in without[-2:] for offer in some),
        )
        return any(self._try({user: offers}) for offers in candidates)

    def _by_worth(self, user: str, offers: list[Offer]) -> list[Offer]:
        worth = self._choice(user, [], offers).shares
        return [offers[at] for at in np.argsort(-worth, kind="stable")]

    def _try(self, sets: dict[str, list[Offer]]) -> bool:
        changed = {user: self._choice(user, x, self._offers[user]) for user, x in sets.items()}
        shares, chosen = self._shares.copy(), self._chosen | changed
        for user, choice in changed.items():
            at = self._places[user]
            shares[at] = after_quotas(choice.shares, self._scale[at], self._charged[at])
        terms = self._table.winning_total(shares) * self._multiplicity
        bound = float(terms.sum()) + sum(choice.value for choice in chosen.values())
        if not bound < self._bound * _BETTER:
            return False
        self._shares, self._chosen, self._bound = shares, chosen, bound
        return True

    def _choice(self, user: str, held: list[Offer], offers: list[Offer]) -> _Choice:
        self._calls_left -= (len(held) + len(offers)) * (1 + len(held) / _OFFERS_PER_CALL)
        if self._calls_left < 0:
            raise _OutOfEffort
        try:
            account, value = holding(self._users[user].valuation, held)
            value *= self._pricing.scale(self._users[user])
            return _Choice(held, value, np.array([account.gain(offer) for offer in offers]))
        except Rejected:
            return _Choice(held, math.inf, np.zeros(len(offers)))
