"""Time and memory grow with the job. Time is counted in lines run, and `make bench` clocks it."""

import os
import subprocess
import sys

import numpy as np
import pytest

from allocator import Coverage, Pool, select
from tests.support.processes import ROOT

JOBS = {
    "solve_tied": 200,
    "solve_worthless": 200,
    "decide_tied": 1000,
    "decide_tied_paced": 1000,
    "select_after": 1000,
    "save_topics": 1000,
    "save_options": 1000,
    "merge_offers": 1000,
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.system
def test_ten_times_the_size_costs_about_ten_times_as_much(job):
    command = [sys.executable, "-m", "tests.properties.growth_jobs", job, str(JOBS[job])]
    sources = {**os.environ, "PYTHONPATH": str(ROOT)}
    printed = subprocess.run(command, env=sources, capture_output=True, check=True).stdout
    few_lines, few_bytes, lines, peak_bytes = map(int, printed.split())
    assert lines < 15 * few_lines
    assert peak_bytes < 20 * few_bytes


def test_the_initial_items_of_a_selection_are_checked_once():
    asked = []

    def is_independent(items):
        asked.append(len(items))
        return len(items) <= 330

    matrix = np.random.default_rng(0).random((340, 20))
    assert len(select(matrix, is_independent, initial=range(300)).selected) == 330
    assert sum(size <= 300 for size in asked) == 300


def test_a_table_that_users_share_is_saved_once():
    topics = {f"topic-{number}": 2.0 for number in range(1000)}
    pool = Pool(dict.fromkeys(map(str, range(500)), Coverage(topics)), default=Coverage(topics))
    for user in map(str, range(250, 1000)):
        pool.set_user(user, Coverage(topics, weight=2))
    assert len(saved := pool.save()) < 250_000
    assert Pool.load(saved).users() == pool.users()
