"""`allocator solve`."""

import gc
import time
from pathlib import Path

import msgspec

from adapters import wording
from adapters.cli import summary
from adapters.cli.inputs import LogSource, progress
from adapters.config.load import load_config
from adapters.errors import require_extra
from adapters.files.output import print_json, refuse_overwriting, summary_stream, writing_decisions
from adapters.replay.driver import Replay
from adapters.replay.problems import Problems
from allocator.messages.certificates import Certificate
from allocator.offline.exact import exact, needs_highs
from allocator.offline.greedy_m import greedy_m
from allocator.offline.problem import Outcome, Pick, Problem, carry_out


def solve(
    config_file: Path,
    source: LogSource,
    exact_seconds: float | None,
    decisions: Path | None,
    as_json: bool,
) -> int:
    config = load_config(config_file)
    refuse_overwriting([decisions], [source.path, *config.inputs()])
    with source.open(config, "Reading") as router, writing_decisions(decisions) as writer:

        def allocate(problem: Problem) -> tuple[Certificate, bool | None]:
            outcome, optimal = _allocate(problem, exact_seconds)
            if writer:
                for decision in outcome.decisions:
                    writer.add(decision)
            return outcome.epoch.certificate(), optimal

        problems = Problems(allocate) if writer else Problems()
        run = Replay(config, router, problems, {}, source.reconfigure)
        results = [allocate(problems.last(epoch)) for epoch in run.run().values()]
    out = summary_stream(decisions)
    if as_json:
        pools = {
            certificate.pool: _as_json(certificate, optimal) for certificate, optimal in results
        }
        print_json(out, {"pools": pools, "rejected": router.rejected, "duplicates": run.duplicates})
    else:
        screen = summary.console(out)
        for certificate, optimal in results:
            screen.print(
                summary.describe(certificate), _verdict(certificate, optimal), "", sep="\n"
            )
        screen.print(summary.counts(router.rejected, run.duplicates))
    return 1 if router.rejected else 0


def with_greedy_m(problem: Problem) -> Outcome:
    # Millions of small objects that all stay alive: collecting them would take most of the time.
    gc.disable()
    picks: list[Pick] = []
    with progress("GREEDY-M", lambda: (len(picks), len(problem.offers))):
        picks.extend(greedy_m(problem))
        gc.enable()
        return carry_out(problem, picks, greedy=True)


def _allocate(problem: Problem, exact_seconds: float | None) -> tuple[Outcome, bool | None]:
    if exact_seconds is not None and needs_highs(problem):
        require_extra("highspy", "exact", "--exact")
    outcome = with_greedy_m(problem)
    with progress("Solving", lambda: (0, None)):
        dual = problem.dual(outcome.picks)
        if exact_seconds is None:
            outcome.epoch.adopt(dual.prices, dual.upper_bound)
            return outcome, None
        deadline = time.monotonic() + exact_seconds
        return exact(problem, outcome, dual, lambda: deadline - time.monotonic())


def _as_json(certificate: Certificate, optimal: bool | None) -> object:
    if optimal is None:
        return certificate
    gap = 0.0 if optimal else 1.0 - certificate.ratio
    return {**msgspec.structs.asdict(certificate), "optimal": optimal, "gap": gap}


def _verdict(certificate: Certificate, optimal: bool | None) -> str:
    if optimal is None:
        return "Allocated by GREEDY-M."
    if optimal:
        return "This allocation is optimal."
    gap = wording.amount(100 * (1.0 - certificate.ratio), up=True)
    return f"Not proved optimal within --time-limit: the gap is at most {gap}%."
