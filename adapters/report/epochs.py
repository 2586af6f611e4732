"""The words and the page of `report`."""

from collections import Counter
from datetime import datetime
from html import escape

from adapters import plan_wording, quota_wording, wording
from adapters.journal.epoch_report import EpochReport
from adapters.report.document import document, html_cells, html_table
from adapters.wait_summary import in_words
from allocator.messages.views import UserView

USER_HEADINGS = "user", "valuation", "wins", "welfare", "spent", "open"


def facts_of(report: EpochReport) -> list[str]:
    """Sentences on when an epoch ran, what it placed, who waited, and how any shadows did."""
    start = _date(report.started_at)
    end = f"to {_date(report.ended_at)}" if report.has_ended else "on"
    facts = [f"It {'ran' if report.has_ended else 'runs'} from {start} {end}."]
    if report.arrivals:
        facts.append(wording.fill(report.placed, report.arrivals))
    if lacking := {view.user: view.shortfall for view in report.users if view.shortfall}:
        facts.append(wording.shortfalls(lacking))
    if report.forecast:
        facts.append(plan_wording.forecast(report.forecast, report.has_ended))
    if report.plans:
        facts.append(plan_wording.standings(Counter(each.standing for each in report.plans)))
    if report.waits:
        facts += in_words(report.waits)
    if report.has_ended and not report.final:
        facts.append("It is not yet final: the daemon has still to solve it and run any shadows.")
    own = report.certificate.welfare
    return facts + [
        f"On the same arrivals, {wording.shadow(*x, own)}." for x in report.shadows.items()
    ]


def _date(timestamp: str | None) -> str:
    if timestamp is None:
        return "a time that was not recorded"
    return f"{datetime.fromisoformat(timestamp):%d %b %Y, %H:%M:%S} UTC"


def user_cells(view: UserView) -> list[str]:
    """One user's row of the report as plain text, in the order of `USER_HEADINGS`."""
    kind = wording.kind(view.spec)
    if view.retired:
        kind += ", retired"
    spent, open_slots = wording.spend(view), wording.out_of(view.open, view.spec.concurrency)
    return [view.user, kind, wording.wins(view), wording.amount(view.welfare), spent, open_slots]


def render_epochs(reports: list[EpochReport]) -> str:
    """The HTML page that reports on these epochs."""
    return document("Allocation report", map(_section, reports))


def _section(report: EpochReport) -> str:
    certificate = report.certificate
    facts = [f"The welfare is {wording.amount(certificate.welfare)}.", *facts_of(report)]
    won = [html_cells([x.id, str(x.seq), wording.amount(x.gain)]) for x in report.won or ()]
    quotas = [html_cells(quota_wording.cells(view)) for view in report.quotas]
    plans = [html_cells(plan_wording.cells(x)) for x in report.plans if x.standing != "on_plan"]
    return f"""<h2>{escape(wording.title(certificate))}</h2>
<p>{escape(" ".join(facts))}<p>{escape(wording.meaning(certificate))}
{html_table(plan_wording.HEADINGS, plans) if plans else ""}
{html_table(quota_wording.HEADINGS, quotas) if quotas else ""}
{html_table(USER_HEADINGS, (html_cells(user_cells(view)) for view in report.users), explained=True)}
{html_table(["won", "seq", "gain"], won) if won else ""}"""
