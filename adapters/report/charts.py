"""The report's charts, as SVG. Users' names stay out of them, and go in a table as text."""

import io

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from adapters import wording
from allocator.messages.certificates import Bounds
from allocator.offline.comparison import Comparison

# Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = {
    "curvature": "#999999",
    "discriminant": "#E69F00",
    "stepwise": "#009E73",
    "dual": "#0072B2",
}
_BAR = "#0072B2"
_DISCRIMINANT_EDGES = (1.0, 1.01, 1.05, 1.1, 1.25, 1.5, 2.0, 5.0)


def bounds_over_the_stream(comparison: Comparison) -> str:
    """Draw how each bound on greedy's share of the optimum moved as the arrivals came."""
    axes, history = _axes(), comparison.history
    for name in reversed(Bounds.__struct_fields__):
        values = [getattr(each.bounds, name) or 0.0 for each in history]
        style = "--" if name == "discriminant" else "-"
        axes.plot(
            [each.arrivals for each in history],
            values,
            style,
            marker=".",
            color=_COLOURS[name],
            label=name,
            zorder=3 if style == "--" else 2,
        )
    axes.set(xlabel="arrivals", ylabel="proven share of the optimum", ylim=(0.4, 1.02))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    axes.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1.0))
    return _svg(axes)


def welfare_by_policy(comparison: Comparison) -> str:
    """Draw a bar for each policy's welfare, against the bound on the optimum."""
    axes, certificates = _axes(), comparison.certificates
    bars = axes.barh(
        list(certificates), [each.welfare for each in certificates.values()], 0.6, color=_BAR
    )
    labels = [wording.amount(each.welfare) for each in certificates.values()]
    axes.bar_label(bars, labels, label_type="center", color="white")
    if comparison.upper_bound:
        axes.axvline(
            comparison.upper_bound, color="#D55E00", linestyle="--", label="bound on the optimum"
        )
        axes.legend(frameon=False, loc="lower right", bbox_to_anchor=(1.0, 1.0))
    axes.set(xlabel="welfare")
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.invert_yaxis()
    return _svg(axes)


def spread_of_discriminants(comparison: Comparison) -> str:
    """Draw a histogram of how far greedy's winners were ahead of their runners-up."""
    labels = ["tie", *(f"≤{edge:g}" for edge in _DISCRIMINANT_EDGES[1:]), ">5", "no rival"]
    counts = [0] * len(labels)
    for decision in comparison.allocations["greedy"].decisions:
        if decision.discriminant:
            counts[sum(decision.discriminant > edge for edge in _DISCRIMINANT_EDGES)] += 1
        elif decision.gain:
            counts[-1] += 1
    axes = _axes()
    axes.bar(labels, counts, color=_BAR)
    axes.set(xlabel="winner's gain over the runner-up's", ylabel="decisions")
    axes.tick_params("x", labelsize=8)
    return _svg(axes)


def _axes() -> Axes:
    axes = Figure((5.6, 3.2), layout="constrained").subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _svg(axes: Axes) -> str:
    text, figure = io.StringIO(), axes.get_figure(root=True)
    assert figure is not None
    # With a fixed salt and no date, one log always gives the same report.
    with matplotlib.rc_context({"svg.hashsalt": axes.get_xlabel()}):
        figure.savefig(
            text,
            format="svg",
            transparent=True,
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
    # Axes and text take the page's colour, in dark mode too.
    svg = text.getvalue().replace("#000000", "currentColor")
    return svg[svg.index("<svg") :]
