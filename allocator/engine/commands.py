"""What each control message does, and the words that tell its sender.

`check` refuses a command that the pool's present limits do not allow, and changes nothing. `apply`
carries it out. A recorded command is only applied, since the limits may have changed. So `apply`
itself refuses only what could never have been recorded, and does that before any change.
"""

import copy
from functools import singledispatch
from typing import Final, final

from mypy_extensions import mypyc_attr

from allocator.engine import freeing, quota_commands
from allocator.engine.adjusting import adjust
from allocator.engine.admission import counted_offers
from allocator.engine.charging import check_names
from allocator.engine.code_checks import CodeChecks
from allocator.engine.state import PoolState
from allocator.errors import Rejected, quote
from allocator.messages.control import (
    Adjust,
    Advance,
    Command,
    Decline,
    NewEpoch,
    Release,
    ResumeUser,
    RetireUser,
    SetClock,
    SetOffers,
    SetOptions,
    SetQuota,
    SetRevision,
    SetUser,
    SkipTo,
    Start,
)
from allocator.messages.costs import checked_costs
from allocator.messages.quotas import Costs
from allocator.names import canonical
from allocator.roster import User
from allocator.times import moment_of
from allocator.valuations.base import Offers
from allocator.valuations.budget import BudgetAccount
from allocator.valuations.parameters import adjusted_amount, to_count
from allocator.valuations.specs import immediate_changes


@final
@mypyc_attr(acyclic=True)
class Effect:
    """What applying a command did."""

    def __init__(self, message: str, waits: bool = False, changes_terms: bool = True) -> None:
        self.message: Final = message
        # Whether the change takes effect only at the next epoch.
        self.waits: Final = waits
        # Whether the epoch must look again at the roster, the catalog and the options.
        self.changes_terms: Final = changes_terms


@singledispatch
def check(command: Command, pool: PoolState) -> None:
    """Raise `Rejected` if the pool's limits do not allow the command. Most have none."""


@singledispatch
def apply(command: Command, pool: PoolState) -> Effect:
    """Carry a command out, by the function that is registered for its type."""
    raise NotImplementedError(type(command).__name__)


@check.register
def _check_set_user(command: SetUser, pool: PoolState) -> None:
    user = pool.roster.users.get(command.user)
    # A configuration is checked whole, when it is read.
    if command.source is None and (user is None or _returns(user, command)):
        pool.roster.check_room(1)


@apply.register
def _set_user(command: SetUser, pool: PoolState) -> Effect:
    roster, name, spec = pool.roster, quote(command.user), command.spec
    user = roster.users.get(command.user)
    pool.dispatch.line.follow_user(command.user)
    if user is None:
        roster.add(User(command.user, len(roster.users), spec))
        return Effect(f"{name} joins at once")
    user.is_admitted, news = False, ""
    if _returns(user, command):
        roster.resume(user)
        news = f"{name} returns at once; "
    elif user.is_retired:
        news = f"{name} stays retired until resume_user; "
    for key in immediate_changes(user.valuation, spec):
        news += f"the new {key.rstrip('_')} of {name} takes effect at once; "
    roster.set_immediate_keys(user, spec)
    if spec == user.valuation:
        roster.upcoming.pop(user.name, None)
        return Effect(f"{news}{name} keeps their valuation")
    roster.upcoming[user.name] = spec
    return Effect(
        f"{news}the new valuation of {name} takes effect at the next epoch, "
        f"{pool.epoch.number + 1}, because the certificate needs it fixed within one",
        waits=True,
    )


def _returns(user: User, command: SetUser) -> bool:
    return user.is_retired and not command.stays_retired


@apply.register
def _retire_user(command: RetireUser, pool: PoolState) -> Effect:
    pool.roster.retire(pool.roster.known(command.user), by_message=command.source is None)
    return Effect(f"{quote(command.user)} keeps what they hold; later offers to them are dropped")


@check.register
def _check_resume_user(command: ResumeUser, pool: PoolState) -> None:
    if pool.roster.known(command.user).is_retired:
        pool.roster.check_room(1)


@apply.register
def _resume_user(command: ResumeUser, pool: PoolState) -> Effect:
    user = pool.roster.known(command.user)
    if not user.is_retired:
        return Effect(f"{quote(user.name)} was not retired")
    pool.roster.resume(user)
    pool.dispatch.line.follow_user(user.name)
    return Effect(f"{quote(user.name)} returns at once, with what they held")


