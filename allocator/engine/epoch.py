"""One epoch of one pool: who holds what, and the certificate for it."""

import math
from itertools import count
from typing import Any

from allocator.batch import Batch
from allocator.certificate.dual import DualBound, with_dual
from allocator.certificate.running import RunningBounds
from allocator.engine.roster import Roster
from allocator.errors import Rejected
from allocator.messages import digest
from allocator.messages.arrivals import Decision
from allocator.messages.certificates import Bounds, Certificate, Price, Witness
from allocator.messages.definition import Policy
from allocator.policy import top_two
from allocator.screening import WIDE_FROM_OFFERS, Forecast, Screen, foretell
from allocator.seats import Seats
from allocator.valuations.base import Offers

# A forecast reads each user's ceiling, which pays only if it serves this many offers.
_OFFERS_PER_CEILING = 3
_LARGEST_FLOAT = math.nextafter(math.inf, 0.0)


class Epoch:
    """`decide` reads, `apply` writes. Recovery calls only `apply`."""

    def __init__(
        self, roster: Roster, number: int, seq: int, policy: Policy, keeps_dual: bool = True
    ) -> None:
        self.pool = roster.pool
        self.number = number
        self.first_seq = seq + 1
        self.seq = seq
        # Of the arrivals' contents, in order. It ties a witness to its log.
        self.digest = 0
        self.policy = policy
        self.seats = Seats(roster, self.policy)
        self.valuations = self.seats.valuations
        self.running = RunningBounds()
        self.dual = DualBound(self.valuations, {}) if keeps_dual else None
        self.topics: set[tuple[str, str]] = set()
        self._roster = roster
        self._screen: Screen | None = None

    @property
    def arrivals(self) -> int:
        return self.seq + 1 - self.first_seq

    def decide(self, id: str, offers: Offers, meta: Any) -> Decision:
        discriminant = None
        if self.policy == "greedy":
            contenders = offers if len(offers) < WIDE_FROM_OFFERS else self._screened(offers)
            user, gain, runner_up, second = top_two(self.seats, contenders)
            worthless = not gain
            if second:
                discriminant = gain / second
                if discriminant > _LARGEST_FLOAT:
                    discriminant = _LARGEST_FLOAT
        else:
            user, _, runner_up, _ = top_two(self.seats, offers)
            accounts = self.seats.accounts
            gain = accounts[user].gain(offers[user]) if user else 0.0
            second = accounts[runner_up].gain(offers[runner_up]) if runner_up else 0.0
            worthless = not gain and not any(accounts[u].gain(x) for u, x in offers.items())
        if worthless and self._roster.options.decline_worthless:
            user = runner_up = None
        seq = self.seq + 1
        return Decision(
            id, self.pool, self.number, seq, user, gain, runner_up, second, discriminant, meta
        )

    def apply(self, offers: Offers, decision: Decision, fingerprint: int) -> None:
        """Every user in `offers` must have a seat."""
        seats = self.seats
        if (user := decision.user) is not None:
            # First, because custom code may still refuse, and nothing else may have changed then.
            seats.accounts[user].take(offers[user])
        if seats.watched_count:
            seats.show(offers.items(), self.running.stale)
        if self.dual:
            self.dual.add(offers)
        self._record([decision])
        self.digest = digest.extend(self.digest, fingerprint)

    def decide_and_apply(self, batch: Batch) -> list[Decision]:
        """As `decide` and `apply` on each arrival."""
        if self.policy == "greedy" and len(batch.user) >= _OFFERS_PER_CEILING * len(batch.users):
            return self._follow(foretell(batch, self.seats), batch)
        decisions = []
        for arrival, fingerprint in zip(batch.arrivals(), batch.fingerprints, strict=True):
            decisions.append(decision := self.decide(arrival.id, arrival.offers, arrival.meta))
            self.apply(arrival.offers, decision, fingerprint)
        return decisions

    def new_topics(self, offers: Offers) -> set[tuple[str, str]]:
        """The pairs of user and topic that `offers` would add to this epoch, if there is room."""
        pairs = {
            (user, topic)
            for user, offer in offers.items()
            if isinstance(offer, dict)
            for topic in offer
            if (user, topic) not in self.topics
        }
        if pairs and len(self.topics) + len(pairs) > (most := self._roster.options.limits.topics):
            message = f"this epoch has no room for more topics: limits.topics is {most:,}"
            raise Rejected("too_many_topics", message)
        return pairs

    def vacate(self, users: list[str]) -> None:
        """Forget users whose admission was undone."""
        for user in users:
            self.seats.vacate(user)
            self._screen = None

    def adopt(self, prices: dict[str, Price], upper_bound: float) -> None:
        """Take prices whose bound covers every arrival so far, unless those in use do better."""
        if self.dual is None or upper_bound <= self.dual.value():
            self.dual = DualBound(self.valuations, prices, upper_bound)

    def certificate(self) -> Certificate:
        running = self.running
        running.refresh(self.seats.accounts)
        greedy = self.policy == "greedy"
        smallest = running.min_discriminant
        certificate = Certificate(
            pool=self.pool,
            epoch=self.number,
            arrivals=self.arrivals,
            welfare=running.welfare.value(),
            ratio=0.0,
            upper_bound=None,
            bounds=running.bounds(None) if greedy else Bounds(None, None, None, None),
            min_discriminant=smallest if smallest < math.inf else None,
            max_curvature=running.max_curvature,
            binding=running.binding if greedy else None,
        )
        return with_dual(certificate, self.dual.value() if self.dual else math.inf)

    def witness(self) -> Witness:
        prices = self.dual.prices if self.dual else {}
        return Witness(
            self.pool,
            self.number,
            self.policy,
            self.first_seq,
            self.seq,
            f"{self.digest:016x}",
            prices,
            self.certificate(),
        )

    def _follow(self, forecast: Forecast, batch: Batch) -> list[Decision]:
        """Where two gains prove the forecast, they are the decision. `decide` takes the others.

        Only a tie asks for curvatures, so accounts need not see offers until there may be one.
        """
        accounts, pool, number = self.seats.accounts, self.pool, self.number
        shown, decisions = 0, []
        rows = zip(count(self.seq + 1), batch.ids, batch.metas, *forecast)
        for seq, id, meta, user, offer, runner_up, other_offer, the_rest in rows:
            account = accounts[user]
            gain, second = account.gain(offer), accounts[runner_up].gain(other_offer)
            if gain > second > the_rest and (ratio := gain / second) < _LARGEST_FLOAT:
                account.take(offer)
                decisions.append(
                    Decision(id, pool, number, seq, user, gain, runner_up, second, ratio, meta)
                )
                continue
            self._show(batch, shown, place := len(decisions))
            self.seq, shown, offers = seq - 1, place, dict(batch.offers(place, place + 1))
            decisions.append(decision := self.decide(id, offers, meta))
            if decision.user is not None:
                accounts[decision.user].take(offers[decision.user])
        self._show(batch, shown, len(decisions))
        if self.dual:
            self.dual.add_batch(batch)
        self._record(decisions)
        self.digest = digest.join(self.digest, batch.digest, len(decisions))
        return decisions

    def _show(self, batch: Batch, first: int, end: int) -> None:
        if self.seats.watched_count:
            self.seats.show(batch.offers(first, end), self.running.stale)

    def _record(self, decisions: list[Decision]) -> None:
        self.running.record(decisions)
        if self._screen:
            self._screen.changed.update(each.user for each in decisions if each.user)
        self.seq = decisions[-1].seq

    def _screened(self, offers: Offers) -> Offers:
        self._screen = self._screen or Screen(self.seats)
        return self._screen.contenders(offers)
