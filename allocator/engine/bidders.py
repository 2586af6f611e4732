"""From an arrival to its bids: the offers that count, each with its user's state in the epoch."""

from typing import Any, Final, final

from mypy_extensions import mypyc_attr

from allocator.bids import Bid, Bidder
from allocator.certificate.columns import Columns
from allocator.errors import Rejected, quote, suggest
from allocator.messages.arrivals import Arrival
from allocator.names import canonical, check_name
from allocator.policies.base import Policy
from allocator.revisions import FIRST_REVISION
from allocator.roster import UNLIMITED, Roster, User
from allocator.valuations.base import Offers, Topics

_USER: Final = "a user's name"
_TOPIC: Final = "a topic"


@final
@mypyc_attr(acyclic=True)
class News:
    """What an arrival would add to the pool and to the epoch, and so must have room for."""

    def __init__(self) -> None:
        # The users whom the pool's default would admit, in the order that they would take.
        self.users: Final[list[User]] = []
        self.topic_count = 0
        # Each name that is met for the first time, after the words for what it names.
        self.names: Final[list[tuple[str, str]]] = []


@final
@mypyc_attr(acyclic=True)
class Bidding:
    """One arrival's bids, and whatever in them is new."""

    def __init__(self, bids: list[Bid]) -> None:
        self.bids: Final = bids
        # None for most arrivals, which name only what the epoch already knows.
        self.news: News | None = None
        # Set if these are just the catalog's offers for a kind, which its next arrival can reuse.
        self.kind: str | None = None

    def with_news(self) -> News:
        """The news, made now if there has been none."""
        if self.news is None:
            self.news = News()
        return self.news


