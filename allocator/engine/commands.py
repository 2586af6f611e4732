"""What each control message does, and the words that tell its sender.

Each function checks first and changes afterwards. It returns whether the change waits for the next
epoch, and what to say. Without `enforces_limits`, as for a recorded command, no limit refuses it.
"""

import math
from decimal import Decimal
from typing import TypeAlias

from allocator.engine.bidders import counted_offers
from allocator.engine.epoch import Epoch
from allocator.engine.recent_ids import RecentIds
from allocator.engine.rules import OpenSlots
from allocator.errors import Rejected, quote
from allocator.messages.control import Adjust, Release, ResumeUser, RetireUser, SetOffers, SetUser
from allocator.messages.definition import Options
from allocator.names import canonical
from allocator.roster import Roster, User
from allocator.valuations.base import SMALLEST_NUMBER, Account
from allocator.valuations.budget import BudgetAccount
from allocator.valuations.specs import to_count, to_number

Outcome: TypeAlias = tuple[bool, str]


def set_user(roster: Roster, command: SetUser, epoch: int, enforces_limits: bool) -> Outcome:
    name, user, spec = quote(command.user), roster.users.get(command.user), command.spec
    returns = user is not None and user.is_retired and not command.stays_retired
    if (user is None or returns) and command.source is None and enforces_limits:
        roster.check_room(1)
    if user is None:
        roster.add(User(command.user, len(roster.users), spec))
        return False, f"{name} joins at once"
    user.is_admitted, news = False, ""
    if returns:
        roster.resume(user)
        news = f"{name} returns at once; "
    elif user.is_retired:
        news = f"{name} stays retired until resume_user; "
    if spec.concurrency != user.valuation.concurrency:
        roster.set_concurrency(user, spec.concurrency)
        news += f"the new concurrency of {name} takes effect at once; "
    if spec == user.valuation:
        roster.upcoming.pop(user.name, None)
        return False, f"{news}{name} keeps their valuation"
    roster.upcoming[user.name] = spec
    return True, (
        f"{news}the new valuation of {name} takes effect at the next epoch, {epoch + 1}, "
        "because the certificate needs it fixed within one"
    )


def retire_user(roster: Roster, command: RetireUser) -> Outcome:
    roster.retire(roster.known(command.user), by_message=command.source is None)
    return False, f"{quote(command.user)} keeps what they hold; later offers to them are dropped"


def resume_user(roster: Roster, command: ResumeUser, enforces_limits: bool) -> Outcome:
    user = roster.known(command.user)
    if not user.is_retired:
        return False, f"{quote(user.name)} was not retired"
    if enforces_limits:
        roster.check_room(1)
    roster.resume(user)
    return False, f"{quote(user.name)} returns at once, with what they held"


def adjust(epoch: Epoch, command: Adjust) -> Outcome:
    user = epoch.roster.known(command.user)
    try:
        budget = _adjusted_budget(epoch.bidders.find(user).account, command)
        capacity = None if command.capacity is None else to_count("capacity", command.capacity)
        if budget is None and capacity is None:
            raise ValueError("`adjust` needs `budget`, `add_budget` or `capacity`")
    except ValueError as error:
        raise Rejected("invalid_rule", str(error)) from None
    epoch.adjust(user, budget, capacity)
    terms = {"budget": budget, "capacity": capacity}
    news = " and ".join(f"a {term} of {x:.15g}" for term, x in terms.items() if x is not None)
    return False, f"{quote(user.name)} has {news} until epoch {epoch.number} ends"


def _adjusted_budget(account: Account, command: Adjust) -> float | None:
    if command.budget is None and command.add_budget is None:
        return None
    if not isinstance(account, BudgetAccount):
        raise ValueError(f"{quote(command.user)} has no `budget` valuation in this epoch")
    if command.add_budget is None:
        return to_number("budget", command.budget, or_zero=True)
    if command.budget is not None:
        raise ValueError("give `budget` or `add_budget`, not both")
    added = to_number("add_budget", abs(command.add_budget), or_zero=True)
    # As decimals, so that 0.1 and 0.2 make 0.3.
    total = Decimal(repr(account.budget)) + Decimal(repr(math.copysign(added, command.add_budget)))
    return 0.0 if total < SMALLEST_NUMBER else to_number("budget", total)


def release(
    roster: Roster, slots: OpenSlots, recent: RecentIds, command: Release, enforces_limits: bool
) -> Outcome:
    id, only = command.arrival, command.user
    if enforces_limits:
        winners = {*recent.winners(id), *(user.order for user in slots.by_arrival.get(id, []))}
        if not winners:
            is_known = recent.find(id) is not None
            problem = "went to nobody" if is_known else "is not among the arrivals remembered"
            raise Rejected("not_won", f"{quote(id)} {problem}, so there is nothing to release")
        if only is not None and roster.known(only).order not in winners:
            raise Rejected("not_won", f"{quote(only)} did not win {quote(id)}")
    slots.release(id, only)
    return False, f"{quote(id)} holds no slot{'' if only is None else f' of {quote(only)}'} now"


def set_offers(roster: Roster, command: SetOffers, enforces_limits: bool) -> Outcome:
    kind, offers = command.kind, {canonical(user): x for user, x in command.offers.items()}
    # A configuration is checked whole, against the valuations that are yet to come.
    if command.source is None and enforces_limits:
        counted_offers(roster, offers)
        if kind not in roster.catalog and len(roster.catalog) >= roster.options.limits.kinds:
            limit = f"limits.kinds is {roster.options.limits.kinds:,}"
            raise Rejected("too_many_kinds", f"the catalog is full: {limit}")
    if command.merge:
        offers = {**roster.catalog.get(kind, {}), **offers}
    offers = {user: offer for user, offer in offers.items() if offer}
    if offers:
        roster.catalog[kind] = offers
    else:
        roster.catalog.pop(kind, None)
    return False, f"{quote(kind)} now has {len(offers)} standing offer(s)"


def set_options(epoch: Epoch, options: Options) -> Outcome:
    roster = epoch.roster
    has_new_default = options.default not in (None, roster.options.default)
    roster.set_options(options)
    for key in "policy", "winners", "guarantee":
        if getattr(options, key) != getattr(epoch.options, key):
            return True, f"the new {key} takes effect at the next epoch; other options at once"
    if has_new_default and any(user.is_admitted for user in roster.users.values()):
        return True, "users admitted by default take the new one at the next epoch"
    return False, "the options take effect at once"
