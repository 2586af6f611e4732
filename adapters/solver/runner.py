"""The solver's answer to each job: it follows the pool's journal, and solves for prices."""

from dataclasses import dataclass

from adapters.errors import Failure
from adapters.journal.follower import Follower
from adapters.journal.protocol import Journal, Store, scan
from adapters.solver.jobs import Job, Result
from adapters.solver.shadows import Shadows
from allocator.certificate.dual import DualBound
from allocator.engine.epoch import Epoch
from allocator.engine.solving import solve_epoch
from allocator.messages.certificates import Prices


@dataclass
class _Followed:
    """How far one pool has been read, so that its next job can go on from there."""

    journal: Journal
    follower: Follower
    recovery: str
    number: int = 0
    shadows: Shadows | None = None
    # The last prices found, from which the next solve starts.
    prices: Prices | None = None
    # The bound under those prices, while the daemon may still ask to extend it.
    bound: tuple[Epoch, DualBound] | None = None


class JobRunner:
    """Does the jobs of every pool, one at a time, in the solver's process."""

    def __init__(self, store: Store, scratch: str | None) -> None:
        self._store, self._scratch = store, scratch
        self._followed: dict[str, _Followed] = {}

    async def solve(self, job: Job) -> Result:
        """Read the journal as far as the job says, and bound its epoch's optimum."""
        # Taken out and put back last, so that a job which fails halfway leaves nothing behind.
        followed = self._followed.pop(job.pool, None)
        if followed is None or not _can_go_on(followed, job):
            followed = await self._start(job)
        journal, follower, tracked = followed.journal, followed.follower, followed.bound
        if followed.number != job.epoch or followed.shadows is None:
            followed.number, followed.prices = job.epoch, None
            followed.shadows = Shadows(follower.engine, job.epoch, job.shadows)
        if tracked and job.step != "extend":
            tracked[0].dual.untrack(tracked[1])
        epoch = await follower.reach(journal, job.epoch, job.last_position, followed.shadows.follow)
        if job.step == "extend":
            if tracked is None or tracked[0] is not epoch:
                raise Failure("it has restarted since it found these prices")
            result, followed.bound = Result(upper_bound=epoch.dual.untrack(tracked[1])), None
        elif epoch.arrivals != job.arrivals:
            raise Failure(
                f"the journal has {epoch.arrivals} of the epoch's {job.arrivals} arrivals"
            )
        else:
            found = solve_epoch(epoch, followed.prices)
            followed.prices = found.prices
            is_final = job.step == "final"
            followed.bound = (
                None if is_final else (epoch, epoch.dual.track(found.prices, found.upper_bound))
            )
            result = Result(found.prices, found.upper_bound, followed.shadows.result(epoch))
        self._followed[job.pool] = followed
        return result

    async def _start(self, job: Job) -> _Followed:
        journal = await self._store.journal(job.pool)
        block = await anext(scan(journal, job.checkpoint_position, job.checkpoint_position))
        return _Followed(journal, Follower(job.pool, block, self._scratch), job.recovery)


def _can_go_on(followed: _Followed, job: Job) -> bool:
    follower, shadows = followed.follower, followed.shadows
    epoch = follower.engine.epoch
    if followed.recovery != job.recovery:
        return False
    if not job.checkpoint_position <= follower.position + 1 <= job.last_position + 1:
        return False
    if epoch.number == followed.number == job.epoch:
        return shadows is not None and shadows.policies == job.shadows
    return epoch.number < job.epoch or (epoch.number == job.epoch and not epoch.arrivals)
