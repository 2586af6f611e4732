"""The charts behind a certificate, which the status page and `compare` share."""

from collections.abc import Sequence

from adapters import wording
from adapters.report.charts import Series, bars, chart, share
from adapters.report.markup import Html, card
from allocator.messages.certificates import Bounds

_COLOURS = {"dual": "blue", "stepwise": "green", "discriminant": "amber", "curvature": "grey"}


def bounds(title: str, moments: Sequence[tuple[float, Bounds]], ends: Sequence[str]) -> Html | None:
    """How each bound has moved, without those that no longer apply."""
    series = []
    for name, colour in _COLOURS.items() if moments else ():
        points = [(x, getattr(each, name)) for x, each in moments]
        if (last := points[-1][1]) is not None:
            words = f"{name} {wording.percent(last)}"
            series.append(Series(words, colour, points, "dashed" if colour == "amber" else "line"))
    return card(title, chart(title, series, ends, share, least_top=1.0)) if series else None


def discriminants(scope: str, edges: Sequence[float], counts: Sequence[int]) -> Html | None:
    """How far the winners were ahead of their runners-up, if any decision has said so."""
    if not any(counts):
        return None
    labels = ["tie", *(f"≤{edge:g}" for edge in edges[1:]), f">{edges[-1]:g}"]
    title = f"Winner's gain over the runner-up's, {scope}"
    return card(title, chart(title, [bars("", "blue", counts)], labels, least_top=2))
