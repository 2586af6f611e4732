"""From an arrival to its bids: the offers that count, each with its user's state in the epoch."""

from typing import Any, final

from allocator.bids import Bid, Bidder
from allocator.certificate.columns import Columns
from allocator.errors import Rejected, quote, suggest
from allocator.messages.arrivals import Arrival
from allocator.names import canonical, check_name
from allocator.policies.base import Policy, Progress
from allocator.policies.greedy import Greedy
from allocator.roster import UNLIMITED, Roster, User
from allocator.valuations.base import Offers, Topics


@final
class Bidders:
    """An epoch's bidders. Making bids changes nothing; `join` does, once they are accepted."""

    def __init__(
        self, roster: Roster, policy: Policy, columns: Columns, counts_topics: bool = True
    ) -> None:
        """`counts_topics` is false for a catalog, whose topics take room only once they arrive."""
        self._counts_topics = counts_topics
        self.by_name: dict[str, Bidder] = {}
        self._roster, self._policy, self._columns = roster, policy, columns
        # The bids of each kind that an accepted arrival has used since the roster last changed.
        self._of_kind: dict[str, list[Bid]] = {}
        # What the bids made last would add to the pool and to the epoch.
        self._newcomers: list[User] = []
        self._new_topics = 0

    def bids(self, arrival: Arrival, enforces_limits: bool) -> list[Bid]:
        offers, kind = arrival.offers, arrival.kind
        if kind is None:
            return self.bids_for(offers or {}, enforces_limits)
        kind = canonical(kind)
        if offers is None and kind in self._of_kind:
            return self._of_kind[kind]
        roster = self._roster
        if kind not in roster.catalog and roster.options.unknown_kinds == "reject":
            problem = f"the catalog has no kind {quote(kind)}{suggest(kind, roster.catalog)}"
            raise Rejected("unknown_kind", problem)
        merged = {**roster.catalog.get(kind, {}), **self._in_one_form(offers or {})}
        return self.bids_for(merged, enforces_limits)

    def bids_for(self, offers: dict[Any, Any], enforces_limits: bool) -> list[Bid]:
        bids: list[Bid] = []
        self._newcomers.clear()
        self._new_topics = 0
        for name, offer in offers.items():
            bidder = self.by_name.get(name)
            if bidder is None:
                if name != canonical(self._checked(name, enforces_limits)):
                    return self.bids_for(self._in_one_form(offers), enforces_limits)
                bidder = self._first_offer(name, offer)
            if bidder is not None and not bidder.user.is_retired:
                if isinstance(offer, dict):
                    offer = self._counted_topics(bidder, offer, enforces_limits)
                    if offer:
                        bids.append(Bid(bidder, offer))
                elif self._counts(bidder, offer):
                    bids.append(Bid(bidder, offer))
        if self._newcomers or self._new_topics:
            self._make_room(enforces_limits)
        return bids

    def find(self, user: User) -> Bidder:
        return self.by_name.get(user.name) or Bidder(user, self._policy.new_state())

    def join(self, bidder: Bidder) -> None:
        bidder.has_joined = True
        self.by_name[bidder.user.name] = bidder
        self._columns.add_user(bidder.columns)

    def accept(self, arrival: Arrival, bids: list[Bid]) -> None:
        """Admit the new users of the bids made last, and keep a kind's bids for its next use."""
        kind = arrival.kind
        if kind is not None and arrival.offers is None:
            kind = canonical(kind)
            if kind in self._of_kind:
                return
            if kind in self._roster.catalog:
                self._of_kind[kind] = bids
        for user in self._newcomers:
            self._roster.add(user)
        self._newcomers.clear()

    def forget_kinds(self) -> None:
        self._of_kind.clear()

    def _checked(self, name: object, enforces_limits: bool) -> str:
        if isinstance(name, str) and name in self._roster.users:
            return name
        limit = self._roster.options.limits.name_bytes if enforces_limits else UNLIMITED
        return check_name("a user's name", name, limit)

    def _in_one_form(self, offers: dict[Any, Any]) -> Offers:
        renamed = {canonical(self._checked(name, False)): x for name, x in offers.items()}
        if len(renamed) < len(offers):
            raise Rejected("invalid_offer", "two offers name one user, in different Unicode forms")
        return renamed

    def _first_offer(self, name: str, offer: Any) -> Bidder | None:
        """None for a stranger whose offer does not count."""
        user = self._roster.users.get(name)
        if user is None:
            amounts = offer.values() if isinstance(offer, dict) else [offer]
            positive = [amount for amount in amounts if self._is_positive(name, amount)]
            if not positive:
                return None
            default = self._roster.options.default
            if default is None:
                raise self._roster.unknown_user(name)
            user = User(name, 0, default)
            user.is_admitted = True
            self._newcomers.append(user)
        return Bidder(user, self._policy.new_state())

    def _counts(self, bidder: Bidder, amount: float) -> bool:
        if not self._is_positive(bidder.user.name, amount):
            return False
        if not bidder.takes_number:
            raise _misfit(bidder, 'topics, as in {"news": 0.5}', amount)
        return True

    def _counted_topics(
        self, bidder: Bidder, offer: dict[Any, Any], enforces_limits: bool
    ) -> Topics:
        known, name = bidder.columns.topics, bidder.user.name
        unknown = [topic for topic in offer if topic not in known]
        if unknown:
            limit = self._roster.options.limits.name_bytes if enforces_limits else UNLIMITED
            forms = [canonical(check_name("a topic", topic, limit)) for topic in unknown]
            if forms != unknown:
                offer = dict(sorted([(canonical(topic), x) for topic, x in offer.items()]))
        largest, has_others = 0.0, False
        for amount in offer.values():
            if self._is_positive(name, amount):
                largest = max(largest, float(amount))
            else:
                has_others = True
        if has_others:
            offer = {topic: amount for topic, amount in offer.items() if amount > 0.0}
        if offer and not bidder.takes_topics:
            raise _misfit(bidder, "one number", offer)
        if largest > bidder.largest_offer:
            raise _misfit(bidder, f"offers up to {bidder.largest_offer:g}", largest)
        if unknown and self._counts_topics:
            self._new_topics += len([topic for topic in offer if topic not in known])
        return offer

    def _is_positive(self, name: str, amount: float) -> bool:
        if amount < 0.0 and self._roster.options.negative_offers == "reject":
            problem = f"the offer to {quote(name)} is negative: {amount}"
            advice = 'with negative_offers = "ignore" it counts as no offer'
            raise Rejected("invalid_offer", f"{problem}; {advice}")
        return amount > 0.0

    def _make_room(self, enforces_limits: bool) -> None:
        roster, most = self._roster, self._roster.options.limits.topics
        if enforces_limits and self._newcomers:
            roster.check_room(len(self._newcomers))
        if enforces_limits and self._new_topics > max(0, most - self._columns.topic_count):
            message = f"this epoch has no room for more topics: limits.topics is {most:,}"
            raise Rejected("too_many_topics", message)
        # By name, because the order of keys in a message must never matter.
        self._newcomers.sort(key=lambda user: user.name)
        for place, user in enumerate(self._newcomers):
            user.order = len(roster.users) + place


def offers_in(bids: list[Bid]) -> Offers:
    return {bid.bidder.user.name: bid.offer for bid in bids}


def counted_offers(roster: Roster, offers: Offers) -> Offers:
    """Those of a catalog's offers that would count. Raises `Rejected` if an arrival would be."""
    bidders = Bidders(roster, Greedy(Progress(), 0.0), Columns(), counts_topics=False)
    return offers_in(bidders.bids_for(offers, True))


def _misfit(bidder: Bidder, wanted: str, offer: object) -> Rejected:
    return Rejected(
        "invalid_offer", f"{quote(bidder.user.name)} takes {wanted}, not {quote(offer)}"
    )
