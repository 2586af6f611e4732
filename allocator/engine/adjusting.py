"""How an epoch takes up changes to its budgets and quotas, and what the optimum may then use.

The optimum has the largest amount under which any arrival was decided. So a change counts once an
arrival meets it, and only an epoch's first arrival can lower anything.
"""

from allocator.bids import Bidder
from allocator.engine.epoch import Epoch
from allocator.messages.control import Command, SetOptions, SetQuota, SetUser
from allocator.messages.quotas import CAPACITY
from allocator.quotas.accounts import QuotaAccount
from allocator.quotas.terms import Terms
from allocator.revisions import FIRST_REVISION
from allocator.roster import User


def adjust(epoch: Epoch, user: User, budget: float | None, capacity: int | None) -> None:
    """Change a user's budget or capacity for the rest of the epoch."""
    bidder, name = epoch.bidders.find(user), user.name
    if not bidder.has_joined:
        join(epoch, bidder)
    epoch.version += 1
    epoch.follows_policy = False
    earlier = epoch.adjustments.get(name, (None, None))
    epoch.adjustments[name] = (
        earlier[0] if budget is None else budget,
        earlier[1] if capacity is None else capacity,
    )
    if budget is not None and bidder.budget is not None:
        bidder.budget.set_budget(budget)
        epoch.running.mark(bidder.winnings)
    if capacity is not None:
        epoch.charging.set_amount(epoch.charging.capacity_of(bidder), capacity)
        epoch.given_capacity[name] = user
    epoch.newly_adjusted[name] = user
    if epoch.roster.revision == FIRST_REVISION:
        _count_user(epoch, user, may_lower=False)
    epoch.follow_roster()


def adjust_quota(epoch: Epoch, terms: Terms, user: User | None, amount: float) -> None:
    """Change an amount for the rest of the epoch, or for good if its quota never renews."""
    account = epoch.charging.find(terms, user)
    epoch.charging.join(account)
    epoch.version += 1
    epoch.follows_policy = False
    if terms.renews == "never":
        account.use.adjusted = amount
    epoch.charging.set_amount(account, amount)


def copy_adjustments(source: Epoch, target: Epoch) -> None:
    """Make in one empty epoch the adjustments that another has had."""
    users, target.minimums = target.roster.users, dict(source.minimums)
    for name, (budget, capacity) in source.adjustments.items():
        adjust(target, users[name], budget, capacity)
    for account in source.charging.adjusted():
        adjust_quota(target, account.terms, users.get(account.holder or ""), account.amount)


def join(epoch: Epoch, bidder: Bidder) -> None:
    """Make a bidder part of the epoch other than by an offer."""
    epoch.bidders.join(bidder)
    _bind(epoch, bidder)


def follow_terms(epoch: Epoch, command: Command) -> None:
    """Take up what a command has changed at once in the roster."""
    if isinstance(command, SetQuota):
        _follow_quota(epoch, command.quota)
    elif isinstance(command, SetUser):
        _follow_users(epoch, [command.user])
    elif isinstance(command, SetOptions):
        _follow_users(epoch, [*{**epoch.bidders.by_name, **epoch.charging.flights}])
    epoch.follow_roster()


def count_changes(epoch: Epoch) -> None:
    """Let the optimum use the present limits, as an arrival is being decided under them."""
    for user in epoch.newly_adjusted.values():
        _count_user(epoch, user, epoch.progress.revision > FIRST_REVISION and not epoch.arrivals)
    epoch.newly_adjusted.clear()
    for account in epoch.charging.changed.values():
        _count_amount(epoch, account, may_lower=not epoch.arrivals)
    epoch.charging.changed.clear()


def _bind(epoch: Epoch, bidder: Bidder) -> None:
    epoch.charging.equip(bidder, {})
    epoch.charging.link(bidder)


def _follow_users(epoch: Epoch, names: list[str]) -> None:
    for name in names:
        if (bidder := epoch.bidders.by_name.get(name)) is not None:
            _bind(epoch, bidder)
        for account in epoch.charging.flights.get(name, []):
            epoch.charging.set_amount(account, account.amount)


def _follow_quota(epoch: Epoch, name: str) -> None:
    charging, new = epoch.charging, epoch.roster.quotas.by_name.get(name)
    old: Terms | None = None
    epoch.rulebook.ledger.follow(name, new)
    for holder, account in list(charging.accounts.get(name, {}).items()):
        old = account.terms
        amount = new.amount_of(holder) if new is not None and new.counts_as(old) else None
        if new is None or amount is None:
            charging.drop(account)
        else:
            account.terms = account.use.terms = new
            charging.set_amount(
                account, account.amount if amount == old.amount_of(holder) else amount
            )
    for bidder in _bound_by(epoch, old) + _bound_by(epoch, new):
        user = bidder.user.name
        is_new = old is None or old.amount_for(user) is None
        if is_new and epoch.arrivals and new is not None and not new.is_released:
            charging.late.add((name, user))
            epoch.ignore_quota(name)
        _bind(epoch, bidder)
    if epoch.arrivals and new is not None and new.is_released:
        epoch.ignore_quota(name)


def _bound_by(epoch: Epoch, terms: Terms | None) -> list[Bidder]:
    """The joined bidders who have a standing account of such a quota."""
    bidders = epoch.bidders.by_name
    if terms is None or terms.is_by_cost:
        return []
    return [bidders[x] for x in (terms.named if terms.rest is None else bidders) if x in bidders]


def _count_user(epoch: Epoch, user: User, may_lower: bool) -> None:
    history, name, bidder = epoch.history, user.name, epoch.bidders.find(user)
    columns, (budget, capacity) = history.columns, epoch.adjustments[name]
    # What the first revision has counted already stays counted.
    is_counted = name in columns.largest_budgets or changed_capacity(bidder) is not None
    replaces = may_lower and not is_counted
    if budget is not None and bidder.budget is not None:
        largest = columns.largest_budgets.get(name, bidder.valuation.parameter())
        if budget > largest or (replaces and budget != largest):
            history.flush()
            columns.changes += 1
            columns.largest_budgets[name] = budget
            for bound in history.bounds:
                bound.follow_budget(bidder.columns, largest, budget)
    if capacity is not None:
        _count_amount(epoch, epoch.charging.accounts[CAPACITY][name], replaces)


def changed_capacity(bidder: Bidder) -> int | None:
    """The capacity that the optimum may give a user, if that is not their valuation's."""
    most = bidder.largest_capacity()
    return None if most == bidder.valuation.capacity else most


def _count_amount(epoch: Epoch, account: QuotaAccount, may_lower: bool) -> None:
    history, column = epoch.history, account.column
    if account.limit > column.amount or (may_lower and account.limit != column.amount):
        history.flush()
        history.columns.changes += 1
        for bound in history.bounds:
            bound.follow_quota(column, account.limit)
        column.amount = account.limit
