"""The cards about a pool's job, which the status page and `report` share.

A function gives None where its card does not apply.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from adapters import plan_wording, quota_wording, wording
from adapters.overview import Overview, Point
from adapters.report.charts import COLOURS, Series, bars, chart, share
from adapters.report.markup import Column, Html, card, figures, meter, paragraphs, table, tag
from allocator.engine.plans import Standings, least_used
from allocator.figures import counted
from allocator.messages.certificates import Certificate
from allocator.messages.views import ForecastView, PlanView, QuotaView, UserView

_MOST_BEHIND, _MOST_AHEAD = 8, 4
_PLAN_COLUMNS = (
    Column("limit"),
    Column("used", "number"),
    Column("share", "number"),
    Column("plan", "number minor"),
    Column("projected", "number minor"),
    Column("standing"),
)


class UserRow(NamedTuple):
    """A user's view, with what only the running pool can tell."""

    view: UserView
    # Why they take no part, if they do not.
    absence: str
    saturation: float | None


def job(
    title: str, certificate: Certificate, placed: int, own: list[tuple[str, str]], *notes: str
) -> Html:
    """The first card: the figures that are the job's `own`, and then those that every pool has."""
    common = [(f"{certificate.arrivals:,}", "arrival" if certificate.arrivals == 1 else "arrivals")]
    if certificate.arrivals:
        common.append((wording.percent(placed / certificate.arrivals), "placed"))
        # Where all is spent from budgets, the welfare would only repeat that figure.
        worth = wording.rough(certificate.welfare)
        if not any(x == worth and label.endswith("(budgets)") for x, label in own):
            common.append((worth, "welfare"))
    return card(title, figures(*own, *common), paragraphs(*notes))


def limit_figures(overview: Overview) -> list[tuple[str, str]]:
    """For the first card: the use of the leading limits, and how many are behind their plan."""
    found = []
    for total in overview.now.totals[:1]:
        used, _, amount = wording.used_of(total.used, total.amount).partition(" ")
        found.append((used, f"{amount} ({total.name})"))
    if overview.plans and overview.now.has_plan:
        behind = sum(plan.standing() == "behind" for plan in overview.plans)
        found.append((f"{behind:,}", f"of {len(overview.plans):,} behind plan"))
    return found


def proof(certificate: Certificate, is_saving: bool) -> Html:
    """The certificate, as one figure and one sentence."""
    ratio = wording.percent(certificate.ratio) if certificate.arrivals else "-"
    sentence = wording.promise(certificate, is_saving)
    return card("Certificate", figures((ratio, "")), paragraphs(sentence))


def use_against_plan(overview: Overview) -> Html | None:
    """How much of each kind of limit is used through the epoch, beside its plan."""
    now, span, series = overview.now, overview.span, list[Series]()
    place, ends = _axis(overview, span.is_by_clock, span.end)
    for total, colour in zip(now.totals, COLOURS, strict=False):
        own = [(x, each) for x in overview.points for each in x.totals if each.name == total.name]
        used = [(place(x), min(1.0, each.used / each.amount)) for x, each in own]
        words = f"{total.name}: {wording.used_of(total.used, total.amount)}"
        series.append(Series(words, colour, used))
        if now.has_plan:
            planned = [(place(x), each.planned / each.amount) for x, each in own if x.has_plan]
            rest = [(1.0, 1.0)] if place(now) < 1.0 else []
            series.append(Series("", colour, [(0.0, 0.0), *planned, *rest], "dashed"))
    if not series:
        return None
    title = "Use against plan" if now.has_plan else "Use through the epoch"
    key = [Series("plan", "grey", [], "dashed")] if now.has_plan else []
    return card(title, chart(title, series + key, ends, share, least_top=1.0))


def behind_plan(overview: Overview) -> Html | None:
    """The limits that are furthest behind their plan, and then those furthest ahead."""
    if not overview.plans:
        return None
    least = least_used(overview.plans, _MOST_BEHIND)
    if not overview.now.has_plan:
        advice = "With no end to the epoch and no expected count, there is no plan."
        rows = [_plan_row(view)[:3] for view in least]
        return card("Least used", table(_PLAN_COLUMNS[:3], rows), paragraphs(advice))
    standings = Standings(overview.plans, _MOST_BEHIND)
    views = standings.behind + standings.ahead[:_MOST_AHEAD]
    room = max(0, _MOST_BEHIND - len(views))
    views += [each for each in least if each.standing == "on_plan"][:room]
    title = "Furthest behind plan" if standings.behind else "Nobody is behind plan"
    counts = paragraphs(plan_wording.standings(standings.counts))
    return card(title, counts, table(_PLAN_COLUMNS, map(_plan_row, views)))


def _plan_row(view: PlanView) -> list[str]:
    _, standing, used, planned, projected = plan_wording.cells(view)
    # The user comes first, as a narrow cell shows only the start. Most limits are budgets.
    limit = view.quota or ("capacity" if view.charge == "win" else None)
    name = ", ".join(filter(None, (view.user, limit)))
    marked = tag("span", standing, class_=view.standing)
    return [name, used, meter(view.used / view.amount), planned, projected, marked]


