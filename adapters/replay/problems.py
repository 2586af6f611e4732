"""A log as offline problems: for each epoch, the arrivals that a replay accepts, as resolved."""

from collections.abc import Callable

from adapters.replay.latest import Latest
from allocator.engine.epoch import Epoch
from allocator.messages.arrivals import Decision
from allocator.offline.problem import Problem
from allocator.valuations.base import Offers


class Problems:
    def __init__(self, on_earlier_epoch: Callable[[Problem], object] = lambda _: None) -> None:
        self._problem = Latest(_empty, lambda *ended: on_earlier_epoch(_with_users(*ended))).of

    def opened(self, epoch: Epoch) -> None:
        """The epoch before may yet be the last, so its problem stays."""

    def decided(self, epoch: Epoch, offers: Offers, decision: Decision) -> None:
        problem = self._problem(epoch)
        problem.offers.append(offers)
        problem.ids.append(decision.id)
        problem.metas.append(decision.meta)

    def last(self, epoch: Epoch) -> Problem:
        return _with_users(epoch, self._problem(epoch))


def _empty(epoch: Epoch) -> Problem:
    declines = epoch.seats.roster.options.decline_worthless
    return Problem({}, [], [], [], epoch.pool, epoch.number, epoch.first_seq, declines)


def _with_users(epoch: Epoch, problem: Problem) -> Problem:
    in_order = sorted(epoch.valuations, key=epoch.seats.roster.order.__getitem__)
    problem.users = {user: epoch.valuations[user] for user in in_order}
    return problem
