"""Reading who is ahead of or behind their plan, and a learning pool's forecast."""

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
# Up to so many quotas of one charge have a total each.
_MOST_APART: Final = 2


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
        # False for a user who is retired or outside their dates. Nothing more is due of them.
        self.is_present = True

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
@mypyc_attr(acyclic=True)
class Total:
    """Limits of one kind, added up."""

    def __init__(self, name: str) -> None:
        self.name: Final = name
        self.amount = self.used = self.planned = 0.0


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


def has_few_limits(epoch: Epoch, most: int) -> bool:
    """Whether `plans_of` would look at no more than so many users and amounts."""
    users = size = len(epoch.roster.users)
    for terms in epoch.charging.terms.values():
        if size > most:
            break
        size += 1 if terms.is_shared else len(terms.named) if terms.rest is None else users
    return size <= most


def plans_of(epoch: Epoch, has_ended: bool, elapsed: float = 0.0) -> list[Plan]:
    """Each budget, capacity and quota that has an amount to last the epoch.

    A pool that learns has its own plans. In any other, the share `elapsed` of each is due.
    """
    plans = [each for each in _limits(epoch) if each.amount]
    present = [each for each in plans if each.is_present]
    if not has_ended and epoch.traffic is not None:
        _follow_curves(present, epoch, epoch.traffic)
    elif not has_ended:
        for plan in present:
            plan.due = elapsed
    for plan in plans:
        if not plan.is_present:
            plan.due = min(1.0, plan.used / plan.amount)
    return plans


def _follow_curves(plans: list[Plan], epoch: Epoch, traffic: Traffic) -> None:
    learner, elapsed = epoch.progress.learner, epoch.progress.elapsed()
    skipped = max(0, traffic.arrivals - epoch.arrivals)
    # Plans advance with the arrivals. If hardly any have come, they go by the clock.
    foretold = _foretold_by_now(traffic) if traffic.precedents and not skipped else 0.0
    least = foretold / traffic.first_forecast.total if epoch.arrivals < 0.1 * foretold else 0.0
    for plan in plans:
        due = elapsed
        if learner is not None and learner.has_curve(plan.quota, plan.holder):
            due = learner.find(plan.quota, plan.holder).part_due(skipped)
        plan.due = max(least, min(due, elapsed) if epoch.progress.is_held_even else due)


def totals_of(plans: list[Plan]) -> list[Total]:
    """The budgets, each of a few quotas and the capacities, with money first.

    Many quotas by spend or by win are added up. Costs have units of their own, so are not.
    """
    names: dict[ChargeKind, list[str]] = {"spend": [], "cost": [], "win": []}
    for plan in plans:
        known = names[plan.charge]
        is_named = plan.quota != BUDGET and plan.quota != CAPACITY
        if is_named and len(known) <= _MOST_APART and plan.quota not in known:
            known.append(plan.quota)
    by_charge: dict[ChargeKind, dict[str, Total]] = {charge: {} for charge in names}
    for plan in plans:
        name, known = plan.quota, names[plan.charge]
        if name in (BUDGET, CAPACITY):
            name = "budgets" if name == BUDGET else "capacities"
        elif plan.charge != "cost" and len(known) > _MOST_APART:
            name = f"quotas by {plan.charge}"
        elif name not in known:
            continue
        elif name in ("budgets", "capacities"):
            name = f"quota {name}"
        totals = by_charge[plan.charge]
        if (total := totals.get(name)) is None:
            total = totals[name] = Total(name)
        # One who is absent can use no more, so the rest of their amount is left out.
        total.amount += plan.amount if plan.is_present else plan.used
        total.used += plan.used
        total.planned += plan.due * plan.amount
    return [each for totals in by_charge.values() for each in totals.values() if each.amount]


def least_used(plans: list[Plan], most: int) -> list[PlanView]:
    """Those whose use is lowest beside their plan."""
    return [each.view() for each in heapq.nsmallest(most, plans, key=Plan.lead)]


def by_urgency(plans: list[Plan]) -> list[Plan]:
    """Those that are behind, then those that are ahead, and then the rest."""
    groups = _by_standing(sorted(plans, key=_urgency, reverse=True))
    return groups["behind"] + groups["ahead"] + groups["on_plan"]


def _foretold_by_now(traffic: Traffic) -> float:
    counts, place = traffic.first_forecast.counts, traffic.slice
    return math.fsum(counts[: place + 1]) - counts[place] * traffic.slice_left


def _limits(epoch: Epoch) -> list[Plan]:
    users, plans = epoch.roster.users, list[Plan]()
    now = min(epoch.roster.now, epoch.charging.ended_at)
    for user in users.values():
        _add_own_limits(user, epoch, plans)
    for account in accounts_of(epoch, None):
        if not account.is_released:
            name, charge, used = account.terms.name, account.terms.charge, account.used.value()
            plans.append(Plan(name, account.holder or "", charge, account.limit, used))
    for plan in plans:
        holder = users.get(plan.holder)
        plan.is_present = holder is None or _is_present(holder, epoch, now)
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
        if plan.is_present:
            groups[plan.standing()].append(plan)
    return groups


def _urgency(plan: Plan) -> tuple[float, float]:
    """Money comes first, since a capacity or a quota of costs may be meant to have room."""
    return abs(plan.lead()) + (2.0 if plan.charge == "spend" else 0.0), plan.amount
