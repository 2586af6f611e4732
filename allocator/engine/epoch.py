"""One epoch of one pool: who holds what, and the certificate for it."""

import math
from typing import Any, Final, Literal, final

from allocator.bids import Bid
from allocator.certificate.dual import DualBound, with_dual
from allocator.certificate.history import OfferHistory
from allocator.certificate.running import RunningBounds, discriminant_of
from allocator.certificate.table import TableStore
from allocator.engine.bidders import Bidders
from allocator.engine.rules import is_ahead, is_full, reason_for_empty_places
from allocator.errors import Rejected
from allocator.messages.arrivals import Decision, Winner, winners_of
from allocator.messages.certificates import Bounds, Certificate, Prices, Witness, with_prices
from allocator.messages.definition import Options
from allocator.messages.digest import extend
from allocator.policies import POLICIES
from allocator.policies.base import Policy, Progress, best_open
from allocator.policies.greedy import Greedy
from allocator.roster import Roster, User, limit_of
from allocator.valuations.budget import BudgetAccount


@final
class Epoch:
    """`decide` only reads, and `apply` writes. Recovery calls `recall` in place of `decide`."""

    def __init__(
        self,
        roster: Roster,
        options: Options,
        number: int,
        seq: int,
        last_count: int = 0,
        store: TableStore | None = None,
    ) -> None:
        """The policy, its guarantee and `winners` are taken from `options`, for good."""
        self.roster, self.pool, self.number = roster, roster.pool, number
        self.first_seq, self.seq = seq + 1, seq
        # Of the arrivals' contents, in order. It ties a witness to its log.
        self.digest = 0
        self.options, self.winners = options, options.winners
        self.last_count = last_count
        self.progress = Progress()
        self.policy: Policy = POLICIES[options.policy](self.progress, options.guarantee)
        self.history = OfferHistory(store)
        self.bidders = Bidders(roster, self.policy, self.history.columns)
        self.running = RunningBounds()
        self.dual: DualBound | None = None
        # False once a rule has shut out an offer, or an adjustment has changed a valuation.
        self.follows_policy = True
        self.ignores_concurrency = self.ignores_spread = False
        self.counterexample: str | None = None
        # By user, the budget and the capacity that `adjust` last set.
        self.adjustments: dict[str, tuple[float | None, int | None]] = {}
        # How many arrivals went to somebody.
        self.placed = 0
        # The count of arrivals that ends it.
        self.length = 0
        self._spreads = self._declines_worthless = False
        self.follow_roster()

    @property
    def arrivals(self) -> int:
        return self.progress.arrivals

    @property
    def is_saving(self) -> bool:
        """Whether offers are held back for arrivals to come, so that the ratio is low by design."""
        paces = self._spreads or self.options.policy == "paced"
        return paces and self.arrivals < self.progress.expected and self.counterexample is None

    def follow_roster(self) -> None:
        """Take up what a command has changed at once."""
        roster, options = self.roster, self.roster.options
        self.bidders.forget_kinds()
        expected = options.expected_arrivals or options.epoch.arrivals or self.last_count
        self.progress.expected, self.length = expected, limit_of(options.epoch.arrivals)
        self._spreads, self._declines_worthless = options.spread, options.decline_worthless
        self.ignores_spread |= options.spread
        self.ignores_concurrency |= roster.has_concurrencies()
        if self.ignores_spread or self.ignores_concurrency or roster.has_capacities():
            self.policy.guarantee = 0.0  # No online policy has one under such rules.

    def decide(self, id: str, bids: list[Bid], places: int, meta: Any) -> Decision:
        self.assess(bids)
        winners = self.policy.choose(bids, places, self._declines_worthless)
        return self.describe(id, bids, winners, places, meta)

    def assess(self, bids: list[Bid]) -> None:
        """Work out each bid's gain and score, and whether the rules let it win."""
        for bid in bids:
            bid.gain = bid.bidder.account.gain(bid.offer)
            bid.score = self.policy.score(bid)
            bid.is_allowed, bid.has_won = self._allows(bid), False

    def describe(
        self, id: str, bids: list[Bid], winners: list[Bid], places: int, meta: Any
    ) -> Decision:
        user = runner_up = discriminant = listed = reason = None
        gain = second = 0.0
        if winners:
            user, gain = winners[0].bidder.user.name, winners[0].gain
            best_loser = best_open(bids)
            if best_loser is not None:
                runner_up, second = best_loser.bidder.user.name, best_loser.gain
        if second and isinstance(self.policy, Greedy):
            discriminant = discriminant_of(gain, second)
        if self.winners is not None:
            listed = [Winner(bid.bidder.user.name, bid.gain) for bid in winners]
        if len(winners) < places:
            reason = reason_for_empty_places(bids, self._declines_worthless)
        return Decision(
            id,
            self.pool,
            self.number,
            self.seq + 1,
            user,
            gain,
            runner_up,
            second,
            discriminant,
            meta,
            listed,
            reason,
        )

    def recall(self, bids: list[Bid], decision: Decision) -> None:
        """Leave the bids as `decide` did when it made this decision."""
        gains = {winner.user: winner.gain for winner in winners_of(decision)}
        for bid in bids:
            bidder = bid.bidder
            try:
                if self._spreads or self.policy.learns():
                    bid.gain = bidder.account.gain(bid.offer)
                    bid.score = self.policy.score(bid)
            except Rejected:
                bid.gain, self.follows_policy = (
                    0.0,
                    False,
                )  # Custom code worked then, and fails now.
            bid.is_allowed = self._allows(bid)
            bid.has_won = bidder.user.name in gains
            if bid.has_won:
                bid.gain = gains.pop(bidder.user.name)
        if gains:
            raise ValueError(f"decision {decision.seq} names a winner who had no offer")

    def apply(self, bids: list[Bid], places: int, decision: Decision, fingerprint: int) -> None:
        id: str = decision.id
        second: float = decision.runner_up_gain
        self.policy.learn(bids, places)
        self.seq += 1
        is_placed = False
        for bid in bids:
            bidder = bid.bidder
            if not bidder.has_joined:
                self.bidders.join(bidder)
            if bid.has_won:
                is_placed = True
                bidder.wins += 1
                bidder.account.take(bid.offer)
                self.running.record(bidder.winnings, id, self.seq, bid.gain, second)
            elif not bid.is_allowed:
                self.follows_policy = False
            self.running.see(bidder.winnings, bid.offer)
            self.history.add_offer(bidder.columns, bid.offer)
        if bids:
            self.history.end_arrival(min(places, len(bids)))
        self.placed += is_placed
        self.progress.arrivals += 1
        self.digest = extend(self.digest, fingerprint)

    def adjust(self, user: User, budget: float | None, capacity: int | None) -> None:
        """The optimum is taken with the largest budget and capacity, so the bound may rise."""
        bidder, name, columns = self.bidders.find(user), user.name, self.history.columns
        if not bidder.has_joined:
            self.bidders.join(bidder)
        self.history.flush()
        self.follows_policy, self.policy.guarantee = False, 0.0
        earlier = self.adjustments.get(name, (None, None))
        self.adjustments[name] = (
            earlier[0] if budget is None else budget,
            earlier[1] if capacity is None else capacity,
        )
        if budget is not None and isinstance(bidder.account, BudgetAccount):
            bidder.account.set_budget(budget)
            largest = columns.largest_budgets.get(name, bidder.valuation.parameter())
            if budget > largest:
                columns.largest_budgets[name] = budget
                for bound in self.history.bounds:
                    bound.raise_by(bidder.account.weight * (budget - largest))
        if capacity is not None:
            bidder.capacity, most = capacity, columns.capacity(bidder.columns)
            if most is not None and capacity > most:
                columns.largest_capacities[name] = capacity
                for bound in self.history.bounds:
                    bound.raise_by((capacity - most) * bound.prices.of_capacities.get(name, 0.0))

    def track(self, prices: Prices, total: float = 0.0) -> DualBound:
        """A bound that every later arrival and adjustment adds to."""
        self.history.flush()
        bound = DualBound(self.history.columns, prices, total)
        self.history.bounds.append(bound)
        return bound

    def untrack(self, bound: DualBound) -> float:
        self.history.flush()
        self.history.bounds.remove(bound)
        return bound.total

    def adopt(self, prices: Prices, upper_bound: float) -> None:
        """Take prices whose bound covers every arrival so far, unless those in use do better."""
        if upper_bound <= self.upper_bound():
            if self.dual is not None:
                self.untrack(self.dual)
            self.dual = self.track(prices, upper_bound)

    def upper_bound(self) -> float:
        if self.dual is None:
            return math.inf
        self.history.flush()
        return self.dual.total

    def prices(self) -> Prices:
        return Prices() if self.dual is None else self.dual.prices

    def certificate(self) -> Certificate:
        running = self.running
        running.refresh()
        bounds = self.policy.bounds(running) if self.follows_policy else _NO_BOUNDS
        is_greedy = bounds.discriminant is not None
        smallest = running.min_discriminant
        ignores: list[Literal["concurrency", "spread"]] = []
        if self.ignores_concurrency:
            ignores.append("concurrency")
        if self.ignores_spread:
            ignores.append("spread")
        certificate = Certificate(
            pool=self.pool,
            epoch=self.number,
            arrivals=self.arrivals,
            welfare=running.welfare.value(),
            ratio=0.0,
            upper_bound=None,
            bounds=bounds,
            min_discriminant=smallest if is_greedy and smallest < math.inf else None,
            max_curvature=running.max_curvature,
            binding=running.binding() if is_greedy else None,
            last_seq=self.seq,
            ignores=tuple(ignores),
            counterexample=self.counterexample,
        )
        return with_dual(certificate, self.upper_bound())

    def witness(self) -> Witness:
        certificate, policy, digest = self.certificate(), self.options.policy, f"{self.digest:016x}"
        witness = Witness(
            self.pool, self.number, policy, self.first_seq, self.seq, digest, {}, certificate
        )
        return with_prices(witness, self.prices(), certificate)

    def _allows(self, bid: Bid) -> bool:
        if is_full(bid.bidder):
            return False
        return not (self._spreads and is_ahead(bid, self.progress.elapsed()))


_NO_BOUNDS: Final = Bounds(None, None, None, None)
