"""A pool's quotas as they stand, with the changes that wait for the next epoch."""

from collections.abc import Iterable
from typing import Final, final

from msgspec.structs import replace
from mypy_extensions import mypyc_attr

from allocator.messages.quotas import CAPACITY, CONCURRENCY, ChargeKind, Quota, Renewal


@final
@mypyc_attr(acyclic=True)
class Terms:
    """One quota's settings, in the form that the engine reads for each offer."""

    def __init__(self, name: str, spec: Quota) -> None:
        self.name: Final = name
        self.spec: Final = spec
        self.charge: Final[ChargeKind] = spec.charge
        self.renews: Final[Renewal] = spec.renews
        self.is_shared: Final = spec.amount is not None
        self.is_by_cost: Final = spec.charge == "cost"
        self.is_by_spend: Final = spec.charge == "spend"
        self.is_released: Final = spec.renews == "release"
        table: dict[str, float] = {}
        if isinstance(spec.each, dict):
            table, rest = spec.each, spec.others
        else:
            rest = spec.amount if spec.each is None else spec.each
        if spec.users is not None:
            listed = {user: table.get(user, rest) for user in spec.users}
            table, rest = {user: x for user, x in listed.items() if x is not None}, None
        # The amount for each user whom it names, and that for all others if it binds them too.
        self.named: Final[dict[str, float]] = table
        self.rest: Final[float | None] = rest

    def amount_for(self, user: str) -> float | None:
        """The amount that binds a user, shared or their own, or None if the quota does not."""
        return self.named.get(user, self.rest)

    def amount_of(self, holder: str | None) -> float | None:
        """One user's own amount, or with no user the shared one, if the quota has such a one."""
        if holder is None:
            return self.spec.amount
        return None if self.is_shared else self.amount_for(holder)

    def counts_as(self, other: "Terms") -> bool:
        """Whether both count the same thing, so that what one has counted serves the other."""
        is_alike = self.charge == other.charge and self.renews == other.renews
        return is_alike and self.is_shared == other.is_shared

    def widened(self, new: "Terms") -> Quota:
        """These settings, but binding also those users whom only `new` binds."""
        newcomers = {user: x for user, x in new.named.items() if self.amount_for(user) is None}
        if self.rest is not None or not (newcomers or new.rest is not None):
            return self.spec
        named = {**self.named, **newcomers}
        if self.is_shared:
            return replace(self.spec, users=tuple(named) if new.rest is None else None)
        return replace(self.spec, each=named, others=new.rest, users=None)


# A user's own keys. Their amounts stand in each valuation.
CAPACITY_TERMS: Final = Terms(CAPACITY, Quota(each={}, charge="win"))
CONCURRENCY_TERMS: Final = Terms(CONCURRENCY, Quota(each={}, charge="win", renews="release"))


@final
class QuotaTerms:
    """The named quotas of one pool. No question about one user walks all of them."""

    def __init__(self, specs: dict[str, Quota]) -> None:
        self.by_name: Final[dict[str, Terms]] = {}
        # What takes effect at the next epoch, with None for a removal.
        self.upcoming: Final[dict[str, Quota | None]] = {}
        # The names of those that renew on release, and of those with a date now or from then on.
        self.released: Final[set[str]] = set()
        self.dated: Final[set[str]] = set()
        # Those by win and by spend, which every win charges: by user, and under "" for everyone.
        self._standing: Final[dict[str, set[str]]] = {}
        for name, spec in specs.items():
            self._put(name, spec)

    def specs(self) -> dict[str, Quota]:
        return {name: terms.spec for name, terms in self.by_name.items()}

    def standing_for(self, user: str) -> list[Terms]:
        """The quotas that each of a user's wins is charged to, in the order of their names."""
        if not self._standing:
            return []
        names = self._standing.get("", set()) | self._standing.get(user, set())
        return [self.by_name[name] for name in sorted(names)]

    def change(self, name: str, spec: Quota | None, is_epoch_empty: bool) -> bool:
        """Add, change or remove a quota, and say whether any of that waits for the next epoch.

        The certificate needs a quota's terms fixed within an epoch, unless it renews on release.
        But a user whom it newly binds must not win outside it meanwhile, so that part never waits.
        """
        old, new = self.by_name.get(name), None if spec is None else Terms(name, spec)
        self.upcoming.pop(name, None)
        if old is None or is_epoch_empty or _are_released(old, new):
            self._put(name, spec)
            return False
        meanwhile = old.widened(new) if new is not None and old.counts_as(new) else old.spec
        waits = new is None or not _are_equal(Terms(name, meanwhile), new)
        if waits:
            self.upcoming[name] = spec
        self._put(name, meanwhile if waits else spec)
        return waits

    def for_next_epoch(self) -> "QuotaTerms":
        """A copy with the changes that have waited. The ended epoch keeps this one."""
        specs = {**self.specs(), **self.upcoming}
        return QuotaTerms({name: spec for name, spec in specs.items() if spec is not None})

    def _put(self, name: str, spec: Quota | None) -> None:
        for user in _standing_users(self.by_name.get(name)):
            self._standing[user].discard(name)
            if not self._standing[user]:
                del self._standing[user]
        self.released.discard(name)
        self.dated.discard(name)
        if spec is None:
            self.by_name.pop(name, None)
            return
        self.by_name[name] = terms = Terms(name, spec)
        for user in _standing_users(terms):
            self._standing.setdefault(user, set()).add(name)
        if terms.is_released:
            self.released.add(name)
        upcoming = self.upcoming.get(name)
        if spec.until is not None or (upcoming is not None and upcoming.until is not None):
            self.dated.add(name)


def _standing_users(terms: Terms | None) -> Iterable[str]:
    if terms is None or terms.is_by_cost:
        return ()
    return terms.named if terms.rest is None else ("",)


def _are_released(old: Terms, new: Terms | None) -> bool:
    return old.is_released and (new is None or new.is_released)


def _are_equal(one: Terms, other: Terms) -> bool:
    """Whether both bind the same users in the same way, however that is written."""
    users = [*one.named, *other.named]
    return (
        one.counts_as(other)
        and (one.rest, one.spec.until) == (other.rest, other.spec.until)
        and all(one.amount_for(user) == other.amount_for(user) for user in users)
    )
