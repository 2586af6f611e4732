"""`allocator solve`."""

import contextlib
import gc
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Literal, TypeAlias

import msgspec

from adapters import wording
from adapters.cli import summary
from adapters.cli.log_source import LogSource
from adapters.cli.outputs import writing
from adapters.cli.progress import progress
from adapters.config.load import load_config
from adapters.errors import require_extra
from adapters.files.output import print_json, refuse_overwriting, summary_stream
from adapters.logs import printable
from adapters.replay.driver import Replay
from adapters.replay.problems import Problems
from adapters.replay.routing import Router
from allocator.engine.certifying import certificate_of
from allocator.engine.solving import solve_epoch, tighten
from allocator.messages.certificates import Certificate
from allocator.messages.views import QuotaView
from allocator.offline.exact import exact, needs_highs
from allocator.offline.greedy_m import greedy_m
from allocator.offline.improvement import best_of
from allocator.offline.problem import (
    Allocation,
    Pick,
    Problem,
    carry_out,
    empty_places,
    grouped,
    run_online,
)
from allocator.policies import POLICIES

log = logging.getLogger(__name__)

Method: TypeAlias = Literal["greedy_m", "best", "exact"]
_LISTED_ARRIVALS = 10


@dataclass(frozen=True)
class _Result:
    """What is printed about one pool's allocation."""

    certificate: Certificate
    # None unless the search for the optimum was asked for.
    optimal: bool | None
    empty_places: dict[str, int] | None
    ignored: list[str]
    quotas: list[QuotaView]


def solve(
    config_file: Path,
    source: LogSource,
    method: Method,
    time_limit_seconds: float,
    decisions: Path | None,
    users: Path | None,
    as_json: bool,
) -> int:
    """Allocate a log with hindsight, and print the result. Returns the exit status."""
    config, deadline = load_config(config_file), _Deadline(time_limit_seconds)
    refuse_overwriting([decisions, users], [source.path, *config.inputs()])
    out = summary_stream(decisions, users)
    is_quiet = as_json and out is sys.stderr
    with (
        source.open(config, "Reading") as router,
        writing(config, router, {}, decisions, users) as writer,
    ):

        def allocate(problem: Problem) -> _Result:
            if problem.ignored:
                log.warning("%s", warning_of_ignored(problem))
            if method == "greedy_m" and problem.costs:
                log.warning("GREEDY-M keeps within the quotas, but ignores costs; try --best")
            allocation, optimal = _allocate(problem, method, deadline)
            for decision in allocation.decisions:
                writer.write(decision, allocation.epoch)
            empty = empty_places(problem, allocation) if problem.has_rules else None
            certificate = certificate_of(allocation.epoch)
            quotas = summary.fullest_of(allocation.epoch)
            return _Result(certificate, optimal, empty, problem.ignored, quotas)

        problems = Problems(allocate) if decisions or users else Problems()
        run = Replay(config, router, problems, only_epoch=source.epoch, is_quiet=is_quiet)
        results = [allocate(problems.last(epoch)) for epoch in run.run().values()]
    caveat = _caveat(router)
    if as_json:
        pools = {each.certificate.pool: _as_json(each, caveat) for each in results}
        print_json(out, {"pools": pools, "rejected": router.rejected, "duplicates": run.duplicates})
    else:
        screen = summary.console(out)
        for each in results:
            verdict = _verdict(each, method, caveat, deadline.is_interrupted)
            screen.print(summary.describe(each.certificate), verdict, *_gaps(each), "", sep="\n")
            if each.quotas:
                screen.print(
                    summary.quotas(each.quotas, has_prices=each.optimal is None), "", sep="\n"
                )
        screen.print(summary.counts(router.rejected, run.duplicates))
    return 1 if router.rejected else 0


def warning_of_ignored(problem: Problem) -> str:
    """Says which of the pool's rules and commands an allocation with hindsight leaves out."""
    largest = "; each budget, capacity and quota is at its largest"
    return (
        f"pool {problem.pool!r}, epoch {problem.epoch}: this ignores what depends on time "
        f"({' and '.join(problem.ignored)}){largest if 'adjust' in problem.ignored else ''}"
    )


