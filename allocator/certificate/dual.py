"""The dual bound: optimum <= the intercepts + over the arrivals, the winners' largest shares.

It holds for any allowed prices and any policy. A column without a price, NaN in an array, has no
intercept, and an offer's share there is its value alone. No share need exceed that value. A user
with a capacity C has a second price p, which adds C p to the intercepts and comes off each share.
"""

import math
from itertools import chain

import numpy as np
from msgspec.structs import astuple, replace

from allocator.certificate.columns import Columns, UserColumns
from allocator.certificate.running import proven_ratio
from allocator.certificate.table import FloatBuffer, OfferTable
from allocator.errors import Rejected, quote
from allocator.messages.certificates import Bounds, Certificate, Price, Prices
from allocator.valuations.base import Account, Floats, Offer
from allocator.valuations.specs import TopicValuation, Valuation


class Pricing:
    """Prices laid out by column, and the intercepts and shares that follow from them."""

    def __init__(self, columns: Columns, prices: Prices) -> None:
        self.prices = prices
        self._columns = columns
        self._price, self._parameter, self._capacity_price = (
            FloatBuffer(),
            FloatBuffer(),
            FloatBuffer(),
        )
        self._custom: dict[str, tuple[Account | None, float]] = {}

    def by_column(self) -> tuple[Floats, Floats]:
        """Each column's price and parameter."""
        columns, prices = self._columns, self.prices
        for column in range(len(self._price), len(columns)):
            user, topic = columns.owners[column], columns.topics[column]
            found = prices.of_valuations.get(user.name)
            price = found.get(topic or "") if isinstance(found, dict) else None if topic else found
            self._price.append(price if isinstance(price, float | int) else math.nan)
            self._parameter.append(prices.budgets.get(user.name, user.valuation.parameter()))
        return self._price.values(), self._parameter.values()

    def by_user(self) -> Floats:
        """The price of each user's capacity, which is 0 for a user who has none."""
        for user in self._columns.users[len(self._capacity_price) :]:
            price = self.prices.of_capacities.get(user.name, 0.0)
            self._capacity_price.append(0.0 if self._columns.capacity(user) is None else price)
        return self._capacity_price.values()

    def intercept(self) -> float:
        """The part of the bound that depends on no arrival."""
        columns, prices = self._columns, self.prices
        by_column, parameter = self.by_column()
        terms = [float(Intercepts(columns, parameter).at(by_column).sum())]
        for user in columns.users:
            if user.is_custom:
                terms.append(self._open(user)[1])
            if price := prices.of_capacities.get(user.name):
                terms.append(price * (columns.capacity(user) or 0))
            if user.name in columns.largest_budgets:
                priced = prices.budgets.get(user.name, user.valuation.parameter())
                raised = max(0.0, columns.largest_budgets[user.name] - priced)
                terms.append(user.valuation.weight * raised)
        return _total(terms)

    def entry_shares(self, table: OfferTable) -> Floats:
        """Each entry's share, before the price of any capacity."""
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
        if self.prices.of_capacities:
            charged = self.by_user().take(self._columns.user_of(table.first_columns()))
            shares = np.maximum(0.0, shares - charged)
        return shares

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
        self._add([user.valuation.weight * (max(new, priced) - max(old, priced))])

    def follow_capacity(self, user: UserColumns, old: int, new: int) -> None:
        """Cover another capacity, at its price."""
        self._add([(new - old) * self.prices.of_capacities.get(user.name, 0.0)])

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
    for name in chain(*astuple(prices)):
        if name not in users:
            raise ValueError(f"a price for {quote(name)}, who was offered nothing")
    for name, price in prices.of_valuations.items():
        _check_price(name, users[name].valuation, price)
    for name, number in prices.of_capacities.items():
        if columns.capacity(users[name]) is None or not 0.0 <= number < math.inf:
            raise ValueError(f"the capacity price {number} for {quote(name)} is out of range")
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