@apply.register
def _adjust(command: Adjust, pool: PoolState) -> Effect:
    if command.quota is not None:
        return Effect(quota_commands.adjust(command, pool), changes_terms=False)
    if command.user is None:
        raise Rejected("malformed", "`adjust` needs `user` or `quota`")
    epoch, user = pool.epoch, pool.roster.known(command.user)
    try:
        budget = _adjusted_budget(epoch.bidders.find(user).budget, command)
        capacity = None if command.capacity is None else to_count("capacity", command.capacity)
        minimum = None if command.minimum is None else to_count("minimum", command.minimum)
        if budget is None and capacity is None and minimum is None:
            raise ValueError(
                "`adjust` needs `budget`, `add_budget`, `capacity`, `minimum` or `quota`"
            )
    except ValueError as error:
        raise Rejected("invalid_rule", str(error)) from None
    if minimum is not None:
        epoch.minimums[user.name] = minimum
    if budget is not None or capacity is not None:
        adjust(epoch, user, budget, capacity)
        pool.dispatch.line.follow_user(user.name)
    terms = {"budget": budget, "capacity": capacity, "minimum": minimum}
    news = " and ".join([f"a {term} of {x:.15g}" for term, x in terms.items() if x is not None])
    return Effect(f"{quote(user.name)} has {news} until epoch {epoch.number} ends")


def _adjusted_budget(account: BudgetAccount | None, command: Adjust) -> float | None:
    if command.budget is None and command.add_budget is None:
        return None
    if account is None:
        raise ValueError(f"{quote(command.user)} has no `budget` valuation in this epoch")
    return adjusted_amount(
        account.budget, ("budget", command.budget), ("add_budget", command.add_budget)
    )


check.register(SetQuota, quota_commands.check_set_quota)


@apply.register
def _set_quota(command: SetQuota, pool: PoolState) -> Effect:
    return Effect(*quota_commands.set_quota(command, pool))


check.register(Release, freeing.check_release)
check.register(Decline, freeing.check_decline)


@apply.register
def _release(command: Release, pool: PoolState) -> Effect:
    return Effect(freeing.release(command, pool), changes_terms=False)


@apply.register
def _decline(command: Decline, pool: PoolState) -> Effect:
    return Effect(freeing.decline(command, pool), changes_terms=False)


@apply.register
def _advance(command: Advance, pool: PoolState) -> Effect:
    """The engine takes the new time from `at`, as it does for any command."""
    return Effect("time passes", changes_terms=False)


@check.register
def _check_set_offers(command: SetOffers, pool: PoolState) -> None:
    roster = pool.roster
    # A configuration is checked whole, against the valuations that are yet to come.
    if command.source is None:
        counted_offers(roster, _by_canonical_name(command.offers))
        check_names(roster, _costs_of(command, pool), None)
        most = roster.options.limits.kinds
        if command.kind not in roster.catalog and len(roster.catalog) >= most:
            raise Rejected("too_many_kinds", f"the catalog is full: limits.kinds is {most:,}")


@apply.register
def _set_offers(command: SetOffers, pool: PoolState) -> Effect:
    costs = _costs_of(command, pool)
    count = pool.roster.set_offers(command.kind, _by_canonical_name(command.offers), command.merge)
    pool.roster.set_costs(command.kind, costs, command.merge)
    pool.dispatch.line.follow_kind(command.kind)
    return Effect(f"{quote(command.kind)} now has {count} standing offer(s)")


def _costs_of(command: SetOffers, pool: PoolState) -> Costs:
    is_ignored = command.costs is None or not pool.roster.quotas.by_name
    # A copy, since a command's fingerprint is of what was sent.
    return {} if is_ignored else checked_costs(copy.deepcopy(command.costs)) or {}


def _by_canonical_name(offers: Offers) -> Offers:
    return {canonical(user): offer for user, offer in offers.items()}


@apply.register
def _set_options(command: SetOptions, pool: PoolState) -> Effect:
    roster, options = pool.roster, command.options
    has_new_default = options.default not in (None, roster.options.default)
    pool.resize_memory(options)
    roster.set_options(options)
    pool.dispatch.follow_options()
    pool.code_checks.forget_unused()
    for key in "policy", "winners", "guarantee":
        if getattr(options, key) != getattr(pool.epoch.options, key):
            news = f"the new {key} takes effect at the next epoch; other options at once"
            return Effect(news, waits=True)
    if has_new_default and any(user.is_admitted for user in roster.users.values()):
        return Effect("users admitted by default take the new one at the next epoch", waits=True)
    return Effect("the options take effect at once")


@apply.register
def _new_epoch(command: NewEpoch, pool: PoolState) -> Effect:
    pool.end_epoch(by_count=False)
    return Effect(f"epoch {pool.epoch.number} begins")


@apply.register
def _set_clock(command: SetClock, pool: PoolState) -> Effect:
    if pool.dispatch.is_timed and command.at is not None:
        pool.dispatch.set_clock(moment_of(command.at))
    return Effect("epochs follow the clock again")


@apply.register
def _skip_to(command: SkipTo, pool: PoolState) -> Effect:
    pool.epoch.seq = max(pool.epoch.seq, command.seq)
    return Effect(f"the journal was restored, and `seq` goes on after {pool.epoch.seq}")


@apply.register
def _set_revision(command: SetRevision, pool: PoolState) -> Effect:
    if command.revision > pool.roster.revision:
        pool.code_checks = CodeChecks(pool.roster, command.evidence)
        pool.roster.revision = command.revision
    return Effect(f"revision {pool.roster.revision} of the engine decides from here on")


@apply.register
def _start(command: Start, pool: PoolState) -> Effect:
    raise Rejected("malformed", "`start` can only be a pool's first record")
