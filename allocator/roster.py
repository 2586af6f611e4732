"""Who is in a pool, with its catalog and its options."""

import heapq
from collections.abc import Iterable
from itertools import islice
from typing import Final, final

from msgspec.structs import replace
from mypy_extensions import mypyc_attr

from allocator.errors import Rejected, quote, suggest
from allocator.messages.control import Start
from allocator.messages.definition import Definition, Options, needs_time
from allocator.messages.quotas import Costs
from allocator.names import canonical
from allocator.quotas.terms import QuotaTerms
from allocator.revisions import FIRST_REVISION
from allocator.schedule import Schedule, moment_in, schedule_for
from allocator.times import NEVER
from allocator.valuations.base import Offers
from allocator.valuations.specs import (
    USER_LIMIT_KEYS,
    AnyValuation,
    immediate_changes,
    with_changes,
)

# Stands for no limit. No count reaches it.
UNLIMITED: Final = 2**61


@final
@mypyc_attr(acyclic=True)
class User:
    """A member of a pool. Within an epoch, only their valuation's immediate keys change."""

    def __init__(self, name: str, order: int, valuation: AnyValuation) -> None:
        self.name = name
        # The place among the pool's users, which breaks the last ties.
        self.order = order
        self.valuation = valuation
        # Whether they joined by being offered something, and so follow the pool's default.
        self.is_admitted = False
        self.is_retired = False
        # Whether a control message retired them, which no edit of the configuration undoes.
        self.is_paused = False
        # Whether the pool's time is outside their dates, and when that next changes.
        self.is_away = False
        self.next_turn = NEVER

    def is_present(self) -> bool:
        """Whether offers to them count."""
        return not (self.is_retired or self.is_away)


