"""One epoch of one pool: its terms, and who holds what.

`deciding` and `certifying` read it, and `applying` and `adjusting` change it.
"""

import heapq
from typing import Final, final

from allocator.bids import Progress
from allocator.certificate.history import OfferHistory
from allocator.certificate.live_dual import LiveDual
from allocator.certificate.running import RunningBounds
from allocator.certificate.table import TableStore
from allocator.engine.bidders import Bidders
from allocator.engine.charging import Charging
from allocator.engine.rulebook import Rulebook
from allocator.learning.traffic import Traffic
from allocator.messages.definition import Options, sets_pool_rule
from allocator.policies import POLICIES
from allocator.policies.base import Policy
from allocator.revisions import FIRST_REVISION
from allocator.roster import Roster, User, limit_of
from allocator.rules.base import Rule
from allocator.valuations.specs import USER_RULE_KEYS, AnyValuation

# A certificate names so many of the quotas that it ignores, and stays small whatever their number.
_MOST_NAMED: Final = 20
_THE_OTHERS: Final = "other quotas"


@final
class Epoch:
    """The state that starts afresh with each epoch. The roster and the rulebook outlast it."""

    def __init__(
        self,
        roster: Roster,
        rulebook: Rulebook,
        options: Options,
        number: int,
        seq: int,
        last_count: int = 0,
        store: TableStore | None = None,
    ) -> None:
        """The policy, its guarantee and `winners` are taken from `options`, for good."""
        self.roster, self.rulebook, self.pool, self.number = roster, rulebook, roster.pool, number
        self.first_seq, self.seq = seq + 1, seq
        # It rises with every change, so that a proposal made before one is known to be stale.
        self.version = 0
        # Of the arrivals' contents, in order. It ties a witness to its log.
        self.digest = 0
        self.options, self.winners = options, options.winners
        self.last_count = last_count
        # The revision that decided its first arrival, or that will.
        self.first_revision = roster.revision
        self.progress = Progress()
        self.policy: Policy = POLICIES[options.policy](self.progress, options.guarantee)
        self.history = OfferHistory(store)
        self.bidders = Bidders(roster, self.policy, self.history.columns)
        self.charging = Charging(roster, rulebook.ledger, self.history)
        self.running = RunningBounds()
        self.dual = LiveDual(self.history)
        # False once a rule has shut out an offer, or an adjustment has changed a valuation.
        self.follows_policy = True
        # The keys of the rules that were set at some time, and that the optimum need not obey.
        self.ignored: set[str] = set()
        # The same for named quotas, from the first arrival on.
        self.ignored_quotas: list[str] = []
        self.counterexample: str | None = None
        # By user, the budget and the capacity that `adjust` last set.
        self.adjustments: dict[str, tuple[float | None, int | None]] = {}
        # The minimums that it set, on which no decision depends.
        self.minimums: dict[str, int] = {}
        # The users whom it gave a capacity, and those whose new limits no arrival has met yet.
        self.given_capacity: dict[str, User] = {}
        self.newly_adjusted: dict[str, User] = {}
        # Once it has ended: by user, their valuation in it, where that has changed since.
        self.former: dict[str, AnyValuation] = {}
        # How many arrivals went to somebody.
        self.placed = 0
        # `follow_roster` sets the rest: the count of arrivals that ends the epoch, the rules in
        # force, and whether recovery must compute gains for those rules or for the policy.
        self.length = 0
        self.rules: list[Rule] = []
        self.has_quotas = self.needs_gains = self.declines_worthless = False
        # The last tie rule, unless that is the order of the users.
        self.ties: str | None = None
        # In a pool that learns, the period in which the epoch runs or ended.
        self.traffic: Traffic | None = None
        self.follow_roster()

    @property
    def arrivals(self) -> int:
        return self.progress.arrivals

    @property
    def ignores(self) -> tuple[str, ...]:
        """The rules and then the quotas that the certificate's optimum is free of."""
        keys = ["concurrency", "minimum", *[rule.key for rule in self.rulebook.others]]
        return tuple([key for key in keys if key in self.ignored] + self.quotas_ignored())

    @property
    def needs_releases(self) -> bool:
        """Whether decisions depend on releases or on waiting, so that no shadow can be compared."""
        is_released = "concurrency" in self.ignored or bool(self.charging.quotas.released)
        return is_released or self.roster.options.wait is not None

    @property
    def is_saving(self) -> bool:
        """Whether offers are held back for arrivals to come, so that the ratio is low by design."""
        # A forecast always allows for a few more, until the period's last moment.
        few = 0 if self.progress.learner is None else 1 + self.arrivals // 100
        is_early = self.arrivals + few < self.progress.expected
        return is_early and bool(self.pacers()) and self.counterexample is None

    @property
    def has_overrun(self) -> bool:
        """Whether more arrivals have come than its pacing was for."""
        return 0 < self.progress.expected < self.arrivals and bool(self.pacers())

    def quotas_ignored(self) -> list[str]:
        """The names of the quotas that the optimum is free of, in whole or for some users."""
        released = self.charging.quotas.released
        if self.arrivals or not released:
            return self.ignored_quotas
        names = heapq.nsmallest(_MOST_NAMED, released)
        return names if len(names) == len(released) else [*names, _THE_OTHERS]

    def ignore_quota(self, name: str) -> None:
        """Note one more such quota, in an epoch that has had an arrival."""
        if name not in self.ignored_quotas and len(self.ignored_quotas) <= _MOST_NAMED:
            self.ignored_quotas.append(
                name if len(self.ignored_quotas) < _MOST_NAMED else _THE_OTHERS
            )

    def pacers(self) -> dict[str, str]:
        """The policy and the rules that need the expected count, with what each does without."""
        named: dict[str, str | None] = {self.options.policy: self.policy.without_count}
        named.update({rule.key: rule.without_count for rule in self.rules})
        return {name: effect for name, effect in named.items() if effect is not None}

    def follow_roster(self) -> None:
        """Take up what a command has changed at once."""
        roster, options = self.roster, self.roster.options
        self.bidders.forget_kinds()
        self.length = limit_of(options.epoch.arrivals)
        self.rulebook.follow_options()
        self.follow_traffic()
        self.declines_worthless = options.decline_worthless
        self.ties = None if options.ties == "first" else options.ties
        self.progress.revision = roster.revision
        if not self.arrivals and roster.revision > FIRST_REVISION:
            # Nothing was decided under the earlier terms, so they leave no trace.
            self.first_revision = roster.revision
            self.ignored.clear()
        has_named = bool(roster.quotas.by_name)
        has_own = bool(self.adjustments) or any(roster.sets(key) for key in USER_RULE_KEYS)
        self.has_quotas = has_named or has_own
        self.rules = [self.rulebook.quotas] if self.has_quotas else []
        self.needs_gains = has_named or options.learn or not self.policy.is_stateless
        if roster.sets("concurrency"):
            self.ignored.add("concurrency")
        if self.minimums or roster.sets("minimum"):
            self.ignored.add("minimum")
        for rule in self.rulebook.others:
            if sets_pool_rule(options, rule.key):
                self.rules.append(rule)
                self.needs_gains = self.needs_gains or rule.reads_gains
                self.ignored.add(rule.key)
        self.progress.is_held_even = any(rule.holds_even for rule in self.rules)
        self.set_guarantee()

    def follow_time(self, after_a_break: bool) -> None:
        """Take up the roster's new time. `after_a_break` says that nobody watched it pass."""
        self.charging.pass_time()
        if (learner := self.rulebook.learner) is not None:
            learner.pass_time(self.roster.now, not after_a_break)
        else:
            self.rulebook.follow_options()
        self.follow_traffic()

    def follow_traffic(self) -> None:
        """Work out how many arrivals to expect in all."""
        options, progress, learner = self.roster.options, self.progress, self.rulebook.learner
        progress.learner = self.traffic = None
        if learner is not None:
            self.traffic = learner.traffic
            forecast = progress.arrivals + 1 + int(learner.traffic.remaining + 0.5)
            progress.expected = min(forecast, self.length)
            # An epoch that its count will end early is paced by that count, and not by the period.
            progress.learner = learner if forecast <= self.length else None
        elif options.learn:
            progress.expected = 0
        else:
            told = options.expected_arrivals or options.epoch.arrivals
            progress.expected = told or self.last_count

    def set_guarantee(self) -> None:
        """No online policy has a guarantee under a rule, so it is 0 while one binds anybody."""
        if self.roster.revision == FIRST_REVISION:
            if self.rules:
                self.policy.guarantee = 0.0
            return
        is_bound = bool(self.rules) and (
            bool(self.charging.terms)
            or any(rule is not self.rulebook.quotas for rule in self.rules)
            or any(self.roster.binds(key) for key in USER_RULE_KEYS)
            or any(not user.is_retired for user in self.given_capacity.values())
        )
        self.policy.guarantee = 0.0 if is_bound else self.options.guarantee
