"""A log as offline problems: for each epoch, the arrivals that a replay accepts, as resolved."""

from collections.abc import Callable

from allocator.epoch import Epoch
from allocator.messages import Decision
from allocator.offline.problem import Problem
from allocator.valuations.base import Offers


class Problems:
    def __init__(self, on_earlier_epoch: Callable[[Problem], object] = lambda _: None) -> None:
        self._on_earlier_epoch = on_earlier_epoch
        self._current: dict[str, tuple[Epoch, Problem]] = {}

    def opened(self, epoch: Epoch) -> None:
        """A problem is replaced only by an arrival, as the epoch before may yet be the last."""

    def decided(self, epoch: Epoch, offers: Offers, decision: Decision) -> None:
        problem = self._problem(epoch)
        problem.offers.append(offers)
        problem.ids.append(decision.id)
        problem.metas.append(decision.meta)

    def last(self, epoch: Epoch) -> Problem:
        return _with_users(epoch, self._problem(epoch))

    def _problem(self, epoch: Epoch) -> Problem:
        current = self._current.get(epoch.pool)
        if current is None or current[0] is not epoch:
            if current:
                self._on_earlier_epoch(_with_users(*current))
            declines = epoch.seats.roster.options.decline_worthless
            problem = Problem({}, [], [], [], epoch.pool, epoch.number, epoch.first_seq, declines)
            current = self._current[epoch.pool] = epoch, problem
        return current[1]


def _with_users(epoch: Epoch, problem: Problem) -> Problem:
    in_order = sorted(epoch.valuations, key=epoch.seats.roster.order.__getitem__)
    problem.users = {user: epoch.valuations[user] for user in in_order}
    return problem
