"""The offline algorithms."""

import json
import time
import timeit

import numpy as np

from allocator import Uniform, select
from tests.benchmarks.harness import fresh_site, report, timed
from tests.support import workload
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
