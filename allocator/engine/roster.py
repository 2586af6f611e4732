"""Who is in a pool, and which offers an arrival really makes to them."""

from allocator.errors import Rejected, quote, suggest
from allocator.messages.arrivals import Arrival, PlainArrival
from allocator.messages.control import Start
from allocator.messages.definition import Definition, Options
from allocator.names import canonical, check_name
from allocator.valuations import AnyValuation
from allocator.valuations.base import Offer, Offers


class Roster:
    """Users, catalog and options as they stand. `valuations` holds still within an epoch."""

    def __init__(self, pool: str, start: Start) -> None:
        self.pool = pool
        self.options: Options = start.definition.options
        self.catalog = dict(start.definition.catalog)
        self.valuations: dict[str, AnyValuation] = {}
        self.order: dict[str, int] = {}
        self.upcoming: dict[str, AnyValuation] = {}
        # Those who joined by being offered something, and so follow the default.
        self.admitted = set(start.admitted)
        self.retired = set(start.retired)
        self._takes_any_number: set[str] = set()
        self._resolved_kinds: dict[str, Offers] = {}
        for user, valuation in start.definition.users.items():
            self.set_now(user, valuation)

    def definition(self) -> Definition:
        return Definition(dict(self.valuations), dict(self.catalog), self.options)

    def resolve(self, arrival: Arrival) -> tuple[Offers, list[str] | None]:
        """The offers that count, and the users to admit for them. Changes nothing."""
        offers = arrival.offers
        if offers and type(arrival) is PlainArrival and self._takes_any_number.issuperset(offers):
            return offers, None
        kind = canonical(arrival.kind or "")
        if not offers and kind in self._resolved_kinds:
            return self._resolved_kinds[kind], None
        resolved = self.check({**self.catalog.get(kind, {}), **_in_one_form(offers or {})})
        newcomers = self.newcomers(resolved)
        if not offers and not newcomers and kind in self.catalog:
            self._resolved_kinds[kind] = resolved
        return resolved, newcomers

    def take_any_number(self, users: list[str]) -> bool:
        """Whether any offer of one positive number to these users counts, with no resolving."""
        return self._takes_any_number.issuperset(users)

    def check(self, offers: Offers) -> Offers:
        """Those of `offers` that are positive and to a user who is not retired."""
        checked = {}
        for user, offer in _in_one_form(offers).items():
            if user not in self.retired and (positive := self._positive(user, offer)):
                self._check_fit(user, positive)
                checked[user] = positive
        return checked

    def newcomers(self, offers: Offers) -> list[str]:
        """Sorted, because the order of keys in a message must never matter."""
        newcomers = sorted(user for user in offers if user not in self.valuations)
        if newcomers:
            self.check_room(len(newcomers))
        return newcomers

    def check_room(self, more_users: int) -> None:
        most = self.options.limits.users
        if len(self.valuations) - len(self.retired) + more_users > most:
            message = f"pool {quote(self.pool)} is full: limits.users is {most:,}"
            raise Rejected("too_many_users", message)

    def check_catalog_room(self, kind: str) -> None:
        if kind not in self.catalog and len(self.catalog) >= (most := self.options.limits.kinds):
            raise Rejected("too_many_kinds", f"the catalog is full: limits.kinds is {most:,}")

    def unknown_user(self, user: str) -> Rejected:
        hint = suggest(user, self.valuations)
        return Rejected("unknown_user", f"no user {quote(user)} in pool {quote(self.pool)}{hint}")

    def admit(self, users: list[str]) -> None:
        for user in users:
            assert self.options.default is not None
            self.set_now(user, self.options.default)
            self.admitted.add(user)

    def undo_admit(self, users: list[str]) -> None:
        for user in users:
            del self.valuations[user], self.order[user]
            self.admitted.discard(user)
            self._takes_any_number.discard(user)

    def set_now(self, user: str, valuation: AnyValuation) -> None:
        self.valuations[user] = valuation
        self.order.setdefault(user, len(self.order))
        self._reindex(user)

    def set_retired(self, user: str, retired: bool) -> None:
        (self.retired.add if retired else self.retired.discard)(user)
        self._reindex(user)

    def set_offers(self, kind: str, offers: Offers) -> None:
        self._resolved_kinds.pop(kind, None)
        if offers:
            self.catalog[kind] = offers
        else:
            self.catalog.pop(kind, None)

    def set_options(self, options: Options) -> None:
        if options.default is not None and options.default != self.options.default:
            self.upcoming.update(dict.fromkeys(self.admitted, options.default))
        self.options = options
        self._resolved_kinds.clear()

    def apply_upcoming(self) -> None:
        for user, valuation in self.upcoming.items():
            self.set_now(user, valuation)
        self.upcoming.clear()

    def _reindex(self, user: str) -> None:
        self._resolved_kinds.clear()
        if user not in self.retired and self.valuations[user].offer_types == (float,):
            self._takes_any_number.add(user)
        else:
            self._takes_any_number.discard(user)

    def _positive(self, user: str, offer: Offer) -> Offer:
        if isinstance(offer, dict):
            # Sorted, so that custom code cannot come to depend on the order of keys.
            amounts = sorted((canonical(topic), amount) for topic, amount in offer.items())
            return {topic: amount for topic, amount in amounts if self._positive(user, amount)}
        if offer < 0.0 and self.options.negative_offers == "reject":
            raise Rejected("invalid_offer", f"the offer to {quote(user)} is negative: {offer}")
        return max(offer, 0.0)

    def _check_fit(self, user: str, offer: Offer) -> None:
        if user not in self.valuations:
            # The quick decoder leaves names unchecked, as nearly all are those of known users.
            check_name("a user's name", user, self.options.limits.name_bytes)
        valuation = self.valuations.get(user, self.options.default)
        if valuation is None:
            raise self.unknown_user(user)
        if not isinstance(offer, valuation.offer_types):
            wanted = "one number" if isinstance(offer, dict) else 'topics, as in {"news": 0.5}'
            raise Rejected("invalid_offer", f"{quote(user)} takes {wanted}, not {quote(offer)}")
        largest = max(offer.values()) if isinstance(offer, dict) else offer
        if largest > valuation.largest_offer:
            message = f"{quote(user)} takes offers up to {valuation.largest_offer:g}, not {largest}"
            raise Rejected("invalid_offer", message)


def _in_one_form(offers: Offers) -> Offers:
    renamed = {canonical(user): offer for user, offer in offers.items()}
    if len(renamed) < len(offers):
        raise Rejected("invalid_offer", "two offers name one user, in different Unicode forms")
    return renamed
