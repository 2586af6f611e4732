"""Charts as SVG. They stretch to any width with no script, and their text keeps its size."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

from adapters.report.markup import Html, join, tag

# The plot's own coordinates run from 0 to this.
_SIDE = 1000
_ROUND_TOPS = 1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10
_THOUSANDS = (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")
COLOURS = "blue", "green", "amber", "purple"


class Series(NamedTuple):
    """Points whose x runs from 0 to 1. A line breaks at a y of None, and bars fill the width."""

    # For the legend, which leaves out a series with none.
    name: str
    colour: str
    points: Sequence[tuple[float, float | None]]
    form: Literal["line", "dashed", "bars"] = "line"


def short(value: float) -> str:
    """A number for an axis."""
    if not 1e-3 <= value < 1e15:
        return f"{value:.3g}"
    size, prefix = next((each for each in _THOUSANDS if value >= each[0]), (1, ""))
    return f"{value / size:.3g}{prefix}"


def share(value: float) -> str:
    return f"{value:.0%}"


def bars(name: str, colour: str, heights: Sequence[float]) -> Series:
    """Bars of equal width, side by side."""
    points = [((place + 0.5) / len(heights), y) for place, y in enumerate(heights)]
    return Series(name, colour, points, "bars")


def chart(
    description: str,
    series: Sequence[Series],
    under: Sequence[str],
    label: Callable[[float], str] = short,
    least_top: float = 0.0,
) -> Html:
    """A chart from 0 up, with its legend. `under` names each bar, or the two ends of the axis."""
    heights = [y for each in series for _, y in each.points if y is not None]
    top = _round_up(max([least_top, *heights]))
    grid = (
        join(
            tag("line", x2="100%", y1=f"{100 - part}%", y2=f"{100 - part}%"),
            tag("text", label(top * part / 100), x=-6, y=f"{100 - part}%", dy=4, class_="end"),
        )
        for part in (0, 50, 100)
    )
    drawn = (_path(each, top) for each in series)
    plot = tag("svg", drawn, viewBox=f"0 0 {_SIDE} {_SIDE}", preserveAspectRatio="none")
    names_bars = any(x.form == "bars" and len(x.points) == len(under) for x in series)
    labels = _under_bars(under) if names_bars else _at_the_ends(*under)
    keys = (tag("span", tag("i", class_=f"{x.colour} {x.form}"), x.name) for x in series if x.name)
    return join(
        tag("svg", grid, plot, labels, class_="chart", role="img", aria_label=description),
        tag("p", keys, class_="legend"),
    )


def _round_up(value: float) -> float:
    if value < 1e-300:
        return 1.0
    unit = 10.0 ** math.floor(math.log10(value))
    return unit * next((step for step in _ROUND_TOPS if step * unit >= value * (1 - 1e-9)), 10)


def _path(series: Series, top: float) -> Html:
    steps, pen, width = [], "M", 0.85 * _SIDE / (len(series.points) or 1)
    for x, y in series.points:
        if y is None:
            pen = "M"
            continue
        across, down = _SIDE * min(1.0, max(0.0, x)), _SIDE * (1 - y / top)
        if series.form == "bars":
            steps.append(f"M{across - width / 2:.1f} {_SIDE}V{down:.0f}h{width:.1f}V{_SIDE}z")
        else:
            # A line of no length shows a lone point as a dot.
            steps.append(f"{pen}{across:.1f} {down:.0f}{'h0' if pen == 'M' else ''}")
            pen = "L"
    return tag("path", d="".join(steps), class_=f"{series.colour} {series.form}")


def _under_bars(labels: Sequence[str]) -> Iterator[Html]:
    for place, text in enumerate(labels):
        kind = "middle minor" if len(labels) > 6 and place % 2 else "middle"
        yield tag(
            "text", text, x=f"{(place + 0.5) / len(labels):.1%}", y="100%", dy=16, class_=kind
        )


def _at_the_ends(first: str, last: str) -> Iterator[Html]:
    yield tag("text", first, y="100%", dy=16)
    yield tag("text", last, x="100%", y="100%", dy=16, class_="end")