@final
class Bidders:
    """An epoch's bidders. Making bids changes nothing and checks no limit."""

    def __init__(self, roster: Roster, policy: Policy, columns: Columns) -> None:
        self.by_name: dict[str, Bidder] = {}
        self._roster, self._policy, self._columns = roster, policy, columns
        # The bids of each kind that has been decided since the roster last changed.
        self._of_kind: dict[str, list[Bid]] = {}

    def on_arrival(self, arrival: Arrival) -> Bidding:
        """The bids for an arrival's own offers, and for the catalog's if it names a kind."""
        offers, kind = arrival.offers, arrival.kind
        if kind is None:
            return self.on_offers(offers or {})
        kind = canonical(kind)
        known = self._of_kind.get(kind) if offers is None else None
        if known is not None:
            return Bidding([Bid(bid.bidder, bid.offer) for bid in known])
        roster = self._roster
        if kind not in roster.catalog and roster.options.unknown_kinds == "reject":
            problem = f"the catalog has no kind {quote(kind)}{suggest(kind, roster.catalog)}"
            raise Rejected("unknown_kind", problem)
        try:
            bidding = self.on_offers(standing_offers(roster, arrival))
        except Rejected:
            if roster.revision == FIRST_REVISION:
                raise
            # A user's valuation may have changed since, which must not stop the kind for all.
            standing, own = roster.catalog.get(kind, {}), _in_one_form(offers or {})
            fitting = {u: x for u, x in standing.items() if self._fault(u, x) != "invalid_offer"}
            bidding = self.on_offers({**fitting, **own})
        if offers is None and kind in roster.catalog:
            bidding.kind = kind
        return bidding

    def on_offers(self, offers: dict[Any, Any], with_retired: bool = False) -> Bidding:
        """The bids for those offers that count. Raises `Rejected` for one that is not valid.

        `with_retired` also keeps those to users who are retired, or outside their dates.
        """
        bids: list[Bid] = []
        bidding = Bidding(bids)
        for name, offer in offers.items():
            bidder = self.by_name.get(name)
            if bidder is None:
                if name not in self._roster.users:
                    bidding.with_news().names.append((_USER, check_name(_USER, name, UNLIMITED)))
                if name != canonical(name):
                    renamed = self.on_offers(_in_one_form(offers), with_retired)
                    renamed.with_news().names.extend(bidding.with_news().names)
                    return renamed
                bidder = self._first_offer(bidding, name, offer)
            if bidder is not None and (with_retired or bidder.user.is_present()):
                if isinstance(offer, dict):
                    offer = self._counted_topics(bidding, bidder, offer)
                    if offer:
                        bids.append(Bid(bidder, offer))
                elif self._counts(bidder, offer):
                    bids.append(Bid(bidder, offer))
        if bidding.news is not None:
            # By name, because the order of keys in a message must never matter.
            bidding.news.users.sort(key=_name_of)
            for place, user in enumerate(bidding.news.users):
                user.order = len(self._roster.users) + place
        return bidding

    def on_fitting(self, offers: Offers, with_retired: bool = False) -> Bidding:
        """The bids for offers that were accepted earlier, without those that are now invalid."""
        try:
            return self.on_offers(offers, with_retired)
        except Rejected:
            valid = {name: x for name, x in offers.items() if self._fault(name, x, True) is None}
            return self.on_offers(valid, with_retired)

    def like(self, others: list[Bid]) -> Bidding:
        """Bids for the same offers and valuations as those of another policy's epoch."""
        bidding = Bidding([])
        for bid in others:
            user, valuation = bid.bidder.user, bid.bidder.valuation
            own = self.by_name.get(user.name) or Bidder(user, valuation, self._policy.new_state())
            bidding.bids.append(Bid(own, bid.offer))
        return bidding

    def find(self, user: User) -> Bidder:
        """The user's bidder, which is a fresh one if they have not joined the epoch."""
        return self.by_name.get(user.name) or Bidder(user, user.valuation, self._policy.new_state())

    def join(self, bidder: Bidder) -> None:
        """Make a fresh bidder part of the epoch."""
        bidder.has_joined = True
        self.by_name[bidder.user.name] = bidder
        self._columns.add_user(bidder.columns)

    def enrol(self, bidding: Bidding) -> None:
        """Add a decided arrival's newcomers to the roster, and keep a kind's bids for reuse."""
        if bidding.news is not None:
            for user in bidding.news.users:
                self._roster.add(user)
        if bidding.kind is not None:
            self._of_kind[bidding.kind] = bidding.bids

    def forget_kinds(self) -> None:
        """Drop the bids that were kept for reuse, because the roster may have changed."""
        self._of_kind.clear()

    def _fault(self, name: str, offer: Any, with_retired: bool = False) -> str | None:
        """The reason for which this one offer would be rejected, if there is one."""
        try:
            self.on_offers({name: offer}, with_retired)
        except Rejected as error:
            return error.reason
        return None

    def _first_offer(self, bidding: Bidding, name: str, offer: Any) -> Bidder | None:
        """A fresh bidder for the user, or None for a stranger whose offer does not count."""
        roster = self._roster
        user = roster.users.get(name)
        if user is None:
            amounts = offer.values() if isinstance(offer, dict) else [offer]
            positive = [amount for amount in amounts if self._is_positive(name, amount)]
            if not positive:
                return None
            default = roster.options.default
            if default is None:
                # It is refused in any case, and a name that nobody could have is the better cause.
                check_name(_USER, name, roster.options.limits.name_bytes)
                raise roster.unknown_user(name)
            user = User(name, 0, default)
            user.is_admitted = True
            roster.follow_dates(user)
            bidding.with_news().users.append(user)
        return Bidder(user, user.valuation, self._policy.new_state())

    def _counts(self, bidder: Bidder, amount: float) -> bool:
        if not self._is_positive(bidder.user.name, amount):
            return False
        if not bidder.takes_number:
            raise _misfit(bidder, 'topics, as in {"news": 0.5}', amount)
        return True

    def _counted_topics(self, bidding: Bidding, bidder: Bidder, offer: dict[Any, Any]) -> Topics:
        known, name = bidder.columns.topics, bidder.user.name
        unknown = [topic for topic in offer if topic not in known]
        if unknown:
            for topic in unknown:
                bidding.with_news().names.append((_TOPIC, check_name(_TOPIC, topic, UNLIMITED)))
            if [canonical(topic) for topic in unknown] != unknown:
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
        if unknown:
            bidding.with_news().topic_count += len([topic for topic in offer if topic not in known])
        return offer

    def _is_positive(self, name: str, amount: float) -> bool:
        if amount < 0.0 and self._roster.options.negative_offers == "reject":
            problem = f"the offer to {quote(name)} is negative: {amount}"
            advice = 'with negative_offers = "ignore" it counts as no offer'
            raise Rejected("invalid_offer", f"{problem}; {advice}")
        return amount > 0.0


def standing_offers(roster: Roster, arrival: Arrival) -> Offers:
    """The catalog's offers for an arrival's kind, with the arrival's own in their place."""
    kind = arrival.kind
    standing = {} if kind is None else roster.catalog.get(canonical(kind), {})
    return {**standing, **_in_one_form(arrival.offers or {})}


def offers_in(bids: list[Bid]) -> Offers:
    """By user, the offers that these bids stand for."""
    return {bid.bidder.user.name: bid.offer for bid in bids}


def _name_of(user: User) -> str:
    return user.name


def _in_one_form(offers: dict[Any, Any]) -> Offers:
    renamed = {canonical(check_name(_USER, name, UNLIMITED)): x for name, x in offers.items()}
    if len(renamed) < len(offers):
        raise Rejected("invalid_offer", "two offers name one user, in different Unicode forms")
    return renamed


def _misfit(bidder: Bidder, wanted: str, offer: object) -> Rejected:
    return Rejected(
        "invalid_offer", f"{quote(bidder.user.name)} takes {wanted}, not {quote(offer)}"
    )
