"""The dual bound: optimum <= the intercepts + over the arrivals, the winners' largest shares.

It holds for any allowed prices and any policy. A column without a price, NaN in an array, has no
intercept, and an offer's share there is its value alone. No share need exceed that value.

A quota with the amount A has a price p, which adds A p to the intercepts. One by cost takes p times
the cost off each share, and one by win takes p. One by spend takes p off its users' weights.
"""

import math
from itertools import chain

import numpy as np
from msgspec.structs import astuple, replace

from allocator.certificate.columns import Columns, UserColumns
from allocator.certificate.quota_columns import QuotaColumn
from allocator.certificate.running import proven_ratio
from allocator.certificate.table import FloatBuffer, OfferTable
from allocator.errors import Rejected, quote
from allocator.messages.certificates import (
    Bounds,
    Certificate,
    Price,
    Prices,
    quota_price,
    quota_prices,
)
from allocator.messages.quotas import CAPACITY
from allocator.valuations.base import Account, Floats, Offer
from allocator.valuations.specs import TopicValuation, Valuation


class Pricing:
    """Prices laid out by column, and the intercepts and shares that follow from them."""

    def __init__(self, columns: Columns, prices: Prices) -> None:
        self.prices = prices
        self._columns = columns
        self._price, self._parameter = FloatBuffer(), FloatBuffer()
        self._quota_price, self._scale = FloatBuffer(), FloatBuffer()
        self._custom: dict[str, tuple[Account | None, float]] = {}

    def by_column(self) -> tuple[Floats, Floats]:
        """Each column's price and parameter."""
        columns, prices = self._columns, self.prices
        found_prices, parameters = list[float](), list[float]()
        for column in range(len(self._price), len(columns)):
            user, topic = columns.owners[column], columns.topics[column]
            found = prices.of_valuations.get(user.name)
            price = found.get(topic or "") if isinstance(found, dict) else None if topic else found
            found_prices.append(price if isinstance(price, float | int) else math.nan)
            parameters.append(prices.budgets.get(user.name, user.valuation.parameter()))
        self._price.extend(found_prices)
        self._parameter.extend(parameters)
        return self._price.values(), self._parameter.values()

    def by_quota(self) -> Floats:
        """The price of each quota column, with 0 for none."""
        new = self._columns.quotas.all[len(self._quota_price) :]
        self._quota_price.extend([quota_price(self.prices, each.key) or 0.0 for each in new])
        return self._quota_price.values()

    def scale(self, user: UserColumns) -> float:
        """The part of a user's weight that the prices of their quotas by spend leave."""
        if not self.prices.of_quotas:
            return 1.0
        spent = [quota_price(self.prices, x.key) or 0.0 for x in user.quotas if x.charge == "spend"]
        return max(0.0, 1.0 - _total(spent) / user.valuation.weight)

    def custom_value(self, user: UserColumns) -> float:
        """A custom user's intercept, before any quota by spend."""
        return self._open(user)[1] if user.is_custom else 0.0

    def intercept(self) -> float:
        """The part of the bound that depends on no arrival."""
        columns, prices = self._columns, self.prices
        by_column, parameter = self.by_column()
        of_columns = Intercepts(columns, parameter).at(by_column)
        if prices.of_quotas:
            with np.errstate(all="ignore"):
                of_columns *= np.array([self.scale(user) for user in columns.owners])
        terms = [float(of_columns.sum())]
        for user in columns.users:
            if user.is_custom:
                terms.append(self.scale(user) * self.custom_value(user))
            if user.name in columns.largest_budgets:
                priced = prices.budgets.get(user.name, user.valuation.parameter())
                raised = max(0.0, columns.largest_budgets[user.name] - priced)
                terms.append(self.scale(user) * user.valuation.weight * raised)
        for quota, price in zip(columns.quotas.all, self.by_quota().tolist(), strict=True):
            if price and quota.amount < math.inf:
                terms.append(price * quota.amount)
        return _total(terms)

    def entry_shares(self, table: OfferTable) -> Floats:
        """Each entry's share, before the prices of any quotas."""
        columns, result = self._columns, np.zeros(len(table.column))
        price, parameters = self.by_column()
        with np.errstate(all="ignore"):
            for majorant, part in columns.families(table.column):
                column, amount = table.column[part], table.amount[part]
                parameter = parameters.take(column)
                share = majorant.share(parameter, price.take(column), amount)
                # fmin passes over the NaN of a missing price.
                lowered = np.fmin(share, majorant.alone(parameter, amount))
                result[part] = lowered * columns.weight(column)
        for entry, offer in table.custom.items():
            result[entry] = self._custom_share(columns.owners[table.column[entry]], offer)
        return result

    def shares(self, table: OfferTable) -> Floats:
        """Each offer's share."""
        shares = table.per_offer(self.entry_shares(table))
        if not (self.prices.of_capacities or self.prices.of_quotas):
            return shares
        return after_quotas(shares, *self.quota_terms(table))

    def quota_terms(self, table: OfferTable) -> tuple[Floats, Floats]:
        """For each offer, the part of its share that counts, and what its charges come to."""
        columns, charges = self._columns, self._columns.charges(table)
        self._scale.extend([self.scale(user) for user in columns.users[len(self._scale) :]])
        scale = self._scale.values().take(columns.user_of(table.first_columns()))
        with np.errstate(all="ignore"):
            return scale, charges.total(charges.priced(self.by_quota()))

    def terms(self, table: OfferTable) -> Floats:
        """What each arrival adds to the bound."""
        return table.winning_total(self.shares(table))

    def _custom_share(self, user: UserColumns, offer: Offer) -> float:
        account = self._open(user)[0]
        try:
            return math.inf if account is None else account.gain(offer)
        except Rejected:
            return math.inf  # Nothing is known, so nothing is proved.

    def _open(self, user: UserColumns) -> tuple[Account | None, float]:
        """An account that holds the set which is a custom user's price, and that set's value."""
        if user.name not in self._custom:
            price = self.prices.of_valuations.get(user.name)
            try:
                self._custom[user.name] = holding(
                    user.valuation, price if isinstance(price, list) else []
                )
            except Rejected:
                self._custom[user.name] = None, math.inf
        return self._custom[user.name]


