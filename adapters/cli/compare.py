"""`allocator compare`."""

import contextlib
import logging
from pathlib import Path
from typing import Any, TextIO

from adapters import wording
from adapters.cli import summary
from adapters.cli.log_source import LogSource
from adapters.cli.progress import progress
from adapters.cli.solve import warning_of_ignored, with_greedy_m
from adapters.config.load import load_config
from adapters.files.output import open_output, print_json, refuse_overwriting, summary_stream
from adapters.replay.driver import Replay
from adapters.replay.problems import Problems
from adapters.report.comparison import render
from allocator.engine.epoch import Epoch
from allocator.offline.comparison import Comparison, compare_with
from allocator.offline.problem import Problem

log = logging.getLogger(__name__)

# An epoch is cut short if its forecast has more than this part of its arrivals still to come.
_STILL_TO_COME = 0.05


def compare(
    config_file: Path,
    source: LogSource,
    html: Path | None,
    overrides: dict[str, Any],
    as_json: bool,
) -> int:
    """Run every policy on a log, and print or draw the results. Returns the exit status."""
    config = load_config(config_file)
    refuse_overwriting([html], [source.path, *config.inputs()])
    with source.open(config, "Reading") as router:
        problems = Problems(router)
        epochs = Replay(config, router, problems, overrides, only_epoch=source.epoch).run()
    with open_output(html) if html else contextlib.nullcontext() as report:
        comparisons, warnings = [], {}
        for epoch in epochs.values():
            problem = problems.last(epoch)
            warnings[problem.pool] = _warnings(problem, epoch)
            for warning in warnings[problem.pool]:
                log.warning("%s", warning)
            problem.minimums = {}  # No method here pursues them.
            hindsight = with_greedy_m(problem)
            with progress("Comparing", lambda: (0, None)):
                comparisons.append(compare_with(problem, hindsight, with_history=bool(html)))
        if report:
            report.write(render(source.path.name, comparisons, warnings).encode(errors="replace"))
    out = summary_stream(html)
    if as_json:
        pools = {
            c.pool: {"upper_bound": c.upper_bound, "policies": c.certificates} for c in comparisons
        }
        print_json(out, {"pools": pools})
    else:
        for comparison in comparisons:
            _print(out, comparison)
    return 1 if router.rejected else 0


def _warnings(problem: Problem, epoch: Epoch) -> list[str]:
    """How the comparison differs from what the pool would do, for the terminal and the page."""
    warnings = [warning_of_ignored(problem)] if problem.ignored else []
    pool, traffic = f"pool {problem.pool!r}", epoch.traffic
    if problem.minimums:
        warnings.append(f"{pool}: none of these methods honours `minimum`, as `solve` does")
    if problem.learning is None or traffic is None:
        can_learn = epoch.roster.schedule() is not None and not epoch.roster.options.learn
        advice = "; on a log with times, --learn has it forecast that" if can_learn else ""
        if problem.options.expected_arrivals is None:
            warnings.append(
                f"{pool} sets no expected_arrivals, so paced is told the epoch's own count, "
                f"{len(problem.offers)}{advice}"
            )
    elif not traffic.precedents:
        warnings.append(
            f"{pool} has no epoch before epoch {epoch.number} to learn from, so paced takes the "
            "arrivals to be even in time"
        )
    elif traffic.remaining > _STILL_TO_COME * epoch.arrivals:
        warnings.append(
            f"{pool}: epoch {epoch.number} stops while paced is saving for "
            f"{traffic.remaining:,.0f} more arrivals; choose a whole one with --epoch"
        )
    return warnings


def _print(out: TextIO, comparison: Comparison) -> None:
    screen, grid = (
        summary.console(out),
        summary.table("policy", "knows", "welfare", "certified ratio", text_columns=2),
    )
    for policy, certificate in comparison.certificates.items():
        knows = comparison.knows[policy]
        grid.add_row(
            policy, knows, wording.amount(certificate.welfare), wording.ratio(certificate.ratio)
        )
    screen.print(wording.title(comparison.certificates["greedy"]), style="bold")
    screen.print(grid)
    screen.print(
        f"No allocation is worth more than {wording.amount(comparison.upper_bound, up=True)}.\n"
    )
