"""The library's front door: one pool, in memory, with no broker."""

import copy
from collections import deque
from collections.abc import Mapping
from typing import Any, cast

from allocator.certificate.solver import solve
from allocator.certificate.tape import Tape
from allocator.engine.engine import Duplicate, Engine
from allocator.errors import quote
from allocator.messages.arrivals import Decision
from allocator.messages.certificates import Certificate, Witness
from allocator.messages.control import NewEpoch, RetireUser, SetUser, Start
from allocator.messages.decoding import Decoder
from allocator.messages.definition import Definition, Options, Policy
from allocator.names import canonical, check_name
from allocator.valuations import AnyValuation
from allocator.valuations.base import Valuation


class Pool:
    """Gives each arrival to the user who gains most, and proves how good the result is.

    >>> from allocator import Budget, Linear
    >>> pool = Pool({"a": Budget(1), "b": Linear()})
    >>> pool.allocate({"a": 1, "b": 0.9}).user
    'a'
    >>> pool.allocate({"a": 1}).gain
    0.0
    >>> round(pool.certificate().ratio, 4)
    0.5263

    The order of `users` breaks the last ties. With a `default`, an unknown user joins when first
    offered something. Without `history` the pool keeps no offers, and cannot `tighten`.
    """

    def __init__(
        self,
        users: Mapping[str, Valuation] | None = None,
        *,
        name: str = "default",
        default: Valuation | None = None,
        policy: Policy = "greedy",
        decline_worthless: bool = False,
        history: bool = True,
    ) -> None:
        if policy not in ("greedy", "balance"):
            raise ValueError(f"the policy must be 'greedy' or 'balance', not {quote(policy)}")
        fallback = None if default is None else _valuation(default)
        options = Options(policy, default=fallback, decline_worthless=decline_worthless)
        self._limits = options.limits
        declared = {self._name(user): _valuation(value) for user, value in (users or {}).items()}
        start = Start(Definition(declared, options=options), id="start")
        self._engine = Engine(name, start)
        self._decoder = Decoder(options.limits)
        self._decisions: deque[Decision] = deque(maxlen=options.limits.remembered_ids)
        self._tape = Tape(self._engine.epoch.valuations) if history else None
        self._commands = 0

    def allocate(
        self,
        offers: Mapping[str, float | Mapping[str, float] | None],
        *,
        id: str | int | None = None,
        meta: Any = None,
    ) -> Decision:
        """Decide one arrival. The same `id` and content get the same decision again.

        Raises `Rejected`, having changed nothing, if the arrival is not valid.
        """
        engine = self._engine
        fields = {"id": self._unused_id() if id is None else id, "offers": offers}
        arrival = self._decoder.to_arrival({**fields, "meta": copy.deepcopy(meta)})
        outcome = engine.arrive(arrival)
        if isinstance(outcome, Duplicate):
            return self._decisions[outcome.seq - engine.epoch.seq - 1]
        self._decisions.append(outcome)
        if self._tape:
            self._tape.add(engine.offers, outcome.user)
        return outcome

    def certificate(self) -> Certificate:
        """What is proved so far in this epoch. It is cheap, and uses the last prices found."""
        return self._engine.epoch.certificate()

    def tighten(self) -> Certificate:
        """Solve for better prices over this epoch's offers. They also serve later arrivals."""
        if self._tape is None:
            raise ValueError("a pool made with history=False has no offers to solve on")
        solution = solve(self._tape)
        self._engine.epoch.adopt(solution.prices, solution.upper_bound)
        return self.certificate()

    def witness(self) -> Witness:
        """The certificate with the prices behind its dual bound."""
        return copy.deepcopy(self._engine.epoch.witness())

    def set_user(self, user: str, valuation: Valuation) -> None:
        """A new user joins at once. A changed valuation takes effect at the next epoch."""
        self._engine.control(SetUser(self._name(user), _valuation(valuation), id=self._next_id()))

    def retire_user(self, user: str) -> None:
        """The user keeps what they hold, and later offers to them are dropped."""
        self._engine.control(RetireUser(self._name(user), id=self._next_id()))

    def new_epoch(self) -> Certificate:
        """Start holdings and certificate afresh. Returns the ended epoch's final certificate."""
        final = self.tighten() if self._tape else self.certificate()
        self._engine.control(NewEpoch(id=self._next_id()))
        self._engine.ended.clear()
        if self._tape:
            self._tape = Tape(self._engine.epoch.valuations)
        return final

    def _unused_id(self) -> str:
        id = str(self._engine.epoch.seq + 1)
        while self._engine.recent.find(id):
            id += "+"
        return id

    def _next_id(self) -> str:
        self._commands += 1
        return str(self._commands)

    def _name(self, user: str) -> str:
        return canonical(check_name("a user's name", user, self._limits.name_bytes))


def _valuation(value: object) -> AnyValuation:
    if not isinstance(value, Valuation):
        raise TypeError(f"expected a valuation, such as Budget(100), not {quote(value)}")
    return cast(AnyValuation, value)
