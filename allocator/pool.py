"""The library's front door: one pool, in memory, with no broker."""

import copy
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Self, cast

import msgspec
from msgspec.structs import asdict, replace

from allocator.certificate.table import decode_table, encode_table
from allocator.engine import snapshot
from allocator.engine.engine import Duplicate, Engine
from allocator.engine.solving import tighten
from allocator.engine.views import view_of
from allocator.errors import Rejected, as_rejection, quote
from allocator.messages.arrivals import Decision
from allocator.messages.certificates import Certificate, Witness
from allocator.messages.control import SetUser, Start
from allocator.messages.decoding import Decoder
from allocator.messages.definition import MOST_WINNERS, Definition, Options, PolicyName
from allocator.messages.limits import Limits
from allocator.messages.views import UserView
from allocator.names import canonical, check_name
from allocator.plain_values import plain, plain_offers, table_of_offers
from allocator.policies import POLICIES
from allocator.roster import User
from allocator.saving import SavedPool, from_bytes, to_bytes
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
        catalog: Mapping[str, Mapping[str, Any]] | None = None,
        unknown_kinds: Literal["ignore", "reject"] = "ignore",
    ) -> None:
        if policy not in POLICIES:
            raise ValueError(
                f"the policy must be one of {', '.join(POLICIES)}, not {quote(policy)}"
            )
        if unknown_kinds not in ("ignore", "reject"):
            raise ValueError(f"unknown_kinds is 'ignore' or 'reject', not {quote(unknown_kinds)}")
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
            unknown_kinds=unknown_kinds,
        )
        given = dict({} if users is None else users)
        copies = {id(each): each for each in given.values()}
        copies = {key: _own_copy(each) for key, each in copies.items()}
        declared = {_name(user): cast(AnyValuation, copies[id(x)]) for user, x in given.items()}
        start = Start(Definition(declared, options=options), id="start")
        self._begin(Engine(name, start, new_store=list if history else None), history, [], 0)
        for kind, offers in (catalog or {}).items():
            self.set_offers(kind, offers)

    def allocate(
        self,
        offers: Mapping[str, float | Mapping[str, float] | None] | None = None,
        *,
        kind: str | None = None,
        id: str | int | None = None,
        meta: Any = None,
        winners: int | None = None,
    ) -> Decision:
        """Decide one arrival. The same `id` and content get the same decision again.

        Raises `Rejected`, having changed nothing, if the arrival is not valid.
        """
        engine = self._engine
        fields: dict[str, Any] = {
            "id": self._unused_id() if id is None else id,
            "kind": kind,
            "winners": winners,
        }
        try:
            fields.update(offers=plain_offers(offers), meta=plain(meta))
        except RecursionError as error:
            raise as_rejection(error) from None
        outcome = engine.arrive(self._decoder.to_arrival(fields))
        if isinstance(outcome, Duplicate):
            return self._decisions[outcome.seq - engine.epoch.seq - 1]
        self._decisions.append(outcome)
        return outcome

    def allocate_many(
        self,
        rows: Any,
        *,
        users: Sequence[str] | None = None,
        ids: Sequence[str | int] | None = None,
    ) -> list[Decision]:
        """Decide each row of a 2-D array or a DataFrame, in order. NaN is no offer.

        An array's columns are `users`, by default the pool's in their order. A DataFrame names its
        own, and its index gives the ids unless it only counts. If a row raises `Rejected`, the
        rows before it stay decided.
        """
        names, amounts, labels = table_of_offers(
            rows, list(self._engine.roster.users if users is None else users)
        )
        labels = labels if ids is None else list(ids)
        if labels is not None and len(labels) != len(amounts):
            raise ValueError(f"there are {len(labels):,} ids for {len(amounts):,} rows")
        decisions = []
        for number, row in enumerate(amounts):
            offers = {name: x for name, x in zip(names, row.tolist(), strict=True) if x}
            try:
                decisions.append(self.allocate(offers, id=labels[number] if labels else None))
            except Rejected as error:
                raise Rejected(error.reason, f"row {number}: {error}", error.id) from None
        return decisions

    def user(self, name: str) -> UserView:
        """How one user stands in this epoch."""
        return self._views([self._engine.roster.known(_name(name))])[0]

    def users(self) -> list[UserView]:
        return self._views(self._engine.roster.users.values())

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

    def set_offers(self, kind: str, offers: Mapping[str, Any], *, merge: bool = False) -> None:
        """Set the standing offers that an arrival of this kind makes."""
        self._request("set_offers", kind=kind, offers=plain_offers(offers), merge=merge)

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
        self._request("adjust", user=user, **{key: plain(x) for key, x in terms.items()})

    def new_epoch(self) -> Certificate:
        """Start holdings and certificate afresh. Returns the ended epoch's final certificate."""
        final = self.tighten() if self._has_history else self.certificate()
        self._request("new_epoch")
        self._engine.ended.clear()
        return final

    def save(self) -> bytes:
        """The whole pool, which `load` gives back in this and every later version."""
        return to_bytes(self.__getstate__())

    @classmethod
    def load(cls, data: bytes, *, factories: Iterable[Callable[..., Any]] = ()) -> Self:
        """Nothing is imported or run, so custom valuations' code must be passed in `factories`."""
        pool = cls.__new__(cls)
        pool.__setstate__(from_bytes(data, factories))
        return pool

    def __getstate__(self) -> SavedPool:
        """Compiled objects cannot be pickled or copied, so a snapshot stands for them."""
        engine = self._engine
        tables = (
            list(map(encode_table, engine.epoch.history.tables())) if self._has_history else None
        )
        state, decisions = snapshot.dump(engine), msgspec.json.encode(list(self._decisions))
        return SavedPool(
            engine.pool, state, engine.recent.dump(), tables, decisions, self._commands
        )

    def __setstate__(self, saved: SavedPool) -> None:
        engine = snapshot.load(saved.name, saved.state, None if saved.tables is None else list)
        engine.recent.load(*saved.recent)
        for table in saved.tables or ():
            engine.epoch.history.keep(decode_table(table))
        decisions = msgspec.json.decode(saved.decisions, type=list[Decision])
        self._begin(engine, saved.tables is not None, decisions, saved.commands)

    def _views(self, users: Iterable[User]) -> list[UserView]:
        """Copies, so that a caller cannot reach the pool's own valuations and prices."""
        epoch = self._engine.epoch
        views = [view_of(user, epoch, epoch.prices()) for user in users]
        copies = {key: _own_copy(spec) for key, spec in {id(x.spec): x.spec for x in views}.items()}
        return [replace(x, spec=copies[id(x.spec)], price=copy.deepcopy(x.price)) for x in views]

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