def after_quotas(shares: Floats, scale: Floats, charged: Floats) -> Floats:
    """Offers' shares under the terms that `Pricing.quota_terms` gives."""
    # An infinite share gives NaN only if it counts for nothing, or its charge is infinite too. That
    # charge either passes its quota's whole amount, or makes the intercepts infinite.
    with np.errstate(all="ignore"):
        return np.fmax(0.0, shares * scale - charged)


def holding(valuation: Valuation, offers: list[Offer]) -> tuple[Account, float]:
    """An account that holds these offers, and their value."""
    account, gains = valuation.open(), []
    for offer in offers:
        gains.append(account.gain(offer))
        account.take(offer)
    return account, math.fsum(gains)


class Intercepts:
    """The columns' intercepts as a function of their prices, which a search asks for many times."""

    def __init__(self, columns: Columns, parameter: Floats) -> None:
        every = np.arange(len(parameter), dtype=np.int32)
        self._families = [(each, part, parameter[part]) for each, part in columns.families(every)]
        self._weight = columns.weight(every)

    def at(self, price: Floats) -> Floats:
        """Every column's weighted intercept at these prices, with 0 where it has no price."""
        result = np.zeros(len(price))
        with np.errstate(all="ignore"):
            for majorant, part, parameter in self._families:
                result[part] = majorant.intercept(parameter, price[part])
            return np.where(np.isnan(price) | (self._weight == 0.0), 0.0, result * self._weight)


class DualBound:
    """The bound under fixed prices. Each arrival adds one term, so it is valid at every instant."""

    def __init__(self, columns: Columns, prices: Prices, total: float, residue: float) -> None:
        """`total` is the bound so far, intercepts included."""
        self.prices = prices
        # The residue is what rounding took from the total. With it, the total is the same however
        # the arrivals were grouped into tables, and so whenever it was read.
        self.total, self.residue = total, residue
        self.pricing = Pricing(columns, prices)
        # The part of the total that arrivals have added.
        self.shares = 0.0

    def count(self, table: OfferTable) -> None:
        """Add the terms of a table's arrivals to the bound."""
        if len(table.column):
            terms = self.pricing.terms(table).tolist()
            self.shares += _total(terms)
            self._add(terms)

    def follow_budget(self, user: UserColumns, old: float, new: float) -> None:
        """Cover another budget. All of it beyond the one that was priced counts in full."""
        priced = self.prices.budgets.get(user.name, user.valuation.parameter())
        weight = self.pricing.scale(user) * user.valuation.weight
        self._add([weight * (max(new, priced) - max(old, priced))])

    def follow_quota(self, quota: QuotaColumn, new: float) -> None:
        """Cover another amount of a quota, at its price."""
        old = quota.amount if quota.amount < math.inf else 0.0
        self._add([(new - old) * (quota_price(self.prices, quota.key) or 0.0)])

    def _add(self, terms: list[float]) -> None:
        terms += self.total, self.residue
        self.total = _total(terms)
        self.residue = math.fsum([*terms, -self.total]) if math.isfinite(self.total) else 0.0


def _total(terms: list[float]) -> float:
    """The exact sum. A witness's prices can be so large that there is none, and so no bound."""
    try:
        return math.fsum(terms)
    except (OverflowError, ValueError):
        return math.inf


def with_dual(certificate: Certificate, upper_bound: float) -> Certificate:
    """`certificate` with this dual bound, infinite for none, and the ratio that follows."""
    if certificate.counterexample is not None:
        nothing = Bounds(None, None, None, None)
        return replace(certificate, bounds=nothing, ratio=0.0, upper_bound=None, binding=None)
    welfare, dual = certificate.welfare, None
    if upper_bound < math.inf:
        dual = proven_ratio(welfare, upper_bound)
    bounds = replace(certificate.bounds, dual=dual)
    ratio = max(bound or 0.0 for bound in astuple(bounds))
    if ratio:
        upper_bound = welfare / ratio
    known = upper_bound if upper_bound < math.inf else None
    return replace(certificate, bounds=bounds, ratio=ratio, upper_bound=known)


def check_prices(columns: Columns, prices: Prices) -> None:
    """Raises ValueError for a price under which the bound would not hold."""
    users = {user.name: user for user in columns.users}
    for name in chain(prices.of_valuations, prices.of_capacities, prices.budgets):
        if name not in users:
            raise ValueError(f"a price for {quote(name)}, who was offered nothing")
    for name, price in prices.of_valuations.items():
        _check_price(name, users[name].valuation, price)
    obeyed = {quota.key for quota in columns.quotas.all if quota.amount < math.inf}
    for (quota, user), number in quota_prices(prices):
        if (quota, user) not in obeyed or not 0.0 <= number < math.inf:
            what = "capacity price" if quota == CAPACITY else f"price of {quote(quota)},"
            whose = "" if user is None else f" for {quote(user)}"
            raise ValueError(f"the {what} {number}{whose} is out of range")
    for name, budget in prices.budgets.items():
        if not 0.0 <= budget <= columns.largest_budgets.get(name, -1.0):
            raise ValueError(f"a price for a budget of {budget}, which {quote(name)} never had")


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
