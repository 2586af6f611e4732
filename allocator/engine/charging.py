"""From a bid to its charges: an epoch's quota accounts, and which of them each user has.

An account joins the epoch when it is first charged or adjusted. Until then it is made afresh
whenever it is needed, so an epoch costs nothing for a quota that it never meets.
"""

import heapq
import math
from typing import Final, TypeAlias, final

from allocator.bids import NO_CHARGES, Bid, Bidder
from allocator.certificate.history import OfferHistory
from allocator.errors import Rejected, quote, suggest
from allocator.messages.arrivals import Arrival
from allocator.messages.quotas import CAPACITY, Costs, QuotaKey
from allocator.names import canonical
from allocator.quotas.accounts import Charge, Claims, QuotaAccount
from allocator.quotas.ledger import Ledger
from allocator.quotas.terms import CAPACITY_TERMS, CONCURRENCY_TERMS, Terms
from allocator.roster import Roster, User, merged_costs
from allocator.times import NEVER
from allocator.valuations.base import Offers

# The accounts that one arrival meets for the first time, which its bids must share.
Fresh: TypeAlias = dict[QuotaKey, QuotaAccount]


@final
class Charging:
    """An epoch's quota accounts. Working out charges changes nothing."""

    def __init__(self, roster: Roster, ledger: Ledger, history: OfferHistory) -> None:
        self._roster, self._ledger, self._history = roster, ledger, history
        # The roster's, until the epoch ends and that takes up the changes which have waited.
        self.quotas: Final = roster.quotas
        self.terms: Final = roster.quotas.by_name
        # By quota, and then by user or None, the accounts that have joined.
        self.accounts: Final[dict[str, dict[str | None, QuotaAccount]]] = {}
        # Those whose limit has changed since the last arrival.
        self.changed: Final[dict[QuotaKey, QuotaAccount]] = {}
        # Each quota and user such that the user had offers before it bound them. The optimum
        # leaves that user free of it, as their earlier wins were.
        self.late: Final[set[tuple[str, str]]] = set()
        # The accounts that never renew: by user, and the shared ones under "".
        self.flights: Final[dict[str, list[QuotaAccount]]] = {}
        # A heap of when each flight's part must be worked out again.
        self._plans: list[tuple[int, str, str]] = []
        self.ended_at = NEVER

    def charge(self, bids: list[Bid], arrival: Arrival) -> None:
        """Give each bid, whose gain is known, the charges of its win."""
        fresh: Fresh | None = None
        for bid in bids:
            if not bid.bidder.has_joined:
                fresh = {} if fresh is None else fresh
                self.equip(bid.bidder, fresh)
                bid.charges = bid.bidder.charges
        if self.terms:
            self._charge_named(bids, arrival, {} if fresh is None else fresh)

    def equip(self, bidder: Bidder, fresh: Fresh) -> None:
        """Give a bidder the accounts that each of their wins is charged to."""
        user, accounts = bidder.user, list[QuotaAccount]()
        if bidder.capacity is None and bidder.valuation.capacity is not None:
            bidder.capacity = self._new(CAPACITY_TERMS, user.name, bidder.valuation.capacity)
        if bidder.capacity is not None:
            accounts.append(bidder.capacity)
        if (most := user.valuation.concurrency) is not None:
            accounts.append(self._new(CONCURRENCY_TERMS, user.name, most))
        for terms in self.quotas.standing_for(user.name):
            accounts.append(self._bound_to(terms, user, fresh))
        bidder.spends = tuple([each for each in accounts if each.terms.is_by_spend])
        by_win = [Charge(each, 1.0) for each in accounts if not each.terms.is_by_spend]
        bidder.charges = by_win or NO_CHARGES

    def link(self, bidder: Bidder) -> None:
        """Let an equipped bidder's accounts join, and the optimum obey those that it can."""
        name, linked = bidder.user.name, bidder.columns.quotas
        linked.clear()
        for account in [*[charge.account for charge in bidder.charges], *bidder.spends]:
            self.join(account)
            if not account.is_released and (account.terms.name, name) not in self.late:
                linked.append(account.column)

    def record_costs(self, bid: Bid) -> None:
        """Note a decided bid's costs, won or not, just before its offer is recorded."""
        for charge in bid.charges:
            account = charge.account
            if account.terms.is_by_cost:
                self.join(account)
                if not account.is_released:
                    self._history.add_cost(account.column, charge.amount)

    def join(self, account: QuotaAccount) -> None:
        """Make an account part of the epoch, unless it is already."""
        if account.has_joined:
            return
        account.has_joined = True
        self._ledger.keep(account)
        if account.terms is not CONCURRENCY_TERMS:
            self.accounts.setdefault(account.terms.name, {})[account.holder] = account
        if not account.is_released:
            account.column.amount = account.limit
            self._history.columns.quotas.add(account.column)
        if account.terms.renews == "never":
            self.flights.setdefault(account.holder or "", []).append(account)
        self._await_plan(account)

    def drop(self, account: QuotaAccount) -> None:
        """Take an account out of an empty epoch, or one that renews on release out of any."""
        del self.accounts[account.terms.name][account.holder]
        self.changed.pop(account.key, None)
        account.column.amount = math.inf
        if account.terms.renews == "never":
            self.flights[account.holder or ""].remove(account)

    def find(self, terms: Terms, user: User | None) -> QuotaAccount:
        """The shared account, or a bound user's own, which is fresh if it has not joined."""
        holder = None if user is None else user.name
        known = self.accounts.get(terms.name)
        account = None if known is None else known.get(holder)
        return account or self._new(terms, holder, terms.amount_of(holder) or 0.0, user)

    def capacity_of(self, bidder: Bidder) -> QuotaAccount:
        """The account of a joined bidder's capacity. One who had none gets one, with no limit."""
        if bidder.capacity is None:
            bidder.capacity = account = self._new(CAPACITY_TERMS, bidder.user.name, 0.0)
            account.used.add(bidder.wins)
            self.equip(bidder, {})
            self.link(bidder)
            account.column.amount = math.inf
        return bidder.capacity

    def set_amount(self, account: QuotaAccount, amount: float) -> None:
        """Give a joined account another amount, or work out its part of the same one again."""
        planned_until, account.amount = account.planned_until, amount
        self._plan(account, self._roster.users.get(account.holder or ""))
        if account.planned_until != planned_until:
            self._await_plan(account)
        if not account.is_released and account.terms.name != CAPACITY:
            self.changed[account.key] = account

    def named(self) -> list[QuotaAccount]:
        """The accounts that have joined, without those of capacities, by quota and user."""
        names = sorted(self.accounts.keys() - {CAPACITY})
        return [self.accounts[x][user] for x in names for user in sorted(self.accounts[x], key=str)]

    def adjusted(self) -> list[QuotaAccount]:
        """Those of the named accounts whose amount is not that of their terms."""
        return [x for x in self.named() if x.amount != x.terms.amount_of(x.holder)]

    def pass_time(self) -> None:
        """Work out again each flight's part that time has changed."""
        plans = self._plans
        while plans and plans[0][0] <= self._roster.now:
            moment, quota, user = heapq.heappop(plans)
            account = self.accounts.get(quota, {}).get(user or None)
            if account is not None and account.planned_until == moment:
                self.set_amount(account, account.amount)

    def close(self) -> None:
        """End the epoch: what it used of each quota that never renews stays used."""
        self.ended_at = self._roster.now
        for accounts in self.flights.values():
            for account in accounts:
                account.use.total.add(account.used.high)
                account.use.total.add(account.used.low)

    def _charge_named(self, bids: list[Bid], arrival: Arrival, fresh: Fresh) -> None:
        claims = Claims()
        for bid in bids:
            bidder = bid.bidder
            bid.claims, bid.charges = claims, bidder.charges.copy()
            if bidder.spends and (spend := bid.gain / bidder.account.weight) > 0.0:
                for account in bidder.spends:
                    bid.charges.append(Charge(account, spend))
        costs = standing_costs(self._roster, arrival)
        # In one order, since no sum may depend on that of a message's keys.
        for name in sorted(costs):
            terms = self.terms.get(name)
            if terms is not None and terms.is_by_cost:
                self._charge_cost(bids, terms, costs[name], fresh)

    def _charge_cost(
        self, bids: list[Bid], terms: Terms, cost: float | dict[str, float], fresh: Fresh
    ) -> None:
        account: QuotaAccount | None = None
        for bid in bids:
            user = bid.bidder.user
            amount = cost.get(user.name, 0.0) if isinstance(cost, dict) else cost
            if amount and (terms.rest is not None or user.name in terms.named):
                if account is None or not terms.is_shared:
                    account = self._bound_to(terms, user, fresh)
                bid.charges.append(Charge(account, amount))

    def _bound_to(self, terms: Terms, user: User, fresh: Fresh) -> QuotaAccount:
        account = self.find(terms, None if terms.is_shared else user)
        return account if account.has_joined else fresh.setdefault(account.key, account)

    def _new(
        self, terms: Terms, holder: str | None, amount: float, user: User | None = None
    ) -> QuotaAccount:
        account = QuotaAccount(terms, holder, amount, self._ledger.use_of(terms, holder))
        self._plan(account, user)
        return account

    def _plan(self, account: QuotaAccount, user: User | None) -> None:
        """Set what the epoch may use. A user's own flight also ends with their `until`."""
        roster, now, epochs_left = self._roster, min(self._roster.now, self.ended_at), 1
        account.planned_until = NEVER
        if account.terms.renews == "never":
            own_end = NEVER if user is None else roster.end_of(user.valuation.until)
            end, schedule = min(own_end, roster.end_of(account.terms.spec.until)), roster.schedule()
            if end <= now:
                epochs_left = 0
            elif end < NEVER and schedule is not None:
                start = schedule.latest_boundary(now / 1000)
                epochs_left = schedule.epochs_left(start, (end - 1) / 1000)
                account.planned_until = min(end, round(schedule.next_boundary(start) * 1000))
            else:
                account.planned_until = end
        account.share_out(epochs_left)

    def _await_plan(self, account: QuotaAccount) -> None:
        if account.planned_until < NEVER:
            entry = account.planned_until, account.terms.name, account.holder or ""
            heapq.heappush(self._plans, entry)


