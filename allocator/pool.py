"""The library's front door: one pool, in memory, with no broker."""

import copy
from collections import deque
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, cast

import numpy as np
from msgspec.structs import asdict

from allocator.engine import snapshot
from allocator.engine.engine import Duplicate, Engine
from allocator.engine.tightening import tighten
from allocator.errors import quote
from allocator.messages.arrivals import Decision
from allocator.messages.certificates import Certificate, Witness
from allocator.messages.control import SetUser, Start
from allocator.messages.decoding import Decoder
from allocator.messages.definition import MOST_WINNERS, Definition, Options, PolicyName
from allocator.messages.limits import Limits
from allocator.names import canonical, check_name
from allocator.policies import POLICIES
from allocator.valuations.specs import AnyValuation, Valuation, to_count, to_number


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
        policy: PolicyName = "greedy",
        decline_worthless: bool = False,
        history: bool = True,
        winners: int | None = None,
        expected_arrivals: int | None = None,
        guarantee: float = 0.5,
        spread: bool = False,
    ) -> None:
        if policy not in POLICIES:
            raise ValueError(
                f"the policy must be one of {', '.join(POLICIES)}, not {quote(policy)}"
            )
        if winners is not None:
            winners = to_count("winners", winners, 1, MOST_WINNERS)
        if expected_arrivals is not None:
            expected_arrivals = to_count("expected_arrivals", expected_arrivals, 1)
        options = Options(
            policy,
            default=None if default is None else _own_copy(default),
            decline_worthless=bool(decline_worthless),
            winners=winners,
            expected_arrivals=expected_arrivals,
            guarantee=to_number("guarantee", guarantee, 0.0, 0.5),
            spread=bool(spread),
        )
        given = dict({} if users is None else users)
        copies = {id(each): each for each in given.values()}
        copies = {key: _own_copy(each) for key, each in copies.items()}
        declared = {_name(user): cast(AnyValuation, copies[id(x)]) for user, x in given.items()}
        start = Start(Definition(declared, options=options), id="start")
        self._begin(Engine(name, start, new_store=list if history else None), history, [], 0)

    def allocate(
        self,
        offers: Mapping[str, float | Mapping[str, float] | None],
        *,
        id: str | int | None = None,
        meta: Any = None,
        winners: int | None = None,
    ) -> Decision:
        """Decide one arrival. The same `id` and content get the same decision again.

        Raises `Rejected`, having changed nothing, if the arrival is not valid.
        """
        engine = self._engine
        fields = {
            "id": self._unused_id() if id is None else id,
            "offers": _copied_offers(offers),
            "meta": copy.deepcopy(meta),
            "winners": winners,
        }
        outcome = engine.arrive(self._decoder.to_arrival(fields))
        if isinstance(outcome, Duplicate):
            return self._decisions[outcome.seq - engine.epoch.seq - 1]
        self._decisions.append(outcome)
        return outcome

    def certificate(self) -> Certificate:
        """What is proved so far in this epoch. It is cheap, and uses the last prices found."""
        return self._engine.epoch.certificate()

    def tighten(self) -> Certificate:
        """Solve for better prices over this epoch's offers. They also serve later arrivals."""
        if not self._has_history:
            raise ValueError("a pool made with history=False has no offers to solve on")
        return tighten(self._engine.epoch)

    def witness(self) -> Witness:
        """The certificate with the prices behind its dual bound."""
        return copy.deepcopy(self._engine.epoch.witness())

    def set_user(self, user: str, valuation: Valuation) -> None:
        """A new user joins at once. A changed valuation takes effect at the next epoch."""
        self._engine.control(SetUser(_name(user), _own_copy(valuation), id=self._next_id()))

    def retire_user(self, user: str) -> None:
        """The user keeps what they hold, and later offers to them are dropped."""
        self._request("retire_user", user=user)

    def resume_user(self, user: str) -> None:
        """Undo `retire_user`, with the valuation and the holdings that the user had."""
        self._request("resume_user", user=user)

    def release(self, arrival: str | int, user: str | None = None) -> None:
        """Free the slot that an arrival holds; with `user`, only that winner's."""
        self._request("release", arrival=arrival, user=user)

    def adjust(
        self,
        user: str,
        *,
        budget: float | None = None,
        add_budget: float | None = None,
        capacity: int | None = None,
    ) -> None:
        """Change a user's budget or capacity, at once and for this epoch only."""
        terms = {"budget": budget, "add_budget": add_budget, "capacity": capacity}
        self._request("adjust", user=user, **{key: _plain(x) for key, x in terms.items()})

    def new_epoch(self) -> Certificate:
        """Start holdings and certificate afresh. Returns the ended epoch's final certificate."""
        final = self.tighten() if self._has_history else self.certificate()
        self._request("new_epoch")
        self._engine.ended.clear()
        return final

    def __getstate__(self) -> tuple[Any, ...]:
        """Compiled objects cannot be pickled or copied, so a snapshot stands for them."""
        engine = self._engine
        tables = list(engine.epoch.history.tables()) if self._has_history else None
        state, recent = snapshot.dump(engine), engine.recent.dump()
        return engine.pool, state, recent, tables, list(self._decisions), self._commands

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        name, state, recent, tables, decisions, commands = saved
        engine = snapshot.load(name, state, None if tables is None else list)
        engine.recent.load(*recent)
        for table in tables or ():
            engine.epoch.history.keep(table)
        self._begin(engine, tables is not None, decisions, commands)

    def _begin(
        self, engine: Engine, has_history: bool, decisions: list[Decision], commands: int
    ) -> None:
        limits = engine.roster.options.limits
        self._engine, self._has_history, self._commands = engine, has_history, commands
        self._decoder = Decoder(limits)
        self._decisions = deque(decisions, maxlen=limits.remembered_ids)

    def _request(self, command: str, **fields: object) -> None:
        fields.update(command=command, id=self._next_id())
        self._engine.control(self._decoder.to_control(fields))

    def _unused_id(self) -> str:
        engine = self._engine
        id = str(engine.epoch.seq + 1)
        while engine.recent.find(id) is not None or id in engine.slots.by_arrival:
            id += "+"
        return id

    def _next_id(self) -> str:
        self._commands += 1
        return str(self._commands)


def _name(user: str) -> str:
    return canonical(check_name("a user's name", user, Limits().name_bytes))


def _own_copy(valuation: object) -> AnyValuation:
    """Making it anew copies its topics and options, which the caller could otherwise change."""
    if not isinstance(valuation, Valuation):
        raise TypeError(f"expected a valuation, such as Budget(100), not {quote(valuation)}")
    return cast(AnyValuation, type(valuation)(**asdict(valuation)))


def _copied_offers(offers: Any) -> Any:
    """As plain dictionaries, which the decoder then owns. It refuses whatever is left as it is."""
    if not isinstance(offers, Mapping):
        return offers
    return {
        _plain(user): offer if type(offer) is float else _copied_offers(offer)
        for user, offer in offers.items()
    }


def _plain(value: Any) -> Any:
    """NumPy's scalars and decimals as Python's own types."""
    if isinstance(value, np.generic):
        return value.item()
    return float(value) if isinstance(value, Decimal) else value
