"""Reading how quotas stand in an epoch. Nothing here changes it."""

import heapq
from collections.abc import Iterator
from itertools import chain, dropwhile, islice

from allocator.engine.epoch import Epoch
from allocator.messages.certificates import Prices, quota_price
from allocator.messages.quotas import CAPACITY, QuotaKey
from allocator.messages.views import QuotaView
from allocator.quotas.accounts import QuotaAccount
from allocator.quotas.terms import Terms
from allocator.roster import User


def quota_views(epoch: Epoch, prices: Prices, after: QuotaKey | None = None) -> Iterator[QuotaView]:
    """Each amount, in the order of the quotas and then of the users, from just after a key."""
    for account in accounts_of(epoch, after):
        yield _view_of(account, prices)


def fullest_quotas(epoch: Epoch, prices: Prices, count: int) -> list[QuotaView]:
    """The amounts of which most is used in the epoch, fullest first. Unused ones fill the rest."""
    joined = [x for name, x in epoch.charging.accounts.items() if name != CAPACITY]
    met = heapq.nlargest(count, [x for each in joined for x in each.values()], key=_fullness)
    others = (each for each in accounts_of(epoch, None) if not each.has_joined)
    accounts = sorted(islice(chain(met, others), count), key=_fullness, reverse=True)
    return [_view_of(each, prices) for each in accounts]


def accounts_of(epoch: Epoch, after: QuotaKey | None) -> Iterator[QuotaAccount]:
    """The account of each amount, in the order of `quota_views`, whether it has joined or not."""
    quotas = iter(epoch.charging.terms.values())
    for terms in quotas if after is None else dropwhile(lambda x: x.name != after[0], quotas):
        is_begun = after is not None and terms.name == after[0]
        if terms.is_shared:
            if not is_begun:
                yield epoch.charging.find(terms, None)
            continue
        last = epoch.roster.users.get(after[1] or "") if after and is_begun else None
        for user in _users_of(epoch, terms, 0 if last is None else last.order + 1):
            yield epoch.charging.find(terms, user)


def _users_of(epoch: Epoch, terms: Terms, first: int) -> Iterator[User]:
    users = epoch.roster.users
    if terms.rest is not None:
        return islice(users.values(), first, None)
    bound = [users[name] for name in terms.named if name in users and users[name].order >= first]
    return iter(sorted(bound, key=lambda user: user.order))


def _fullness(account: QuotaAccount) -> float:
    return min(1.0, account.used.value() / account.limit) if account.limit else 0.0


def _view_of(account: QuotaAccount, prices: Prices) -> QuotaView:
    terms, used = account.terms, account.used.value()
    return QuotaView(
        terms.name,
        account.holder,
        account.amount,
        _rounded(account.used_before + used),
        quota_price(prices, account.key),
        terms.charge,
        terms.renews,
        account.limit,
        _rounded(used),
    )


def _rounded(total: float) -> float:
    """Without the digits that rounding reaches, so that 0.1 and 0.2 read 0.3."""
    return float(f"{total:.13g}")
