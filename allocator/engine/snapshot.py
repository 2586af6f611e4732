"""An engine's whole state as plain data. An engine loaded from it goes on exactly as the first.

Saved pools hold these structs by their fields' names, and pickles by their names and the fields'
positions. So none may be renamed or moved, and a new field goes last, with a default.
"""

from collections.abc import Callable
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from allocator.certificate.table import TableStore
from allocator.engine.adjusting import changed_capacity, join
from allocator.engine.code_checks import CodeChecks, owner_for
from allocator.engine.engine import Engine
from allocator.engine.epoch import Epoch
from allocator.messages.certificates import Prices
from allocator.messages.control import Change, Evidence, Start
from allocator.messages.definition import PolicyName
from allocator.messages.quotas import Quota
from allocator.revisions import FIRST_REVISION
from allocator.roster import UNLIMITED
from allocator.valuations.specs import AnyValuation


class _BidderState(Struct, array_like=True):
    """What one bidder holds, and what the bounds and the policy know about them."""

    account: list[Any]
    winnings: list[Any]
    policy: list[Any] | None
    wins: int
    capacity: int


class _AccountState(Struct, array_like=True):
    """One amount of a named quota. What outlasts the epoch is in `Start`."""

    quota: str
    user: str | None
    amount: float
    used: tuple[float, float]
    # The optimum's amount, and the place by which tables name it, or -1.
    largest: float
    cost_number: int


class _EpochState(Struct, omit_defaults=True):
    """The running epoch, without its offers."""

    policy: PolicyName
    winners: int | None
    guarantee: float
    seq: int
    arrivals: int
    placed: int
    digest: int
    guarantee_in_force: float
    follows_policy: bool
    ignores_concurrency: bool
    ignores_spread: bool
    counterexample: str | None
    policy_state: list[Any]
    running: list[Any]
    bidders: dict[str, _BidderState]
    # Each column's user and topic, in order.
    columns: tuple[list[str], list[str | None]]
    adjustments: dict[str, tuple[float | None, int | None]]
    largest_budgets: dict[str, float]
    largest_capacities: dict[str, int]
    prices: Prices
    upper_bound: float
    # The rules that the optimum ignores, beside the two that have a flag each.
    also_ignores: tuple[str, ...] = ()
    first_revision: int = FIRST_REVISION
    upper_bound_residue: float = 0.0
    accounts: list[_AccountState] = []
    late_users: list[tuple[str, str]] = []
    ignored_quotas: list[str] = []
    minimums: dict[str, int] = {}


class EngineState(Struct):
    """An engine between two inputs. It shares objects with it, so encode it before the next."""

    start: Start
    upcoming: dict[str, AnyValuation]
    upcoming_default: AnyValuation | None
    answers: list[tuple[int, Change]]
    ended_by_count: bool
    # Only in saved pools of format 1, by a user who has the code. It is now in `start`.
    evidence: dict[str, Evidence]
    epoch: _EpochState
    upcoming_quotas: dict[str, Quota | None] = {}


def dump(engine: Engine) -> EngineState:
    """The engine's state, but for the recent ids. Those are large, and dump themselves."""
    roster = engine.roster
    return EngineState(
        start=engine.restate("snapshot"),
        upcoming=roster.upcoming,
        upcoming_default=roster.upcoming_default,
        answers=engine.answers.dump(),
        ended_by_count=engine.ended_by_count,
        evidence={},
        epoch=_dump_epoch(engine.epoch),
        upcoming_quotas=roster.quotas.upcoming,
    )


def load(
    pool: str, state: EngineState, new_store: Callable[[], TableStore] | None = None
) -> Engine:
    """The engine that `dump` described, with no recent ids yet."""
    start, saved = state.start, state.epoch
    engine = Engine(pool, start, new_store=new_store)
    engine.roster.upcoming = dict(state.upcoming)
    engine.roster.upcoming_default = state.upcoming_default
    for name, spec in state.upcoming_quotas.items():
        engine.roster.quotas.change(name, spec, is_epoch_empty=False)
    engine.dispatch.follow_timing()
    engine.ended_by_count = state.ended_by_count
    if state.evidence:
        users = engine.roster.users
        named = [replace(x, owner=owner_for(users[u]), holder=u) for u, x in state.evidence.items()]
        engine.code_checks = CodeChecks(engine.roster, named)
    for content, change in state.answers:
        engine.answers.add(content, change)
    fixed = {"policy": saved.policy, "winners": saved.winners, "guarantee": saved.guarantee}
    options = replace(engine.roster.options, **fixed)
    engine.epoch = engine.empty_epoch(options, start.epoch, start.seq, start.last_count)
    _load_epoch(engine.epoch, saved)
    return engine