def with_greedy_m(problem: Problem) -> Allocation:
    """Allocate by GREEDY-M, with a progress bar."""
    # Millions of small objects that all stay alive: collecting them would take most of the time.
    gc.disable()
    picks: list[Pick] = []
    places = sum(map(problem.places, range(len(problem.offers))))
    with progress("GREEDY-M", lambda: (len(picks), places)):
        picks.extend(greedy_m(problem))
        gc.enable()
        return carry_out(problem, grouped(picks), greedy=True)


class _Deadline:
    """The time limit of each search. Ctrl-C ends this one and all later ones."""

    def __init__(self, seconds: float) -> None:
        self.is_interrupted = False
        self._seconds = seconds

    @contextlib.contextmanager
    def running(self) -> Iterator[Callable[[], float]]:
        def interrupt(*_: object) -> None:
            self.is_interrupted = True
            signal.signal(signal.SIGINT, previous)  # A second Ctrl-C ends the program.

        end, previous = time.monotonic() + self._seconds, signal.signal(signal.SIGINT, interrupt)
        try:
            yield lambda: 0.0 if self.is_interrupted else end - time.monotonic()
        finally:
            signal.signal(signal.SIGINT, previous)


def _allocate(
    problem: Problem, method: Method, deadline: _Deadline
) -> tuple[Allocation, bool | None]:
    if method == "exact" and needs_highs(problem):
        require_extra("highspy", "exact", "--exact")
    allocation = with_greedy_m(problem)
    with progress("Solving", lambda: (0, None)):
        if method == "best":
            online = [run_online(problem, problem.open(policy)) for policy in POLICIES]
            allocation = best_of(problem, [allocation, *online])
        if method != "exact":
            tighten(allocation.epoch)
            return allocation, None
        with deadline.running() as seconds_left:
            start = best_of(problem, [allocation]) if seconds_left() > 0 else allocation
            return exact(problem, start, solve_epoch(start.epoch), seconds_left)


def _caveat(router: Router) -> str:
    """Why the best for what was read may not be the best for the log."""
    if router.rejected:
        return f"{router.rejected:,} record(s) of the log were rejected"
    return "the warnings show that the log may be misread" if router.reader.file.doubts else ""


def _as_json(result: _Result, caveat: str) -> object:
    fields: dict[str, Any] = msgspec.to_builtins(result.certificate)
    if result.optimal is not None:
        gap = 0.0 if result.optimal else 1.0 - result.certificate.ratio
        fields |= {"optimal": result.optimal and not caveat, "gap": gap}
    if result.empty_places is not None:
        fields["empty_places"] = result.empty_places
    return fields | ({"ignored": result.ignored} if result.ignored else {})


def _verdict(result: _Result, method: Method, caveat: str, is_interrupted: bool) -> str:
    if result.optimal is None:
        return "Allocated by GREEDY-M." if method == "greedy_m" else "The best found quickly."
    if result.optimal and caveat:
        return f"The best for what was read, but {caveat}."
    if result.optimal:
        return "This allocation is optimal."
    gap = wording.amount(100 * (1.0 - result.certificate.ratio), up=True)
    limit = "before Ctrl-C" if is_interrupted else "within --time-limit"
    return f"Not proved optimal {limit}: the gap is at most {gap}%."


def _gaps(result: _Result) -> list[str]:
    if result.empty_places is None:
        return []
    if not (empty := result.empty_places):
        return ["Every place is filled."]
    listed = [f"{printable(id)} ({count})" for id, count in islice(empty.items(), _LISTED_ARRIVALS)]
    unlisted = len(empty) - len(listed)
    more = f", and in {unlisted:,} more; --json lists all" if unlisted else ""
    return [f"{sum(empty.values()):,} place(s) stay empty, in: {', '.join(listed)}{more}."]
