"""The library's front door: one pool, in memory, with no broker."""

import copy
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import msgspec
from msgspec.structs import replace

from allocator.certificate.table import decode_table, encode_table
from allocator.engine import snapshot
from allocator.engine.certifying import certificate_of, witness_of
from allocator.engine.engine import Engine
from allocator.engine.solving import tighten
from allocator.engine.steps import Duplicate
from allocator.engine.views import view_of
from allocator.errors import Rejected, as_rejection
from allocator.keywords import own_copy, signature_with_options, to_options
from allocator.messages.arrivals import Decision
from allocator.messages.certificates import Certificate, Witness
from allocator.messages.control import SetUser, Start
from allocator.messages.decoding import Decoder
from allocator.messages.definition import Definition
from allocator.messages.limits import Limits
from allocator.messages.views import UserView
from allocator.names import canonical, check_name
from allocator.plain_values import plain, plain_offers, table_of_offers
from allocator.roster import User
from allocator.saving import SavedPool, from_bytes, to_bytes
from allocator.valuations.specs import Valuation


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
    The `options` are those of a pool in a configuration, such as `policy` and `winners`.
    """

    def __init__(
        self,
        users: Mapping[str, Valuation] | None = None,
        *,
        name: str = "default",
        history: bool = True,
        catalog: Mapping[str, Mapping[str, Any]] | None = None,
        **options: Any,
    ) -> None:
        settings = to_options(options)
        given = dict({} if users is None else users)
        distinct = {id(each): each for each in given.values()}
        copies = {key: own_copy(each) for key, each in distinct.items()}
        declared = {_name(user): copies[id(x)] for user, x in given.items()}
        start = Start(Definition(declared, options=settings), id="start")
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
        """How each user stands in this epoch, in the order that breaks ties."""
        return self._views(self._engine.roster.users.values())

    def certificate(self) -> Certificate:
        """What is proved so far in this epoch. It is cheap, and uses the last prices found."""
        return certificate_of(self._engine.epoch)

    def tighten(self) -> Certificate:
        """Solve for better prices over this epoch's offers. They also serve later arrivals."""
        if not self._has_history:
            raise ValueError("a pool made with history=False has no offers to solve on")
        return tighten(self._engine.epoch)

    def witness(self) -> Witness:
        """The certificate with the prices behind its dual bound."""
        return copy.deepcopy(witness_of(self._engine.epoch))

    def set_user(self, user: str, valuation: Valuation) -> None:
        """Add a user at once, or change a user's valuation from the next epoch on."""
        self._engine.control(SetUser(_name(user), own_copy(valuation), id=self._next_id()))

    def set_offers(self, kind: str, offers: Mapping[str, Any], *, merge: bool = False) -> None:
        """Set the standing offers that an arrival of this kind makes."""
        self._request("set_offers", kind=kind, offers=plain_offers(offers), merge=merge)

    def retire_user(self, user: str) -> None:
        """Drop all later offers to the user, who keeps what they hold."""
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
        return final

    def save(self) -> bytes:
        """The whole pool, which `load` gives back in this and every later version."""
        return to_bytes(self.__getstate__())

    @classmethod
    def load(cls, data: bytes, *, factories: Iterable[Callable[..., Any]] = ()) -> Self:
        """The pool that `save` stored. It imports nothing, so pass custom code in `factories`."""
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
        views = [view_of(user, epoch, epoch.dual.prices()) for user in users]
        copies = {key: own_copy(spec) for key, spec in {id(x.spec): x.spec for x in views}.items()}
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
        while engine.recent.find(id) is not None or id in engine.rulebook.slots.by_arrival:
            id += "+"
        return id

    def _next_id(self) -> str:
        self._commands += 1
        return str(self._commands)


Pool.__init__.__signature__ = signature_with_options(Pool.__init__)  # type: ignore[attr-defined]


def _name(user: str) -> str:
    return canonical(check_name("a user's name", user, Limits().name_bytes))
