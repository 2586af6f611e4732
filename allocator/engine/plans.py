"""Reading a learning pool's forecast, and who is ahead of or behind their plan."""

import heapq
import math
from typing import Final, Literal, final

from mypy_extensions import mypyc_attr

from allocator.engine.epoch import Epoch
from allocator.engine.quota_views import accounts_of
from allocator.learning.learner import BUDGET
from allocator.learning.traffic import Traffic
from allocator.messages.quotas import CAPACITY, ChargeKind
from allocator.messages.views import ForecastView, PlanView
from allocator.roster import User
from allocator.valuations.specs import Budget

# A limit is on plan while its use is within this part of its amount of what was planned.
_TOLERANCE: Final = 0.05


@final
@mypyc_attr(acyclic=True)
class Plan:
    """One limit in one epoch. `due` is the part of it that was to be used by now."""

    def __init__(
        self, quota: str, holder: str, charge: ChargeKind, amount: float, used: float
    ) -> None:
        self.quota: Final = quota
        self.holder: Final = holder
        self.charge: Final[ChargeKind] = charge
        self.amount: Final = amount
        self.used: Final = used
        self.due = 1.0

    def lead(self) -> float:
        """How far its use is ahead of the plan, as a part of its amount."""
        return min(1.0, self.used / self.amount) - self.due

    def standing(self) -> Literal["behind", "on_plan", "ahead"]:
        lead = self.lead()
        return "ahead" if lead > _TOLERANCE else "behind" if lead < -_TOLERANCE else "on_plan"

    def view(self) -> PlanView:
        quota = None if self.quota in (BUDGET, CAPACITY) else self.quota
        projected = max(self.used, min(self.amount, self.used / self.due)) if self.due else 0.0
        figures = self.amount, self.used, self.due * self.amount, projected
        return PlanView(quota, self.holder or None, self.charge, self.standing(), *figures)


@final
class Standings:
    """How many limits stand each way, and those that are furthest from their plan."""

    def __init__(self, plans: list[Plan], most: int) -> None:
        groups = _by_standing(plans)
        self.counts: Final = {standing: len(group) for standing, group in groups.items()}
        self.behind: Final = [x.view() for x in heapq.nlargest(most, groups["behind"], _urgency)]
        self.ahead: Final = [x.view() for x in heapq.nlargest(most, groups["ahead"], _urgency)]


def forecast_of(epoch: Epoch) -> ForecastView | None:
    """The forecast of the period in which the epoch runs or ended, if the pool learns."""
    traffic = epoch.traffic
    if traffic is None:
        return None
    place, left, is_learnt = traffic.slice, traffic.slice_left, bool(traffic.precedents)
    first = list(traffic.first_forecast.counts) if is_learnt else []
    to_come = [
        traffic.scale * count * (0.0 if each < place else left if each == place else 1.0)
        for each, count in enumerate(list(traffic.forecast.counts))
    ]
    return ForecastView(
        len(traffic.precedents),
        traffic.arrivals,
        round(traffic.first_forecast.total) if is_learnt else None,
        round(_foretold_by_now(traffic)) if is_learnt else None,
        traffic.arrivals + round(traffic.remaining if traffic.arrivals or is_learnt else 0.0),
        traffic.whole_counts(),
        [round(count, 1) for count in first],
        [round(count, 1) for count in to_come] if traffic.arrivals or is_learnt else [],
    )


def plans_of(epoch: Epoch, has_ended: bool) -> list[Plan]:
    """Each budget, capacity and quota of a learning pool that has an amount to last the epoch."""
    if epoch.traffic is None:
        return []
    plans = [each for each in _limits(epoch, epoch.traffic.now) if each.amount]
    learner, elapsed = epoch.progress.learner, epoch.progress.elapsed()
    skipped = max(0, epoch.traffic.arrivals - epoch.arrivals)
    # Plans advance with the arrivals. If hardly any have come, they go by the clock.
    foretold = _foretold_by_now(epoch.traffic) if epoch.traffic.precedents and not skipped else 0.0
    least = (
        foretold / epoch.traffic.first_forecast.total if epoch.arrivals < 0.1 * foretold else 0.0
    )
    for plan in [] if has_ended else plans:
        due = elapsed
        if learner is not None and learner.has_curve(plan.quota, plan.holder):
            due = learner.find(plan.quota, plan.holder).part_due(skipped)
        plan.due = max(least, min(due, elapsed) if epoch.progress.is_held_even else due)
    return plans


def by_urgency(plans: list[Plan]) -> list[Plan]:
    """Those that are behind, then those that are ahead, and then the rest."""
    groups = _by_standing(sorted(plans, key=_urgency, reverse=True))
    return groups["behind"] + groups["ahead"] + groups["on_plan"]


def _foretold_by_now(traffic: Traffic) -> float:
    counts, place = traffic.first_forecast.counts, traffic.slice
    return math.fsum(counts[: place + 1]) - counts[place] * traffic.slice_left


def _limits(epoch: Epoch, now: int) -> list[Plan]:
    """Those of a user who is retired or outside their dates are left out."""
    users, plans = epoch.roster.users, list[Plan]()
    for user in users.values():
        if _is_present(user, epoch, now):
            _add_own_limits(user, epoch, plans)
    for account in accounts_of(epoch, None):
        holder = users.get(account.holder or "")
        if not account.is_released and (holder is None or _is_present(holder, epoch, now)):
            name, charge, used = account.terms.name, account.terms.charge, account.used.value()
            plans.append(Plan(name, account.holder or "", charge, account.limit, used))
    return plans


def _is_present(user: User, epoch: Epoch, now: int) -> bool:
    """At the epoch's own time, which for an ended one is before the pool's."""
    if now == epoch.roster.now:
        return user.is_present()
    start, end = epoch.roster.dates_of(user.valuation)
    return not user.is_retired and start <= now < end


def _add_own_limits(user: User, epoch: Epoch, plans: list[Plan]) -> None:
    name, bidder = user.name, epoch.bidders.by_name.get(user.name)
    if bidder is None:
        valuation = epoch.former.get(name, user.valuation)
        if isinstance(valuation, Budget):
            plans.append(Plan(BUDGET, name, "spend", valuation.budget, 0.0))
        if valuation.capacity is not None:
            plans.append(Plan(CAPACITY, name, "win", valuation.capacity, 0.0))
        return
    if bidder.budget is not None:
        plans.append(Plan(BUDGET, name, "spend", bidder.budget.budget, bidder.budget.held.value()))
    if bidder.capacity is not None:
        plans.append(Plan(CAPACITY, name, "win", bidder.capacity.limit, bidder.wins))


def _by_standing(plans: list[Plan]) -> dict[str, list[Plan]]:
    groups: dict[str, list[Plan]] = {"behind": [], "on_plan": [], "ahead": []}
    for plan in plans:
        groups[plan.standing()].append(plan)
    return groups


def _urgency(plan: Plan) -> tuple[float, float]:
    """Money comes first, since a capacity or a quota of costs may be meant to have room."""
    return abs(plan.lead()) + (2.0 if plan.charge == "spend" else 0.0), plan.amount
