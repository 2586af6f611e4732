"""The status page's cards about what a running daemon has lately done."""

from collections.abc import Callable, Sequence

from adapters import wording
from adapters.daemon.index import EpochSummary
from adapters.daemon.statistics import Moment, Statistics
from adapters.report import proof_cards
from adapters.report.charts import Series, chart
from adapters.report.markup import Column, Html, card, table, tag
from allocator.errors import listed
from allocator.messages.arrivals import Decision, winners_of

_MOST_MOMENTS = 150
_REASONS = {
    None: "no offer had any worth",
    "full": "all were full",
    "ahead": "held back by spread",
    "saved": "saved for better offers",
    "expired": "expired",
    "cancelled": "cancelled",
}
_DECISIONS = Column("id"), Column("went to", "prose"), Column("gain", "number")
_REJECTIONS = Column("reason"), Column("message", "prose"), Column("payload")
_EPOCHS = (
    Column("epoch", "number"),
    Column("from"),
    Column("to", "minor"),
    *(Column(heading, "number") for heading in ("arrivals", "placed", "welfare", "certified")),
    Column("shadows", "prose"),
)


def link(id: str) -> Html:
    """An arrival's id, which opens its explanation."""
    return tag("button", id, data_explain=id, title="Why?")


def decisions(latest: Sequence[Decision]) -> Html | None:
    """The last decisions, newest first, each with why any place stayed empty."""
    has_waits = any(each.waited for each in latest)
    rows = []
    for each in reversed(latest):
        names, reason = listed([x.user for x in winners_of(each)], 3), _REASONS[each.reason]
        if not names or each.reason:
            names = f"{names}, and no more: {reason}" if names else f"nobody: {reason}"
        gain = wording.rough(sum(x.gain for x in winners_of(each)))
        rows.append([link(each.id), names, gain, wording.duration(each.waited or 0.0)])
    columns = [*_DECISIONS, Column("waited", "number")] if has_waits else _DECISIONS
    return card("Latest decisions", table(columns, rows)) if rows else None


def rejections(statistics: Statistics) -> Html | None:
    rows = [[x.reason, x.message, x.payload] for x in reversed(statistics.latest_rejections)]
    title = f"Latest rejections ({statistics.outcomes['rejected']:,} in all)"
    return card(title, table(_REJECTIONS, rows, is_stacked=True)) if rows else None


def past_epochs(epochs: Sequence[EpochSummary], zone: str) -> Html | None:
    """Ended epochs, newest first."""
    rows = []
    for each in reversed(epochs):
        certificate = each.certificate
        dates = (
            "-" if x is None else wording.date(x, zone) for x in (each.started_at, each.ended_at)
        )
        placed = ratio = "-"
        if certificate.arrivals:
            placed = wording.percent(each.placed / certificate.arrivals)
            ratio = wording.percent(certificate.ratio)
        figures = wording.rough(certificate.welfare), ratio
        shadows = "; ".join(wording.shadow(*x, certificate.welfare) for x in each.shadows.items())
        last = shadows if each.is_final else "not yet final"
        rows.append(
            [str(certificate.epoch), *dates, f"{certificate.arrivals:,}", placed, *figures, last]
        )
    columns = _EPOCHS if any(row[-1] for row in rows) else _EPOCHS[:-1]
    return card("Past epochs", table(columns, rows, is_stacked=True)) if rows else None


def charts(statistics: Statistics, zone: str) -> dict[str, Html | None]:
    """The last ten minutes of the bounds and of the daemon's speed, once there is any traffic."""
    history, counts = list(statistics.history), statistics.discriminants
    if len(history) < 2 or not any(x.welfare or x.per_second for x in history):
        return {}
    first, last = history[0].at, history[-1].at
    size = -(-len(history) // _MOST_MOMENTS)
    # Each run of moments is drawn as one point. The last run ends with the latest.
    runs = [history[max(0, end - size) : end] for end in range(len(history), 0, -size)][::-1]
    places = [(run[-1].at - first) / (last - first or 1.0) for run in runs]
    ends = [wording.date(at, zone, "%H:%M:%S") for at in (first, last)]

    def peaks(title: str, read: Callable[[Moment], float | None]) -> Html | None:
        values = [max((y for x in run if (y := read(x)) is not None), default=None) for run in runs]
        series = Series("", "blue", list(zip(places, values, strict=True)))
        return card(title, chart(title, [series], ends)) if any(values) else None

    moments = [(place, run[-1].bounds) for place, run in zip(places, runs, strict=True)]
    return {
        "bounds": proof_cards.bounds("The bounds behind the certificate", moments, ends),
        "discriminants": proof_cards.discriminants("since the start", counts.edges, counts.counts),
        "throughput": peaks("Decisions a second", lambda x: x.per_second),
        "latency": peaks(
            "Milliseconds to a committed decision",
            lambda x: x.mean_latency_seconds and 1000 * x.mean_latency_seconds,
        ),
    }
