"""Jobs whose cost once grew with the square of their size. Each prepares, and returns the work.

`python -m tests.properties.growth_jobs NAME SIZE` prints how many lines of Python the work runs
and the most bytes that it holds, at a tenth of the size and at the size. Unlike its time, those do
not depend on the machine's load.
"""

import sys
import tracemalloc

import numpy as np

from allocator import Budget, Coverage, Custom, Linear, Pool, Reach, Uniform, select
from allocator.messages.definition import Options
from allocator.offline.greedy_m import greedy_m
from allocator.offline.improvement import best_of
from allocator.offline.problem import Problem, carry_out, grouped
from tests.support.definitions import doubles_late


def names(count):
    return [f"u{number}" for number in range(count)]


def solve_tied(size, valuation=None, declines=False):
    """Five arrivals of `size` tied offers, of which half win."""
    users = dict.fromkeys(names(size), valuation or Linear())
    options = Options(winners=size // 2, decline_worthless=declines)
    problem = Problem(users, [dict.fromkeys(users, 1.0) for _ in range(5)], options=options)
    return lambda: best_of(problem, [carry_out(problem, grouped(greedy_m(problem)), greedy=True)])


def solve_worthless(size):
    return solve_tied(size, Budget(0))


def decide_tied(size, policy="greedy"):
    """One arrival of `size` tied offers, of which a fifth win."""
    users = dict.fromkeys(names(size), Reach())
    pool = Pool(users, winners=size // 5, policy=policy, decline_worthless=policy != "greedy")
    return lambda: pool.allocate({user: {"news": 0.5} for user in users})


def decide_tied_paced(size):
    return decide_tied(size, "paced")


def select_after(size):
    matrix = np.random.default_rng(0).random((size + 200, 20))
    return lambda: select(matrix, Uniform(size + 50), initial=range(size))


def save_topics(size):
    pool = Pool(dict.fromkeys(names(size), Coverage(dict.fromkeys(names(size), 2.0))))
    return lambda: Pool.load(pool.save())


def save_options(size):
    valuation = Custom(doubles_late, {"unused": names(size)})
    pool = Pool(dict.fromkeys(names(size), valuation))
    return lambda: Pool.load(pool.save(), factories=[doubles_late])


def merge_offers(size):
    pool = Pool(default=Linear())
    return lambda: [pool.set_offers("k", {user: 1}, merge=True) for user in names(size)]


def cost(work):
    """The lines that it runs, which only interpreted code shows, and its peak of memory."""
    lines = 0

    def count(frame, event, argument):
        nonlocal lines
        lines += 1
        return count

    tracemalloc.start()
    sys.settrace(count)
    work()
    sys.settrace(None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return lines, peak


if __name__ == "__main__":
    job, size = globals()[sys.argv[1]], int(sys.argv[2])
    job(10)()  # Whatever happens only once, such as an import, is left out.
    print(*cost(job(size // 10)), *cost(job(size)))
