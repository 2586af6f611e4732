"""What each control message does to a roster, and the words that tell its sender."""

from allocator.engine.roster import Roster
from allocator.errors import quote
from allocator.messages.control import RetireUser, SetOffers, SetOptions, SetUser
from allocator.messages.definition import Policy
from allocator.names import canonical


def set_user(roster: Roster, command: SetUser, epoch: int) -> tuple[bool, str]:
    """Whether the change waits for the next epoch, and what to say."""
    user, name = command.user, quote(command.user)
    known, returning = user in roster.valuations, user in roster.retired
    if (returning or not known) and command.source is None:
        roster.check_room(1)
    roster.admitted.discard(user)
    if not known:
        roster.set_now(user, command.spec)
        return False, f"{name} joins at once"
    roster.set_retired(user, False)
    back = f"{name} returns at once; " if returning else ""
    if command.spec == roster.valuations[user]:
        roster.upcoming.pop(user, None)
        return False, f"{back}{name} keeps their valuation"
    roster.upcoming[user] = command.spec
    return True, (
        f"{back}the new valuation of {name} takes effect at the next epoch, {epoch + 1}, "
        "because the certificate needs it fixed within one"
    )


def retire_user(roster: Roster, command: RetireUser) -> tuple[bool, str]:
    if command.user not in roster.valuations:
        raise roster.unknown_user(command.user)
    roster.set_retired(command.user, True)
    return False, f"{quote(command.user)} keeps what they hold; later offers to them are dropped"


def set_offers(roster: Roster, command: SetOffers) -> tuple[bool, str]:
    offers = {canonical(user): offer for user, offer in command.offers.items()}
    if command.source is None:
        # A configuration is checked whole, against the valuations that are yet to come.
        roster.check(offers)
        roster.check_catalog_room(command.kind)
    if command.merge:
        offers = {**roster.catalog.get(command.kind, {}), **offers}
    offers = {user: offer for user, offer in offers.items() if offer}
    roster.set_offers(command.kind, offers)
    return False, f"{quote(command.kind)} now has {len(offers)} standing offer(s)"


def set_options(roster: Roster, command: SetOptions, policy: Policy) -> tuple[bool, str]:
    """`policy` is that of the running epoch."""
    new_default = command.options.default not in (None, roster.options.default)
    followers = roster.admitted if new_default else set()
    roster.set_options(command.options)
    if command.options.policy != policy:
        return True, "the new policy takes effect at the next epoch; other options at once"
    if followers:
        return True, "users admitted by default take the new one at the next epoch"
    return False, "the options take effect at once"
