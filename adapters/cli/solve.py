"""`allocator solve`."""

import contextlib
import gc
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from adapters.cli import solve_summary
from adapters.cli.log_source import LogSource, open_text
from adapters.cli.outputs import writing
from adapters.cli.progress import progress
from adapters.cli.solve_summary import Method, Result
from adapters.config.load import Config, load_config
from adapters.errors import UsageError, require_extra
from adapters.files.output import refuse_overwriting, summary_stream
from adapters.replay.driver import Replay
from adapters.replay.pair_rules import PairFile, apply_pairs
from adapters.replay.pairs import read_pairs
from adapters.replay.problems import Problems
from adapters.replay.routing import Router
from allocator.engine.solving import tighten
from allocator.offline.exact import Best, exact, lacks_or_tools, needs_highs
from allocator.offline.greedy_m import greedy_m
from allocator.offline.improvement import best_of
from allocator.offline.problem import Allocation, Pick, Problem, carry_out, grouped, run_online
from allocator.policies import POLICIES

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """What `solve` is asked for. With no method, it is `exact` if there are goals."""

    method: Method | None
    time_limit_seconds: float
    fill: bool
    forbid: Sequence[Path]
    keep: Sequence[Path]


def solve(
    config_file: Path,
    source: LogSource,
    request: Request,
    decisions: Path | None,
    users: Path | None,
    as_json: bool,
) -> int:
    """Allocate a log with hindsight, and print the result. Returns the exit status."""
    if request.method == "best" and (request.fill or request.keep):
        raise UsageError(
            f"--best cannot honour --{'fill' if request.fill else 'keep'}; use --exact"
        )
    config, deadline = load_config(config_file), _Deadline(request.time_limit_seconds)
    inputs = [source.path, *request.forbid, *request.keep]
    if inputs.count(Path("-")) > 1:
        raise UsageError("only one file can come from standard input")
    refuse_overwriting([decisions, users], [*inputs, *config.inputs()])
    forbidden, kept = (_read(paths, config, source) for paths in (request.forbid, request.keep))
    apply = partial(apply_pairs, forbidden=forbidden, kept=kept)
    out = summary_stream(decisions, users)
    is_quiet = as_json and out is sys.stderr
    with (
        source.open(config, "Reading") as router,
        writing(config, router, {}, decisions, users) as writer,
    ):

        def allocate(problem: Problem) -> Result:
            problem.fill, dropped = request.fill, apply(problem)
            wants_exact = problem.has_goals or request.keep
            method = request.method or ("exact" if wants_exact else "greedy_m")
            allocation, best = _allocate(problem, method, deadline)
            named = dict.fromkeys(
                [*allocation.epoch.bidders.by_name, *problem.users, *problem.idle]
            )
            for decision in allocation.decisions:
                writer.write(decision, named)
            return solve_summary.result_of(problem, method, allocation, best, dropped)

        def allocate_earlier(problem: Problem) -> None:
            if (result := allocate(problem)).has_faults:
                earlier.append(result)

        earlier: list[Result] = []
        is_whole = bool(decisions or users)
        problems = Problems(router, allocate_earlier if is_whole else apply)
        if kept:
            router.note_zeros()
        run = Replay(config, router, problems, only_epoch=source.epoch, is_quiet=is_quiet)
        results = [allocate(problems.last(epoch)) for epoch in run.run().values()]
    for file in *forbidden, *kept:
        # The summary names a kept pair whose user is gone.
        file.warn_of_unmatched(source.epoch is None and source.pool is None, file in forbidden)
    for each in earlier:
        solve_summary.warn_of_faults(each)
    ending = solve_summary.Ending(
        _caveat(router, [*forbidden, *kept]),
        deadline.is_interrupted,
        router.rejected,
        run.duplicates,
    )
    (solve_summary.print_as_json if as_json else solve_summary.print_as_text)(out, results, ending)
    return int(bool(router.rejected) or not all(x.is_feasible for x in (*earlier, *results)))


def warning_of_ignored(problem: Problem) -> str:
    """Says which of the pool's rules and commands an allocation with hindsight leaves out."""
    largest = "; each budget, capacity and quota is at its largest"
    return (
        f"pool {problem.pool!r}, epoch {problem.epoch}: this ignores what depends on time "
        f"({' and '.join(problem.ignored)}){largest if 'adjust' in problem.ignored else ''}"
    )


def with_greedy_m(problem: Problem) -> Allocation:
    """Allocate by GREEDY-M, with a progress bar."""
    picks: list[Pick] = []
    places = sum(map(problem.places, range(len(problem.offers))))
    with progress("GREEDY-M", lambda: (len(picks), places)):
        return _by_greedy_m(problem, picks)


def _by_greedy_m(problem: Problem, picks: list[Pick]) -> Allocation:
    # Millions of small objects that all stay alive: collecting them would take most of the time.
    gc.disable()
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


def _read(paths: Sequence[Path], config: Config, source: LogSource) -> list[PairFile]:
    files = []
    for path in paths:
        with open_text(path, config.file.limits, source.layout.encoding) as file:
            files.append(PairFile(file, read_pairs(file, source.layout)))
    return files


def _allocate(
    problem: Problem, method: Method, deadline: _Deadline
) -> tuple[Allocation, Best | None]:
    if problem.ignored:
        log.warning("%s", warning_of_ignored(problem))
    if method == "exact":
        best = _exactly(problem, deadline)
        return best.allocation, best
    if method == "greedy_m" and problem.costs:
        log.warning("GREEDY-M keeps within the quotas, but ignores costs; try --best")
    if problem.minimums:
        log.warning("pool %r: --best cannot honour `minimum`; use --exact", problem.pool)
    problem = replace(problem, minimums={})
    allocation = with_greedy_m(problem)
    with progress("Solving", lambda: (0, None)):
        if method == "best":
            online = [run_online(problem, problem.open(policy)) for policy in POLICIES]
            allocation = best_of(problem, [allocation, *online])
        tighten(allocation.epoch)
    return allocation, None


def _exactly(problem: Problem, deadline: _Deadline) -> Best:
    if needs_highs(problem):
        require_extra("highspy", "exact", "the exact method")
    if lacks_or_tools(problem):
        log.warning("this is far quicker with ortools: from a clone, pip install '.[exact]'")

    def find_start() -> Allocation:
        if deadline.is_interrupted:  # Somebody is waiting, and this is ten times quicker.
            return run_online(problem, problem.open("greedy"))
        allocation = _by_greedy_m(problem, [])
        return best_of(problem, [allocation]) if seconds_left() > 0 else allocation

    with progress("Solving", lambda: (0, None)), deadline.running() as seconds_left:
        return exact(problem, find_start, seconds_left)


def _caveat(router: Router, pairs: list[PairFile]) -> str:
    """Why the best for what was read may not be the best for the log."""
    if router.rejected:
        return f"{router.rejected:,} record(s) of the log were rejected"
    if any(each.file.doubts for each in pairs):
        return "the warnings show that a file of pairs may be misread"
    return "the warnings show that the log may be misread" if router.reader.file.doubts else ""
