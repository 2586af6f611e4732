"""The words and the page of `report`."""

from collections import Counter
from datetime import datetime

from adapters import plan_wording, wording
from adapters.journal.epoch_report import EpochReport, ReadEpoch
from adapters.report import cards, line_cards
from adapters.report.markup import Column, Html, card, paragraphs, sections, table
from adapters.wait_summary import in_words
from allocator.engine.views import saturation_of
from allocator.messages.views import UserView

USER_HEADINGS = "user", "valuation", "wins", "welfare", "spent", "open"


def facts_of(read: ReadEpoch) -> list[str]:
    """Sentences on when an epoch ran, what it placed, who waited, and how any shadows did."""
    report = read.report
    facts = [_dates(read)]
    if report.arrivals:
        facts.append(wording.fill(report.placed, report.arrivals))
    if report.forecast:
        facts.append(plan_wording.forecast(report.forecast, report.has_ended))
    if report.plans:
        facts.append(plan_wording.standings(Counter(each.standing for each in report.plans)))
    return facts + (in_words(report.waits) if report.waits else []) + _notes(report)


def _dates(read: ReadEpoch) -> str:
    def date(timestamp: str | None) -> str:
        if timestamp is None:
            return "a time that was not recorded"
        return wording.date(datetime.fromisoformat(timestamp).timestamp(), read.overview.timezone)

    report = read.report
    if report.has_ended:
        return f"It ran from {date(report.started_at)} to {date(report.ended_at)}."
    return f"It runs from {date(report.started_at)} on."


def _notes(report: EpochReport) -> list[str]:
    notes = []
    if lacking := {view.user: view.shortfall for view in report.users if view.shortfall}:
        notes.append(wording.shortfalls(lacking))
    if report.has_ended and not report.final:
        notes.append("It is not yet final: the daemon has still to solve it and run any shadows.")
    own = report.certificate.welfare
    return notes + [
        f"On the same arrivals, {wording.shadow(*x, own)}." for x in report.shadows.items()
    ]


def user_cells(view: UserView) -> list[str]:
    """One user's row of the report as plain text, in the order of `USER_HEADINGS`."""
    spent, open_slots = wording.spend(view), wording.out_of(view.open, view.spec.concurrency)
    kind = wording.kind(view.spec) + (", retired" if view.retired else "")
    welfare = wording.amount(view.welfare)
    return [view.user, kind, wording.wins(view), welfare, spent, open_slots]


def cards_of(read: ReadEpoch) -> Html:
    """One epoch's part of the HTML report."""
    report, overview, pool, epoch = read.report, read.overview, read.engine, read.epoch
    certificate, own = report.certificate, cards.limit_figures(overview)
    if waits := report.waits:
        own += [
            (wording.duration(waits.mean_wait_seconds), "mean wait"),
            (wording.duration(waits.longest_wait_seconds), "longest wait"),
            (f"{waits.expired:,}", "expired"),
            (f"{waits.waiting:,}", "still waiting"),
        ]
    title, notes = f"Pool {report.pool}, epoch {report.epoch}", [_dates(read), *_notes(report)]
    users = []
    for view in report.users:
        user = pool.roster.users[view.user]
        absence = wording.absence(user) if view.retired or not report.has_ended else ""
        users.append(cards.UserRow(view, absence, saturation_of(user, epoch)))
    edges = epoch.traffic.edges if epoch.traffic else ()
    return sections(
        {
            "job": cards.job(title, certificate, report.placed, own, *notes),
            "proof": cards.proof(certificate, epoch.is_saving and not report.has_ended),
            "load": cards.load(overview, has_line=waits is not None),
            "waits": card("Waits", paragraphs(*in_words(waits))) if waits else None,
            "waiting": line_cards.waiting(pool, read.now),
            "busy": line_cards.busy(pool, read.now, "in this epoch"),
            "use": cards.use_against_plan(overview),
            "plans": cards.behind_plan(overview),
            "forecast": cards.forecast(report.forecast, overview, edges),
            "welfare": cards.welfare(overview),
            "quotas": cards.quotas(report.quotas),
            "users": card(f"Users ({len(users):,})", cards.users(users)) if users else None,
            "won": _won(report),
        }
    )


def _won(report: EpochReport) -> Html | None:
    columns = Column("id"), Column("seq", "number"), Column("gain", "number")
    rows = [[each.id, str(each.seq), wording.amount(each.gain)] for each in report.won or ()]
    return card("Won", table(columns, rows)) if rows else None
