"""Epochs for the tests of the bounds, driven without a pool."""

from allocator.certificate.solver import evaluate
from allocator.messages.definition import Options
from allocator.offline.problem import Problem, run_online


def greedy_epoch(users, arrivals, **options):
    problem = Problem(users, arrivals, options=Options(**options))
    return run_online(problem, problem.open()).epoch


def bound_under(users, arrivals, prices, **options):
    return evaluate(greedy_epoch(users, arrivals, **options).history, prices).upper_bound
