"""An engine's whole state as plain data. An engine loaded from it goes on exactly as the first."""

from msgspec import Struct

from allocator.certificate.dual import DualBound
from allocator.certificate.running import RunningBounds
from allocator.engine.engine import Engine
from allocator.engine.epoch import Epoch
from allocator.engine.recent import RecentIds
from allocator.messages.certificates import Price
from allocator.messages.control import Change, Start
from allocator.messages.definition import Policy
from allocator.valuations import AnyValuation


class EngineState(Struct):
    """It shares objects with the engine, so encode it before the next input."""

    start: Start
    upcoming: dict[str, AnyValuation]
    answers: list[tuple[int, Change]]
    ended_by_count: bool
    seq: int
    digest: int
    policy: Policy
    accounts: dict[str, bytes]
    watched: set[str]
    topics: set[tuple[str, str]]
    running: RunningBounds
    prices: dict[str, Price]
    upper_bound: float


def dump(engine: Engine) -> EngineState:
    """All but the recent ids, which are large and which `RecentIds.dump` copies."""
    epoch = engine.epoch
    assert epoch.dual is not None
    return EngineState(
        start=engine.restate("snapshot"),
        upcoming=engine.roster.upcoming,
        answers=list(engine.answers.values()),
        ended_by_count=engine.ended_by_count,
        seq=epoch.seq,
        digest=epoch.digest,
        policy=epoch.policy,
        accounts={user: account.dump() for user, account in epoch.seats.accounts.items()},
        watched={user for user, account in epoch.seats.accounts.items() if account.watched},
        topics=epoch.topics,
        running=epoch.running,
        prices=epoch.dual.prices,
        upper_bound=epoch.dual.value(),
    )


def load(pool: str, state: EngineState, ids: list[str], fingerprints: bytes) -> Engine:
    engine = Engine(pool, start := state.start)
    engine.roster.upcoming = state.upcoming
    engine.remember(state.answers)
    engine.ended_by_count = state.ended_by_count
    engine.recent = RecentIds(engine.recent.capacity, state.seq)
    engine.recent.load(ids, fingerprints)
    engine.epoch = epoch = Epoch(engine.roster, start.epoch, start.seq, state.policy)
    epoch.seq, epoch.digest = state.seq, state.digest
    for user, dumped in state.accounts.items():
        account = engine.roster.valuations[user].open().load(dumped)
        account.watched = user in state.watched
        epoch.seats.install(user, account)
    epoch.topics, epoch.running = state.topics, state.running
    epoch.dual = DualBound(epoch.valuations, state.prices, state.upper_bound)
    return engine
