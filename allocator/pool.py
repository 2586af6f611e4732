"""The library's front door: one pool, in memory, with no broker."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import takewhile
from typing import Any, Self, TypeVar

from msgspec.structs import replace

from allocator.engine.certifying import certificate_of, witness_of
from allocator.engine.engine import Engine
from allocator.engine.listing import slots_after, waiting_after
from allocator.engine.quota_views import quota_views
from allocator.engine.solving import tighten
from allocator.engine.views import view_of
from allocator.errors import Rejected
from allocator.keywords import (
    OwnCopies,
    quota_fields,
    signature_with_options,
    to_options,
    to_quotas,
)
from allocator.messages.arrivals import Decision, Waiting
from allocator.messages.certificates import Certificate, Witness
from allocator.messages.control import SetUser, first_start
from allocator.messages.definition import Definition
from allocator.messages.explanations import Explanation
from allocator.messages.limits import Limits
from allocator.messages.quotas import Quota
from allocator.messages.views import OpenSlot, QuotaView, UserView, WaitingArrival
from allocator.names import canonical, check_name
from allocator.plain_values import (
    plain,
    plain_costs,
    plain_moment,
    plain_offers,
    table_of_costs,
    table_of_offers,
)
from allocator.pool_core import PoolCore
from allocator.roster import UNLIMITED, User
from allocator.saving import SavedPool, from_bytes, to_bytes
from allocator.valuations.specs import Valuation

_Named = TypeVar("_Named", Decision, Decision | Waiting, Certificate, Witness)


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

    # The engine knows a pool's name as text. One that is not, such as 5, is given back as it was.
    _odd_name: Any = ...

    def __init__(
        self,
        users: Mapping[str, Valuation] | None = None,
        *,
        name: str = "default",
        history: bool = True,
        catalog: Mapping[str, Mapping[str, Any]] | None = None,
        quotas: Mapping[str, Quota | Mapping[str, Any]] | None = None,
        **options: Any,
    ) -> None:
        settings, copies = to_options(options), OwnCopies()
        given = dict({} if users is None else users)
        declared = {_name(user): copies.of(valuation) for user, valuation in given.items()}
        limited = to_quotas(quotas or {}, settings, declared)
        start = first_start(Definition(declared, options=settings, quotas=limited))
        engine = Engine(str(plain(name)), start, new_store=list if history else None)
        self._core = PoolCore(engine, bool(history), [], 0)
        if not isinstance(name, str):
            self._odd_name = name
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
        at: Any = None,
        priority: float | None = None,
        wait: Any = None,
        hold: Any = None,
        costs: Mapping[str, float | Mapping[str, float]] | None = None,
    ) -> Decision | Waiting:
        """Decide one arrival. The same `id` and content get the same decision again.

        Only a pool with `wait` can answer `Waiting`, and `decisions` then has the decision later.
        A timed pool first lets time pass until `at`, as `advance` does.
        Raises `Rejected`, having changed nothing, if the arrival is not valid.
        """
        core = self._core
        arrival = core.to_arrival(id, offers, kind, meta, winners, costs, (priority, wait, hold))
        if core.engine.dispatch.is_timed and at is not None:
            core.engine.propose(arrival)  # No time may pass for an arrival that is not valid.
            core.advance(plain_moment(at))
        return self._named(core.arrive(arrival))

    def explain(
        self,
        offers: Mapping[str, float | Mapping[str, float] | None] | None = None,
        *,
        kind: str | None = None,
        id: str | int | None = None,
        meta: Any = None,
        winners: int | None = None,
        at: Any = None,
        priority: float | None = None,
        wait: Any = None,
        hold: Any = None,
        costs: Mapping[str, float | Mapping[str, float]] | None = None,
    ) -> Explanation:
        """What `allocate` would answer, and why each offer would win or lose. Nothing changes.

        An id that is already decided gets its decision and no offers, as the pool no longer has
        the state of that moment.
        """
        core = self._core
        arrival = core.to_arrival(id, offers, kind, meta, winners, costs, (priority, wait, hold))
        if core.engine.dispatch.is_timed and at is not None:
            core = core.as_of(plain_moment(at))
        found = core.explain(arrival)
        return replace(found, decision=self._named(found.decision))

    def allocate_many(
        self,
        rows: Any,
        *,
        users: Sequence[str] | None = None,
        ids: Sequence[str | int] | None = None,
        costs: Mapping[str, Any] | None = None,
    ) -> list[Decision | Waiting]:
        """Decide each row of a 2-D array or a DataFrame, in order. NaN is no offer.

        A masked entry is none either. An array's columns are `users`, by default the pool's in
        their order. A DataFrame names its own; there `users` picks columns if it names only
        those, and otherwise renames them. The index gives the ids unless it only counts. If a row
        raises `Rejected`, the rows before it stay decided. For each quota, `costs` has one number,
        one for each row, or a table in the shape of `rows`.
        """
        names, amounts, labels = table_of_offers(rows, users, self._core.engine.roster.users)
        labels = labels if ids is None else list(ids)
        if labels is not None and len(labels) != len(amounts):
            raise ValueError(f"there are {len(labels):,} ids for {len(amounts):,} rows")
        tables = {q: table_of_costs(q, x, names, len(amounts)) for q, x in (costs or {}).items()}
        decisions = []
        for number, row in enumerate(amounts):
            offers = {name: x for name, x in zip(names, row.tolist(), strict=True) if x}
            try:
                own = {quota: cost(number, offers) for quota, cost in tables.items()} or None
                id = labels[number] if labels else None
                decisions.append(self.allocate(offers, id=id, costs=own))
            except Rejected as error:
                raise Rejected(error.reason, f"row {number}: {error}", error.id) from None
        return decisions

    def advance(self, at: Any) -> list[Decision]:
        """Let a timed pool's time pass until `at`, and return the decisions made on the way.

        `at` is seconds since 1970, a datetime or ISO 8601. An earlier time changes nothing.
        """
        engine = self._core.engine
        if not engine.dispatch.is_timed:
            raise Rejected("not_timed", "the pool keeps no time; make it with timed=True")
        seq = engine.epoch.seq
        self._core.advance(plain_moment(at))
        return self.decisions(after=seq)

    def decisions(self, after: int = 0) -> list[Decision]:
        """The remembered decisions whose `seq` is larger, in order.

        Any call that frees a user or lets time pass can decide arrivals that were waiting.
        """
        latest = takewhile(lambda each: each.seq > after, reversed(self._core.decisions))
        return [self._named(each) for each in latest][::-1]

    def waiting(self) -> list[WaitingArrival]:
        """The arrivals that wait, in the order of the line."""
        return [each for _, each in waiting_after(self._core.engine, None, UNLIMITED)]

    def open_slots(self, user: str | None = None) -> list[OpenSlot]:
        """The wins that are not yet released, oldest first; with `user`, only that user's."""
        engine = self._core.engine
        only = None if user is None else engine.roster.known(_name(user)).name
        return [each for _, each in slots_after(engine, only, None, UNLIMITED)]

    def user(self, name: str) -> UserView:
        """How one user stands in this epoch."""
        return self._views([self._core.engine.roster.known(_name(name))])[0]

    def users(self) -> list[UserView]:
        """How each user stands in this epoch, in the order that breaks ties."""
        return self._views(self._core.engine.roster.users.values())

    def quotas(self) -> list[QuotaView]:
        """How each quota stands: its shared amount, or each user's own."""
        epoch = self._core.engine.epoch
        return list(quota_views(epoch, epoch.dual.prices()))

    def certificate(self) -> Certificate:
        """What is proved so far in this epoch. It is cheap, and uses the last prices found."""
        return self._named(certificate_of(self._core.engine.epoch))

    def tighten(self) -> Certificate:
        """Solve for better prices over this epoch's offers. They also serve later arrivals."""
        if not self._core.has_history:
            raise ValueError("a pool made with history=False has no offers to solve on")
        return self._named(tighten(self._core.engine.epoch))

    def witness(self) -> Witness:
        """The certificate with the prices behind its dual bound."""
        witness = copy.deepcopy(witness_of(self._core.engine.epoch))
        return self._named(replace(witness, certificate=self._named(witness.certificate)))

    def set_user(self, user: str, valuation: Valuation) -> None:
        """Add a user at once, or change a user's valuation from the next epoch on."""
        spec = OwnCopies().of(valuation)
        self._core.control(SetUser(_name(user), spec, id=self._next_id()))

    def set_quota(self, quota: str, spec: Quota | Mapping[str, Any] | None) -> None:
        """Add a quota, or change one as an edit of a configuration does. None removes it."""
        self._request("set_quota", quota=quota, spec=quota_fields(spec))

    def set_offers(
        self,
        kind: str,
        offers: Mapping[str, Any],
        *,
        merge: bool = False,
        costs: Mapping[str, Any] | None = None,
    ) -> None:
        """Set the standing offers that an arrival of this kind makes, and their costs."""
        self._request("set_offers", kind=kind, offers=offers, merge=merge, costs=plain_costs(costs))

    def retire_user(self, user: str) -> None:
        """Drop all later offers to the user, who keeps what they hold."""
        self._request("retire_user", user=user)

    def resume_user(self, user: str) -> None:
        """Undo `retire_user`, with the valuation and the holdings that the user had."""
        self._request("resume_user", user=user)

    def release(self, arrival: str | int, user: str | None = None) -> None:
        """Free the slot that an arrival holds, or cancel it if it waits.

        With `user`, it frees only that winner's slot.
        """
        self._request("release", arrival=arrival, user=user)

    def decline(
        self, arrival: str | int, user: str | None = None, *, id: str | int | None = None
    ) -> Decision | Waiting:
        """Free an arrival's slot, and offer its work to the others as a new arrival with `id`.

        It returns what `allocate` would for that arrival.
        """
        core = self._core
        given = {
            "arrival": arrival,
            "user": user,
            "id": core.engine.unused_id() if id is None else id,
        }
        command = core.decoder.to_control({**plain(given), "command": "decline"})
        core.control(command)
        return self._named(core.answer_to(command.id))

    def adjust(
        self,
        user: str | None = None,
        *,
        budget: float | None = None,
        add_budget: float | None = None,
        capacity: int | None = None,
        minimum: int | None = None,
        quota: str | None = None,
        amount: float | None = None,
        add: float | None = None,
    ) -> None:
        """Change a user's budget, capacity or minimum, or a quota's amount, for this epoch only.

        On a quota that never renews, the change lasts.
        """
        of_user = {"budget": budget, "add_budget": add_budget, "capacity": capacity}
        of_quota = {"quota": quota, "amount": amount, "add": add}
        self._request("adjust", user=user, **of_user, minimum=minimum, **of_quota)

    def new_epoch(self) -> Certificate:
        """Start holdings and certificate afresh. Returns the ended epoch's final certificate."""
        final = self.tighten() if self._core.has_history else self.certificate()
        self._request("new_epoch")
        self._core.revise_if_empty()
        return final

    def save(self) -> bytes:
        """The whole pool, which `load` gives back in this and every later version."""
        return to_bytes(self._core.__getstate__())

    @classmethod
    def load(cls, data: bytes, *, factories: Iterable[Callable[..., Any]] = ()) -> Self:
        """The pool that `save` stored. It imports nothing, so pass custom code in `factories`."""
        pool = cls.__new__(cls)
        Pool.__setstate__(pool, from_bytes(data, factories))
        return pool

    def __setstate__(self, state: Any) -> None:
        """Take what `object.__getstate__` gives, or the snapshot that `save` and 0.1.0 stored."""
        if isinstance(state, SavedPool):
            self._core = PoolCore.__new__(PoolCore)
            self._core.__setstate__(state)
            return
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        self.__dict__.update(attributes)
        for name, value in slots.items():
            setattr(self, name, value)

    def __copy__(self) -> Self:
        """A pool that goes on by itself. A subclass's own attributes are shared, as usual."""
        twin = type(self).__new__(type(self))
        twin.__setstate__(self.__getstate__())
        twin._core = copy.copy(self._core)
        return twin

    def _named(self, result: _Named) -> _Named:
        return result if self._odd_name is ... else replace(result, pool=self._odd_name)

    def _views(self, users: Iterable[User]) -> list[UserView]:
        """Copies, so that a caller cannot reach the pool's own valuations and prices."""
        epoch, copies = self._core.engine.epoch, OwnCopies()
        views = [view_of(user, epoch, epoch.dual.prices()) for user in users]
        return [replace(x, spec=copies.of(x.spec), price=copy.deepcopy(x.price)) for x in views]

    def _request(self, command: str, **fields: object) -> None:
        given = {key: plain_offers(x) if key == "offers" else plain(x) for key, x in fields.items()}
        given.update(command=command, id=self._next_id())
        self._core.control(self._core.decoder.to_control(given))

    def _next_id(self) -> str:
        self._core.commands += 1
        # A decline's id, which is often a number too, is remembered beside these.
        prefix = "command " if self._core.engine.dispatch.is_timed else ""
        return f"{prefix}{self._core.commands}"


Pool.__init__.__signature__ = signature_with_options(Pool.__init__)  # type: ignore[attr-defined]


def _name(user: str) -> str:
    return canonical(check_name("a user's name", plain(user), Limits().name_bytes))
