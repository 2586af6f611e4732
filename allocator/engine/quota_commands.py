"""What `set_quota`, and `adjust` of a quota, check and do."""

from allocator.engine.adjusting import adjust_quota
from allocator.engine.state import PoolState
from allocator.errors import Rejected, quote, suggest
from allocator.messages.control import Adjust, SetQuota
from allocator.messages.definition import check_quota
from allocator.messages.quotas import quota_name
from allocator.names import check_name
from allocator.quotas.terms import Terms
from allocator.roster import Roster
from allocator.valuations.parameters import adjusted_amount


def check_set_quota(command: SetQuota, pool: PoolState) -> None:
    """A configuration is checked whole when it is read, so this is for messages."""
    roster, spec, limits = pool.roster, command.spec, pool.roster.options.limits
    if command.source is not None:
        return
    if spec is None:
        known_quota(roster, command.quota)
        return
    for user in Terms(command.quota, spec).named:
        check_name("a user's name", user, limits.name_bytes)
    try:
        check_quota(spec, roster.options, roster.users, "spec")
        quota_name(command.quota, limits.name_bytes)
    except ValueError as error:
        raise Rejected("invalid_rule", f"quota {quote(command.quota)}: {error}") from None
    if command.quota not in roster.quotas.by_name and len(roster.quotas.by_name) >= limits.quotas:
        raise Rejected("too_many_quotas", f"the pool is full: limits.quotas is {limits.quotas:,}")


def set_quota(command: SetQuota, pool: PoolState) -> tuple[str, bool]:
    """Change the roster's quotas. Returns what to say, and whether any of it waits."""
    quotas, epoch, name = pool.roster.quotas, pool.epoch, f"the quota {quote(command.quota)}"
    old = quotas.by_name.get(command.quota)
    waits = quotas.change(command.quota, command.spec, not epoch.arrivals)
    if old is not None:
        pool.dispatch.line.follow_all_users()
    what = f"{name} ends" if command.spec is None else f"{name} takes its new terms"
    if not waits:
        return f"{f'{name} counts' if old is None and command.spec else what} at once", False
    is_widened = old is not None and quotas.by_name[command.quota].spec is not old.spec
    return (
        f"{what} at the next epoch, {epoch.number + 1}, because the certificate needs it fixed "
        f"within one{'; it binds its new users at once' if is_widened else ''}",
        True,
    )


def adjust(command: Adjust, pool: PoolState) -> str:
    """Change one amount of a quota, and say what it now is."""
    roster, epoch = pool.roster, pool.epoch
    terms = known_quota(roster, command.quota or "")
    name, user = quote(terms.name), None if command.user is None else roster.known(command.user)
    try:
        if {command.budget, command.add_budget, command.capacity, command.minimum} != {None}:
            raise ValueError("with `quota`, `adjust` takes only `amount` or `add`")
        if terms.is_shared != (user is None):
            problem = "is shared, so leave out" if terms.is_shared else "is for each user, so give"
            raise ValueError(f"the quota {name} {problem} `user`")
        if user is not None and terms.amount_for(user.name) is None:
            raise ValueError(f"the quota {name} does not bind {quote(user.name)}")
        account = epoch.charging.find(terms, user)
        amount = adjusted_amount(account.amount, ("amount", command.amount), ("add", command.add))
    except ValueError as error:
        raise Rejected("invalid_rule", str(error)) from None
    adjust_quota(epoch, terms, user, amount)
    pool.dispatch.line.follow_account(account.key)
    whose = "" if user is None else f" for {quote(user.name)}"
    lasts = "from now on" if terms.renews == "never" else f"until epoch {epoch.number} ends"
    return f"the quota {name} has an amount of {amount:.15g}{whose} {lasts}"


def known_quota(roster: Roster, name: str) -> Terms:
    """The quota with this name. Raises `Rejected` if there is none."""
    terms = roster.quotas.by_name.get(name)
    if terms is None:
        hint = suggest(name, roster.quotas.by_name)
        raise Rejected("invalid_rule", f"no quota {quote(name)} in pool {quote(roster.pool)}{hint}")
    return terms