def forecast(view: ForecastView | None, overview: Overview, edges: Sequence[int]) -> Html | None:
    """For each slice of the period, its arrivals with those still to come on top of them."""
    if view is None:
        return None
    came, title = view.slice_arrivals, "Arrivals and their forecast"
    series = [bars("came", "blue", came)]
    if view.slice_to_come and not overview.has_ended:
        expected = [x + y for x, y in zip(came, view.slice_to_come, strict=True)]
        series.insert(0, bars("still to come", "pale", expected))
    if view.slice_foretold:
        foretold = bars("forecast at the start", "amber", view.slice_foretold)
        series.append(foretold._replace(form="line"))
    ends = _times(edges[0] / 1000, edges[-1] / 1000, overview.timezone)
    words = paragraphs(plan_wording.forecast(view, overview.has_ended))
    return card(title, chart(title, series, ends, least_top=2), words)


def load(overview: Overview, has_line: bool) -> Html | None:
    """The line's length and the open slots through the epoch, in a pool that has either."""
    points = overview.points
    if not (has_line or any(x.open_slots for x in points)):
        return None
    place, ends = _axis(overview, is_by_clock=True)
    series = [Series("open slots", "blue", [(place(x), x.open_slots) for x in points])]
    if has_line:
        series.append(Series("waiting", "red", [(place(x), x.waiting) for x in points]))
    title = "Waiting and open work" if has_line else "Open work"
    return card(title, chart(title, series, ends, least_top=2))


def welfare(overview: Overview) -> Html | None:
    """The welfare through the epoch."""
    if not overview.now.arrivals:
        return None
    place, ends = _axis(overview, overview.span.is_by_clock)
    series = Series("", "blue", [(place(x), x.welfare) for x in overview.points])
    return card("Welfare through the epoch", chart("Welfare through the epoch", [series], ends))


def quotas(views: Sequence[QuotaView], has_more: bool = False) -> Html | None:
    if not views:
        return None
    columns = Column("quota"), Column("used", "prose"), Column("share", "number")
    rows = []
    for view in views:
        name, used, price = quota_wording.cells(view)
        rows.append([name, used, meter(quota_wording.share_used(view)), price])
    title = f"Quotas (the {len(views)} fullest)" if has_more else "Quotas"
    return card(title, table([*columns, Column("price", "prose")], rows, is_stacked=True))


def users(rows: Sequence[UserRow], heading: Callable[[str], str] = str) -> Html:
    """The table of users, without the columns that none of them has a figure in."""
    views = [row.view for row in rows]
    most = max((view.welfare for view in views), default=0.0) or 1.0
    has_slots = any(x.open or x.spec.concurrency is not None for x in views)
    cells: dict[Column, list[str]] = {
        Column("user"): [x.user for x in views],
        Column("valuation", "minor"): [
            ", ".join(filter(None, (wording.kind(x.view.spec), x.absence))) for x in rows
        ],
        Column("wins", "number"): [wording.wins(x) for x in views],
        Column("spent", "number"): [wording.spend(x) for x in views],
        Column("open", "number"): [
            wording.out_of(x.open, x.spec.concurrency) if has_slots else "-" for x in views
        ],
        Column("welfare", "number"): [
            meter(x.welfare / most, wording.rough(x.welfare)) for x in views
        ],
        Column("saturation", "number minor"): [meter(row.saturation) for row in rows],
        Column("price", "number minor"): [wording.price(x.price, x.capacity_price) for x in views],
    }
    kept = {key: x for key, x in cells.items() if key.heading == "user" or set(x) - {"-"}}
    columns = [Column(heading(each.heading), each.kind) for each in kept]
    return table(columns, zip(*kept.values(), strict=True))


def _axis(
    overview: Overview, is_by_clock: bool, planned_end: float | None = None
) -> tuple[Callable[[Point], float], tuple[str, str]]:
    """Where each point is from 0 to 1, and the words for both ends. It is by time if it can be."""
    points, span = overview.points, overview.span
    times = [x.at for x in points if x.at is not None]
    if is_by_clock and len(times) == len(points):
        first = min(times) if planned_end is None else span.start
        last = max(times[-1], 0.0 if overview.has_ended else planned_end or 0.0)
        ends = _times(first, last, overview.timezone)
        return lambda x: ((x.at or 0.0) - first) / (last - first or 1.0), ends
    count = max(overview.now.arrivals, 0 if is_by_clock else int(planned_end or 0))
    return lambda x: x.arrivals / (count or 1), ("0", counted(count, "arrival"))


def _times(first: float, last: float, zone: str) -> tuple[str, str]:
    form = "%H:%M:%S %Z" if last - first < 3600 else "%d %b, %H:%M %Z"
    return wording.date(first, zone, form), wording.date(last, zone, form)