@final
class Roster:
    """What a pool's definition has become through commands and admissions. It outlasts epochs."""

    def __init__(self, pool: str, start: Start) -> None:
        self.pool = pool
        self.revision: int = start.revision
        self.options: Options = start.definition.options
        self.catalog: dict[str, Offers] = dict(start.definition.catalog)
        self.costs: dict[str, Costs] = dict(start.definition.costs)
        self.quotas = QuotaTerms(start.definition.quotas)
        # The pool's time, and a heap of when users' dates next begin or end.
        self.now: int = start.time
        self._turns: list[tuple[int, str]] = []
        self._dated = 0
        # The kinds whose offers no command or checkpoint shares, so that they may change in place.
        self._own_kinds: set[str] = set()
        self.users: dict[str, User] = {}
        # What takes effect at the next epoch: users' valuations, and that of all the admitted.
        self.upcoming: dict[str, AnyValuation] = {}
        self.upcoming_default: AnyValuation | None = None
        # By user, the valuation that ended with the last epoch, where it has changed since.
        self.former: dict[str, AnyValuation] = {}
        self._retired = 0
        # By the key of a rule, how many active users have it, and how many retired ones.
        self._active_with = dict.fromkeys(USER_LIMIT_KEYS, 0)
        self._retired_with = dict.fromkeys(USER_LIMIT_KEYS, 0)
        declared = iter(start.definition.users.items())
        for place, name, like in start.copies:
            self._add_all(islice(declared, max(0, place - len(self.users))))
            self._add_all([(name, self.known(like).valuation)])
        self._add_all(declared)
        for name in start.admitted:
            self.known(name).is_admitted = True
        paused = set(start.paused)
        for name in start.retired:
            self.retire(self.known(name), name in paused)

    def restate(self, start: Start) -> Start:
        """`start` with the users, the catalog and the options as they stand."""
        declared: dict[str, AnyValuation] = {}
        copies: list[tuple[int, str, str]] = []
        first_with: dict[int, str] = {}
        for name, user in self.users.items():
            like = first_with.setdefault(id(user.valuation), name) if user.is_admitted else name
            if like == name:
                declared[name] = user.valuation
            else:
                copies.append((user.order, name, like))
        self._own_kinds.clear()
        return replace(
            start,
            revision=self.revision,
            definition=Definition(
                declared, dict(self.catalog), self.options, self.quotas.specs(), dict(self.costs)
            ),
            copies=copies,
            admitted=[name for name, user in self.users.items() if user.is_admitted],
            retired=[name for name, user in self.users.items() if user.is_retired],
            paused=[name for name, user in self.users.items() if user.is_paused],
        )

    def known(self, name: str) -> User:
        """The user with this name. Raises `Rejected` if there is none."""
        user = self.users.get(name)
        if user is None:
            raise self.unknown_user(name)
        return user

    def unknown_user(self, name: str) -> Rejected:
        """The error for a name that no user has, with the nearest one."""
        hint = suggest(name, self.users)
        return Rejected("unknown_user", f"no user {quote(name)} in pool {quote(self.pool)}{hint}")

    def lacks_kind(self, kind: str | None) -> bool:
        """Whether an arrival names a kind that is not in the catalog."""
        return kind is not None and canonical(kind) not in self.catalog

    def binds(self, key: str) -> bool:
        """Whether any active user has this key: a `capacity`, `concurrency` or `minimum`."""
        return self._active_with[key] > 0

    def sets(self, key: str) -> bool:
        """Whether such a key binds anyone, or would bind the next user admitted."""
        if self.binds(key):
            return True
        if self.revision == FIRST_REVISION and self._retired_with[key]:
            return True
        default = self.options.default
        return default is not None and getattr(default, key) is not None

    def has_dates(self) -> bool:
        """Whether any user or quota has a `from` or an `until`."""
        return self._dated > 0 or bool(self.quotas.dated)

    def is_timed(self) -> bool:
        """Whether the pool keeps time, because it asks to or because something in it needs that."""
        return self.has_dates() or needs_time(self.options)

    def schedule(self) -> Schedule | None:
        """The schedule of the pool's epochs, if they follow the clock."""
        return schedule_for(self.options.epoch.every, self.options.epoch.timezone)

    def end_of(self, until: str | None) -> int:
        """The first moment after a date or a time, in the pool's time zone."""
        return NEVER if until is None else moment_in(self.options.epoch.timezone, until, True)

    def dates_of(self, valuation: AnyValuation) -> tuple[int, int]:
        """The first moment within a user's dates, and the first after them."""
        first = valuation.from_
        start = 0 if first is None else moment_in(self.options.epoch.timezone, first, False)
        return start, self.end_of(valuation.until)

    def follow_dates(self, user: User) -> None:
        """Work out whether the pool's time is outside a user's dates, and when that changes."""
        start, end = self.dates_of(user.valuation)
        user.is_away = not start <= self.now < end
        user.next_turn = NEVER if self.now >= end else start if self.now < start else end

    def next_turn(self) -> int:
        """When some user's dates next begin or end."""
        turns = self._turns
        while turns and self.users[turns[0][1]].next_turn != turns[0][0]:
            heapq.heappop(turns)
        return turns[0][0] if turns else NEVER

    def default_start(self) -> int:
        """When the dates begin of those who would join by the default, if that is still to come."""
        default = self.options.default
        start = 0 if default is None or default.from_ is None else self.dates_of(default)[0]
        return start if start > self.now else NEVER

    def pass_time(self, now: int) -> list[User]:
        """Take the pool's new time, and return the users whose dates began or ended meanwhile."""
        self.now = now
        turned: list[User] = []
        while self.next_turn() <= now:
            turned.append(user := self.users[heapq.heappop(self._turns)[1]])
            self._await_turn(user, NEVER)
        return turned

    def check_room(self, more_users: int) -> None:
        """Raise `Rejected` unless so many more active users keep within `limits.users`."""
        most = self.options.limits.users
        if len(self.users) - self._retired + more_users > most:
            message = f"pool {quote(self.pool)} is full: limits.users is {most:,}"
            raise Rejected("too_many_users", message)

    def add(self, user: User) -> None:
        self.users[user.name] = user
        self._count_rules(user, 1)
        self._await_turn(user, NEVER)

    def retire(self, user: User, by_message: bool) -> None:
        """Drop later offers to the user. If a message asked for it, no edit of a file undoes it."""
        self._set_retired(user, True)
        user.is_paused = user.is_paused or by_message

    def resume(self, user: User) -> None:
        """Undo `retire`."""
        self._set_retired(user, False)
        user.is_paused = False

    def set_offers(self, kind: str, offers: Offers, merge: bool) -> int:
        """Set a kind's offers, of which 0 removes one. Returns how many it then has."""
        standing = self.catalog.get(kind, {}) if merge else {}
        if kind not in self._own_kinds:
            standing = {user: offer for user, offer in standing.items() if offer or user in offers}
        for user, offer in offers.items():
            if offer:
                standing[user] = offer
            else:
                standing.pop(user, None)
        if standing:
            self.catalog[kind] = standing
            self._own_kinds.add(kind)
        else:
            self.catalog.pop(kind, None)
            self._own_kinds.discard(kind)
        return len(standing)

    def set_costs(self, kind: str, costs: Costs, merge: bool) -> None:
        """Set a kind's costs, after its offers. Only the users who have an offer keep a cost."""
        offers, earlier = self.catalog.get(kind, {}), self.costs.pop(kind, {})
        kept: Costs = {}
        for quota, cost in merged_costs(earlier if merge else {}, costs, offers).items():
            own = {u: x for u, x in cost.items() if u in offers} if isinstance(cost, dict) else cost
            if own and offers:
                kept[quota] = own
        if kept:
            self.costs[kind] = kept

    def set_immediate_keys(self, user: User, valuation: AnyValuation) -> None:
        """Give the user those parts of a new valuation that do not wait for the next epoch."""
        if changes := immediate_changes(user.valuation, valuation):
            self._set_valuation(user, with_changes(user.valuation, changes))

    def set_options(self, options: Options) -> None:
        """Take new options. A new default is an edit of each user who was admitted by one."""
        default = options.default
        if default is not None and default != self.options.default:
            self.upcoming_default = default
            # Users who shared a valuation still share one afterwards.
            changed: dict[int, tuple[AnyValuation, AnyValuation]] = {}
            for user in self.users.values():
                old = user.valuation
                if user.is_admitted and (changes := immediate_changes(old, default)):
                    if id(old) not in changed:
                        changed[id(old)] = old, with_changes(old, changes)
                    self._set_valuation(user, changed[id(old)][1])
        has_new_zone = options.epoch.timezone != self.options.epoch.timezone
        self.options = options
        for user in self.users.values() if has_new_zone else ():
            self._await_turn(user, user.next_turn)

    def apply_upcoming(self) -> None:
        """Make the changes that have waited for an epoch to begin."""
        for name, valuation in self.upcoming.items():
            self._succeed(self.users[name], valuation)
        self.upcoming.clear()
        default, self.upcoming_default = self.upcoming_default, None
        if default is not None:
            for user in self.users.values():
                if user.is_admitted:
                    self._succeed(user, default)

    def _add_all(self, users: Iterable[tuple[str, AnyValuation]]) -> None:
        for name, valuation in users:
            self.add(User(name, len(self.users), valuation))

    def _succeed(self, user: User, valuation: AnyValuation) -> None:
        self.former.setdefault(user.name, user.valuation)
        self._set_valuation(user, valuation)

    def _set_valuation(self, user: User, valuation: AnyValuation) -> None:
        self._count_rules(user, -1)
        user.valuation = valuation
        self._count_rules(user, 1)
        self._await_turn(user, user.next_turn)

    def _await_turn(self, user: User, awaited: int) -> None:
        if self._dated or user.is_away or awaited < NEVER:
            self.follow_dates(user)
            if user.next_turn != awaited and user.next_turn < NEVER:
                heapq.heappush(self._turns, (user.next_turn, user.name))

    def _set_retired(self, user: User, is_retired: bool) -> None:
        self._count_rules(user, -1)
        self._retired += is_retired - user.is_retired
        user.is_retired = is_retired
        self._count_rules(user, 1)

    def _count_rules(self, user: User, change: int) -> None:
        counts = self._retired_with if user.is_retired else self._active_with
        for key in USER_LIMIT_KEYS:
            if getattr(user.valuation, key) is not None:
                counts[key] += change
        if user.valuation.has_dates:
            self._dated += change


def merged_costs(standing: Costs, own: Costs, users: Iterable[str]) -> Costs:
    """The standing costs with these in their place: for a whole quota, or for the users named."""
    merged = {**standing, **own}
    for quota, cost in own.items():
        if isinstance(cost, dict) and quota in standing:
            under = standing[quota]
            each = under if isinstance(under, dict) else dict.fromkeys(users, under)
            merged[quota] = {**each, **cost}
    return merged


def limit_of(limit: int | None) -> int:
    """A limit as a number to compare with, which is `UNLIMITED` where there is none."""
    return UNLIMITED if limit is None else limit