def standing_costs(roster: Roster, arrival: Arrival) -> Costs:
    """The catalog's costs for an arrival's kind, with the arrival's own in their place."""
    own: Costs | None = arrival.costs
    kind = None if arrival.kind is None else canonical(arrival.kind)
    if kind is None or kind not in roster.costs:
        return own or {}
    standing = roster.costs[kind]
    if own is None:
        return standing
    users = [*roster.catalog.get(kind, {}), *map(canonical, arrival.offers or {})]
    return merged_costs(standing, own, users)


def check_names(roster: Roster, costs: Costs, offers: Offers | None) -> None:
    """Raise `Rejected` for a cost whose quota or user is misspelt, as it would not count."""
    for quota, cost in costs.items():
        if quota not in roster.quotas.by_name:
            hint = suggest(quota, roster.quotas.by_name)
            raise Rejected("invalid_offer", f"`costs` names no quota: {quote(quota)}{hint}")
        is_open = roster.options.default is not None
        if not isinstance(cost, dict) or is_open or cost.keys() <= roster.users.keys():
            continue
        # An offer to a stranger is refused as that.
        if strangers := cost.keys() - roster.users.keys() - set(offers or ()):
            problem = f"the costs in {quote(quota)} name no user: {quote(min(strangers))}"
            raise Rejected("invalid_offer", problem + suggest(min(strangers), roster.users))
