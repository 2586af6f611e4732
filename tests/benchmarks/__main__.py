"""usage: python -m tests.benchmarks [NAME...]; with no name, all."""

import os
import sys

import pytest

from tests.benchmarks import (
    daemon,
    growth,
    hindsight,
    learning,
    line,
    many_users,
    policies,
    posts,
    quotas,
    replays,
    tightness,
    workers,
)

ALL = [
    replays.replay,
    replays.replays,
    replays.long_replay,
    daemon.throughput,
    daemon.latency,
    daemon.long_daemon,
    daemon.explaining,
    growth.growth,
    growth.tenfold,
    growth.backup,
    line.releases,
    quotas.quota_replays,
    quotas.quota_policies,
    posts.posts,
    posts.reading_back,
    workers.cluster_throughput,
    workers.take_over,
    hindsight.conference,
    hindsight.greedy_m,
    hindsight.facility_location,
    policies.policies,
    learning.learning,
    learning.learning_costs,
    tightness.bounds,
    tightness.live_slack,
    tightness.custom_users,
    many_users.many_users,
    many_users.many_users_live,
]
BY_NAME = {each.__name__: each for each in ALL}

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
if unknown := set(sys.argv[1:]) - BY_NAME.keys():
    sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(BY_NAME)}")
print("| measure | figure | detail |\n|---|---|---|")
for name in sys.argv[1:] or BY_NAME:
    try:
        BY_NAME[name]()
    except pytest.skip.Exception as reason:
        print(f"| {name} | skipped | {reason} |")
