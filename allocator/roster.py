"""Who is in a pool, with its catalog and its options."""

from collections.abc import Iterable
from itertools import islice
from typing import Final, final

from msgspec.structs import replace
from mypy_extensions import mypyc_attr

from allocator.errors import Rejected, quote, suggest
from allocator.messages.control import Start
from allocator.messages.definition import Definition, Options
from allocator.names import canonical
from allocator.valuations.base import Offers
from allocator.valuations.specs import AnyValuation

# Stands for no capacity or concurrency. No count reaches it.
UNLIMITED: Final = 2**61


@final
@mypyc_attr(acyclic=True)
class User:
    """A member of a pool. Within an epoch, only the concurrency of their valuation changes."""

    def __init__(self, name: str, order: int, valuation: AnyValuation) -> None:
        self.name = name
        # The place among the pool's users, which breaks the last ties.
        self.order = order
        self.valuation = valuation
        self.concurrency = limit_of(valuation.concurrency)
        self.open_slots = 0
        # Whether they joined by being offered something, and so follow the pool's default.
        self.is_admitted = False
        self.is_retired = False
        # Whether a control message retired them, which no edit of the configuration undoes.
        self.is_paused = False


@final
class Roster:
    def __init__(self, pool: str, start: Start) -> None:
        self.pool = pool
        self.options: Options = start.definition.options
        self.catalog: dict[str, Offers] = dict(start.definition.catalog)
        self.users: dict[str, User] = {}
        # What takes effect at the next epoch: users' valuations, and that of all the admitted.
        self.upcoming: dict[str, AnyValuation] = {}
        self.upcoming_default: AnyValuation | None = None
        self._retired = self._with_capacity = self._with_concurrency = 0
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
        return replace(
            start,
            definition=Definition(declared, dict(self.catalog), self.options),
            copies=copies,
            admitted=[name for name, user in self.users.items() if user.is_admitted],
            retired=[name for name, user in self.users.items() if user.is_retired],
            paused=[name for name, user in self.users.items() if user.is_paused],
        )

    def known(self, name: str) -> User:
        user = self.users.get(name)
        if user is None:
            raise self.unknown_user(name)
        return user

    def unknown_user(self, name: str) -> Rejected:
        hint = suggest(name, self.users)
        return Rejected("unknown_user", f"no user {quote(name)} in pool {quote(self.pool)}{hint}")

    def lacks_kind(self, kind: str | None) -> bool:
        return kind is not None and canonical(kind) not in self.catalog

    def has_capacities(self) -> bool:
        default = self.options.default
        return self._with_capacity > 0 or (default is not None and default.capacity is not None)

    def has_concurrencies(self) -> bool:
        default = self.options.default
        by_default = default is not None and default.concurrency is not None
        return self._with_concurrency > 0 or by_default

    def check_room(self, more_users: int) -> None:
        most = self.options.limits.users
        if len(self.users) - self._retired + more_users > most:
            message = f"pool {quote(self.pool)} is full: limits.users is {most:,}"
            raise Rejected("too_many_users", message)

    def add(self, user: User) -> None:
        self.users[user.name] = user
        self._count_rules(user.valuation, 1)

    def retire(self, user: User, by_message: bool) -> None:
        self._retired += not user.is_retired
        user.is_retired, user.is_paused = True, user.is_paused or by_message

    def resume(self, user: User) -> None:
        self._retired -= user.is_retired
        user.is_retired = user.is_paused = False

    def set_concurrency(self, user: User, concurrency: int | None) -> None:
        if concurrency != user.valuation.concurrency:
            self._set_valuation(user, replace(user.valuation, concurrency=concurrency))

    def set_options(self, options: Options) -> None:
        default = options.default
        if default is not None and default != self.options.default:
            self.upcoming_default = default
            # Users who shared a valuation still share one afterwards.
            changed: dict[int, tuple[AnyValuation, AnyValuation]] = {}
            for user in self.users.values():
                old = user.valuation
                if user.is_admitted and old.concurrency != default.concurrency:
                    if id(old) not in changed:
                        changed[id(old)] = old, replace(old, concurrency=default.concurrency)
                    self._set_valuation(user, changed[id(old)][1])
        self.options = options

    def apply_upcoming(self) -> None:
        for name, valuation in self.upcoming.items():
            self._set_valuation(self.users[name], valuation)
        self.upcoming.clear()
        default, self.upcoming_default = self.upcoming_default, None
        if default is not None:
            for user in self.users.values():
                if user.is_admitted:
                    self._set_valuation(user, default)

    def _add_all(self, users: Iterable[tuple[str, AnyValuation]]) -> None:
        for name, valuation in users:
            self.add(User(name, len(self.users), valuation))

    def _set_valuation(self, user: User, valuation: AnyValuation) -> None:
        self._count_rules(user.valuation, -1)
        self._count_rules(valuation, 1)
        user.valuation, user.concurrency = valuation, limit_of(valuation.concurrency)

    def _count_rules(self, valuation: AnyValuation, change: int) -> None:
        if valuation.capacity is not None:
            self._with_capacity += change
        if valuation.concurrency is not None:
            self._with_concurrency += change


def limit_of(limit: int | None) -> int:
    return UNLIMITED if limit is None else limit
