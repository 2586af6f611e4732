"""usage: python -m tests.benchmarks [NAME...]; with no name, all."""

import os
import sys

import pytest

from tests.benchmarks import engine_cost, hindsight, stages, tightness, whole_programs, workers

USUAL = [
    whole_programs.replay,
    stages.replay_stages,
    whole_programs.start_up,
    whole_programs.throughput,
    whole_programs.latency,
    whole_programs.long_replay,
    whole_programs.long_daemon,
    engine_cost.users,
    whole_programs.users_in_the_daemon,
    engine_cost.history,
    engine_cost.width,
    workers.cluster_throughput,
    workers.take_over,
    hindsight.greedy_m,
    hindsight.facility_location,
    tightness.live_slack,
    tightness.bounds,
]
BY_NAME = {each.__name__: each for each in USUAL}

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
if unknown := set(sys.argv[1:]) - BY_NAME.keys():
    sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(BY_NAME)}")
print("| measure | figure | target | ours, theirs |\n|---|---|---|---|")
for name in sys.argv[1:] or BY_NAME:
    try:
        BY_NAME[name]()
    except pytest.skip.Exception as reason:
        print(f"| {name} | skipped | | {reason} |")