def _dump_epoch(epoch: Epoch) -> _EpochState:
    columns = epoch.history.columns
    bidders = {
        name: _BidderState(
            each.account.dump(),
            each.winnings.dump(),
            None if each.policy_state is None else each.policy_state.dump(),
            each.wins,
            UNLIMITED if each.capacity is None else int(each.capacity.limit),
        )
        for name, each in epoch.bidders.by_name.items()
    }
    capacities = {name: changed_capacity(each) for name, each in epoch.bidders.by_name.items()}
    accounts = [
        _AccountState(*x.key, x.amount, x.used.dump(), x.column.amount, x.column.cost_number)
        for x in epoch.charging.named()
    ]
    return _EpochState(
        policy=epoch.options.policy,
        winners=epoch.winners,
        guarantee=epoch.options.guarantee,
        seq=epoch.seq,
        arrivals=epoch.arrivals,
        placed=epoch.placed,
        digest=epoch.digest,
        guarantee_in_force=epoch.policy.guarantee,
        follows_policy=epoch.follows_policy,
        ignores_concurrency="concurrency" in epoch.ignored,
        ignores_spread="spread" in epoch.ignored,
        counterexample=epoch.counterexample,
        policy_state=epoch.policy.dump(),
        running=epoch.running.dump(),
        bidders=bidders,
        columns=([user.name for user in columns.owners], columns.topics),
        adjustments=epoch.adjustments,
        largest_budgets=columns.largest_budgets,
        largest_capacities={name: x for name, x in capacities.items() if x is not None},
        prices=epoch.dual.prices(),
        upper_bound=epoch.dual.upper_bound(),
        also_ignores=tuple(sorted(epoch.ignored - {"concurrency", "spread"})),
        first_revision=epoch.first_revision,
        upper_bound_residue=epoch.dual.residue(),
        accounts=accounts,
        late_users=sorted(epoch.charging.late),
        ignored_quotas=epoch.ignored_quotas,
        minimums=epoch.minimums,
    )


def _load_epoch(epoch: Epoch, saved: _EpochState) -> None:
    epoch.seq, epoch.progress.arrivals = saved.seq, saved.arrivals
    epoch.placed, epoch.digest = saved.placed, saved.digest
    epoch.policy.guarantee, epoch.follows_policy = saved.guarantee_in_force, saved.follows_policy
    flags = {"concurrency": saved.ignores_concurrency, "spread": saved.ignores_spread}
    epoch.ignored = {*saved.also_ignores, *(key for key, is_set in flags.items() if is_set)}
    epoch.counterexample, epoch.first_revision = saved.counterexample, saved.first_revision
    epoch.policy.load(saved.policy_state)
    epoch.running.load(saved.running)
    epoch.adjustments, epoch.minimums = dict(saved.adjustments), dict(saved.minimums)
    for name, (_, capacity) in saved.adjustments.items():
        # Counting limits a second time changes nothing, so which were new need not be stored.
        epoch.newly_adjusted[name] = user = epoch.roster.users[name]
        if capacity is not None:
            epoch.given_capacity[name] = user
    columns = epoch.history.columns
    columns.largest_budgets = dict(saved.largest_budgets)
    _load_accounts(epoch, saved)
    for name, topic in zip(*saved.columns, strict=True):
        bidder = epoch.bidders.find(epoch.roster.users[name])
        if topic is not None:
            columns.add_topic(bidder.columns, topic)
            continue
        state = saved.bidders[name]
        bidder.account.load(state.account)
        bidder.winnings.load(state.winnings)
        # Custom code is watched until its first offer, and before that has no curvature to count.
        if not (bidder.columns.is_custom and bidder.winnings.is_watched):
            epoch.running.mark(bidder.winnings)
        if bidder.policy_state is not None and state.policy is not None:
            bidder.policy_state.load(state.policy)
        join(epoch, bidder)
        if state.capacity < UNLIMITED:
            account = epoch.charging.capacity_of(bidder)
            account.used.add(state.wins)
            epoch.charging.set_amount(account, state.capacity)
            account.column.amount = saved.largest_capacities.get(name, account.column.amount)
        bidder.wins = state.wins
    epoch.follow_roster()  # An adjustment may have put a rule in force.
    epoch.dual.replace(saved.prices, saved.upper_bound, saved.upper_bound_residue)


def _load_accounts(epoch: Epoch, saved: _EpochState) -> None:
    charging = epoch.charging
    charging.late.update(saved.late_users)
    epoch.ignored_quotas = list(saved.ignored_quotas)
    for state in sorted(saved.accounts, key=lambda each: each.cost_number):
        user = epoch.roster.users.get(state.user or "")
        charging.join(account := charging.find(charging.terms[state.quota], user))
        charging.set_amount(account, state.amount)
        (account.used.high, account.used.low), account.column.amount = state.used, state.largest
        if state.cost_number >= 0:
            epoch.history.columns.quotas.place_in_tables(account.column)
