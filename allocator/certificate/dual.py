"""The dual bound: optimum <= sum of the intercepts + sum over arrivals of the largest share.

It holds for any allowed prices and any policy. A column without a price, NaN in an array, has no
intercept, and an offer's share there is its value alone. No share need exceed that value.
"""

import math
from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec.structs import astuple, replace

from allocator.batch import Batch
from allocator.certificate.table import Columns, Indices, Table
from allocator.errors import Rejected, quote
from allocator.messages.certificates import Certificate, Price
from allocator.valuations.base import Account, Floats, Offer, Offers, TopicValuation, Valuation

_BUFFERED_ARRIVALS = 256


class CustomPrices:
    """Intercepts and shares of the custom valuations, whose price is a set of offers."""

    def __init__(self, valuations: Mapping[str, Valuation], prices: Mapping[str, Price]) -> None:
        self._valuations = valuations
        self._prices = prices
        self._accounts: dict[str, tuple[Account[Any], float]] = {}

    def intercept(self, user: str) -> float:
        return self._open(user)[1]

    def share(self, user: str, offer: Offer) -> float:
        try:
            return self._open(user)[0].gain(offer)
        except Rejected:
            return math.inf  # Nothing is known, so nothing is proved.

    def _open(self, user: str) -> tuple[Account[Any], float]:
        if user not in self._accounts:
            account, gains = self._valuations[user].open(), []
            price = self._prices.get(user)
            for offer in price if isinstance(price, list) else ():
                gains.append(account.gain(offer))
                account.take(offer)
            self._accounts[user] = account, math.fsum(gains)
        return self._accounts[user]


def _price_of(prices: Mapping[str, Price], user: str, topic: str | None) -> float:
    found = prices.get(user)
    price = found.get(topic or "") if isinstance(found, dict) else found
    return price if isinstance(price, float | int) else math.nan


def by_column(columns: Columns, prices: Mapping[str, Price], first: int = 0) -> list[float]:
    return [_price_of(prices, user, topic) for user, topic in columns.keys[first:]]


def intercepts(columns: Columns, column: Indices, price: Floats) -> Floats:
    result = np.zeros(len(column))
    parameter = columns.parameter(column)
    with np.errstate(all="ignore"):
        for majorant, part in columns.families(column):
            result[part] = majorant.intercept(parameter[part], price[part])
        weight = columns.weight(column)
        return np.where(np.isnan(price) | (weight == 0.0), 0.0, result * weight)


def shares(columns: Columns, table: Table, price: Floats, custom: CustomPrices) -> Floats:
    """Each entry's share. `price` is by column."""
    result = np.zeros(len(table.column))
    with np.errstate(all="ignore"):
        for majorant, part in columns.families(table.column):
            column, amount = table.column[part], table.amount[part]
            parameter = columns.parameter(column)
            share = majorant.share(parameter, price[column], amount)
            # fmin passes over the NaN of a missing price.
            lowered = np.fmin(share, majorant.alone(parameter, amount))
            result[part] = lowered * columns.weight(column)
    for entry, offer in table.custom.items():
        result[entry] = custom.share(columns.keys[table.column[entry]][0], offer)
    return result


def offer_shares(
    valuations: Mapping[str, Valuation], prices: Mapping[str, Price], arrivals: list[Offers]
) -> list[dict[str, float]]:
    """For each arrival, the share of each of its offers."""
    columns = Columns(valuations)
    table = columns.tabulate(arrivals)
    price = np.array(by_column(columns, prices))
    per_entry = shares(columns, table, price, CustomPrices(valuations, prices))
    each = iter(table.per_offer(per_entry).tolist())
    return [{user: next(each) for user in offers} for offers in arrivals]


class DualBound:
    """The bound under fixed prices. Each arrival adds one term, so it is valid at every instant."""

    def __init__(
        self, valuations: Mapping[str, Valuation], prices: dict[str, Price], total: float = 0.0
    ) -> None:
        """`total` is the bound so far, intercepts included."""
        self.prices = prices
        self._total = total
        self._columns = Columns(valuations)
        self._price = array("d")
        self._custom = CustomPrices(valuations, prices)
        self._buffer: list[Offers] = []

    @classmethod
    def before_arrivals(
        cls, valuations: Mapping[str, Valuation], prices: dict[str, Price]
    ) -> "DualBound":
        """Raises ValueError for a price under which the bound would not hold."""
        bound = cls(valuations, prices)
        for user, price in prices.items():
            if user not in valuations:
                raise ValueError(f"a price for {quote(user)}, who was offered nothing")
            _check_price(user, valuations[user], price)
            if isinstance(price, list):
                bound._total += bound._custom.intercept(user)
            else:
                for topic in price if isinstance(price, dict) else (None,):
                    bound._columns.find(user, topic)
        every = np.arange(len(bound._columns), dtype=np.int32)
        bound._total += float(intercepts(bound._columns, every, bound._by_column()).sum())
        return bound

    def add(self, offers: Offers) -> None:
        if offers:
            self._buffer.append(offers)
            if len(self._buffer) >= _BUFFERED_ARRIVALS:
                self.value()

    def add_batch(self, batch: Batch) -> None:
        self._count(self._columns.tabulate_batch(batch))

    def value(self) -> float:
        if self._buffer:
            self._count(self._columns.tabulate(self._buffer))
            self._buffer.clear()
        return self._total

    def _count(self, table: Table) -> None:
        per_entry = shares(self._columns, table, self._by_column(), self._custom)
        self._total += float(table.best_per_arrival(per_entry).sum())

    def _by_column(self) -> Floats:
        self._price.extend(by_column(self._columns, self.prices, len(self._price)))
        return np.frombuffer(self._price)


def with_dual(certificate: Certificate, upper_bound: float) -> Certificate:
    """`certificate` with this dual bound, infinite for none, and the ratio that follows."""
    welfare, dual = certificate.welfare, None
    if upper_bound < math.inf:
        dual = welfare / upper_bound if upper_bound > welfare else 1.0
    bounds = replace(certificate.bounds, dual=dual)
    ratio = max(bound or 0.0 for bound in astuple(bounds))
    if ratio:
        upper_bound = welfare / ratio
    known = upper_bound if upper_bound < math.inf else None
    return replace(certificate, bounds=bounds, ratio=ratio, upper_bound=known)


def _check_price(user: str, valuation: Valuation, price: Price) -> None:
    majorant = valuation.majorant
    by_topic = isinstance(valuation, TopicValuation)
    if isinstance(price, list) != (majorant is None) or isinstance(price, dict) != by_topic:
        raise ValueError(f"the price for {quote(user)} does not fit their valuation")
    if majorant is None or isinstance(price, list):
        for offer in price if isinstance(price, list) else ():
            amounts = offer.values() if isinstance(offer, dict) else (offer,)
            if not all(0.0 < amount < math.inf for amount in amounts):
                raise ValueError(f"the price for {quote(user)} holds an offer that is not positive")
        return
    for number in price.values() if isinstance(price, dict) else (price,):
        positive = 0.0 < number <= majorant.highest_price and math.isfinite(number)
        if not positive and not (number == 0.0 and majorant.allows_zero_price):
            raise ValueError(f"the price {number} for {quote(user)} is out of range")
