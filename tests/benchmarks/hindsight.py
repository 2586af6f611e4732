"""The offline algorithms."""

import json
import statistics
import subprocess
import time
import timeit

import numpy as np

from allocator import Uniform, select
from tests.benchmarks.harness import BASELINES, fresh_site, report, timed
from tests.support import conferences, workload
from tests.support.processes import ALLOCATOR


def facility_location():
    from apricot import FacilityLocationSelection
    from scipy.spatial.distance import cdist

    points = np.random.default_rng(0).normal(size=(5000, 10))
    distances = cdist(points, points)
    similarity = distances.max() - distances
    ours = select(similarity, Uniform(100))
    our_seconds = min(timeit.repeat(lambda: select(similarity, Uniform(100)), number=1, repeat=5))

    # apricot compiles anew in every fit, so the same fit on a tiny matrix is taken off its time.
    def fit(matrix):
        started = time.perf_counter()
        fitted = FacilityLocationSelection(100, metric="precomputed", optimizer="lazy").fit(matrix)
        return time.perf_counter() - started, fitted.ranking

    tiny = similarity[:101, :101].copy()
    compiling = min(fit(tiny)[0] for _ in range(5))
    whole, ranking = min((fit(similarity) for _ in range(5)), key=lambda run: run[0])
    assert np.isclose(ours.value, similarity[ranking].max(axis=0).sum(), rtol=1e-12)
    theirs = whole - compiling
    detail = f"{our_seconds:.2f} s, {theirs:.2f} s; the same value, certified at {ours.ratio:.4f}"
    report(
        "facility location, 5,000 by 5,000, k = 100: speed over apricot's",
        theirs / our_seconds,
        detail,
    )


def greedy_m():
    stream = list(map(json.loads, workload.lines(100_000)))
    alike = [{"offers": stream[number % 50]["offers"]} for number in range(len(stream))]
    logarithms = '[pools.ads]\ndefault = { valuation = "log" }'
    for name, pool, log in [
        ("budgets", workload.pool(100_000), stream),
        ("budgets, 50 kinds of arrival", workload.pool(100_000), alike),
        ("`log`", logarithms, stream),
        ("`log`, 50 kinds of arrival", logarithms, alike),
    ]:
        with fresh_site() as site:
            site.configure(pool)
            seconds, megabytes = timed(
                ALLOCATOR, "solve", site.config, site.write("log.jsonl", log)
            )
        report(f"seconds for `solve` on 100,000: {name}", seconds, f"{megabytes:.0f} MB")


def conference():
    """10,000 papers with 100 candidates each, for 3 of 5,500 reviewers who take up to 6."""
    pool = '[pools.ads]\nwinners = 3\ndefault = {{ valuation = "linear", capacity = 6{} }}'
    for name, shape, more, flag in [
        ("even scores", {}, "", "--exact"),
        ("popular reviewers", {"is_skewed": True}, "", "--exact"),
        ("bids from 1 to 5", {"is_tied": True}, "", "--exact"),
        ("even scores, a minimum of 3 and --fill", {}, ", minimum = 3", "--fill"),
    ]:
        with fresh_site() as site:
            site.configure(pool.format(more))
            rows = conferences.scores(10_000, 5500, 100, **shape)
            log = site.write(
                "log.csv", "id,user,offer\n" + "".join(f"{p},{r},{x:g}\n" for p, r, x in rows)
            )
            ours = ALLOCATOR, "solve", site.config, log, flag, "--json"
            theirs = *BASELINES, "min_cost_flow", log, "3", "6"
            result = json.loads(subprocess.check_output(ours))["pools"]["ads"]
            plain = float(subprocess.check_output(theirs))
            assert result["optimal"]
            assert more or np.isclose(result["welfare"], plain, 1e-9)
            rounds = [(timed(*ours), timed(*theirs)) for _ in range(5)]
        ratios = [own[0] / other[0] for own, other in rounds]
        (seconds, megabytes), (baseline, _) = np.median(rounds, axis=0)
        span = f"{min(ratios):.1f} to {max(ratios):.1f}"
        detail = f"{span}; {seconds:.1f} s and {megabytes:.0f} MB, against {baseline:.1f} s"
        report(f"time over a plain flow's, with {name}", statistics.median(ratios), detail)
