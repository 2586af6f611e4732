"""The welfare of a good fractional allocation, by linear programming.

Concave curves are replaced by chords, so the result is at most the convex relaxation's optimum.
"""

import itertools
import math
from collections import Counter, defaultdict

import msgspec
import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

from allocator import Budget, Coverage, Linear, Log, Power, Reach, TopK, Waterfilling
from tests.support import quota_books


class Program:
    def __init__(self):
        self.profits, self.uppers, self.cells, self.rows, self.limits = [], [], [], {}, []

    def variable(self, profit=0.0, upper=1.0):
        self.profits.append(profit)
        self.uppers.append(upper)
        return len(self.profits) - 1

    def put(self, row, limit, variable, coefficient):
        if row not in self.rows:
            self.rows[row] = len(self.limits)
            self.limits.append(limit)
        self.cells.append((self.rows[row], variable, coefficient))

    def maximum(self):
        rows, columns, values = zip(*self.cells, strict=True)
        matrix = coo_array((values, (rows, columns)), shape=(len(self.limits), len(self.profits)))
        unit = max(self.profits)
        bounds = [(0, upper) for upper in self.uppers]
        result = linprog(-np.array(self.profits) / unit, matrix, self.limits, bounds=bounds)
        assert result.success, result.message
        return -result.fun * unit


def budget_optimum(users, arrivals):
    """The exact linear program for unweighted budgets, with arrivals that are alike as one."""
    program = Program()
    for kind, times in Counter(tuple(offers.items()) for offers in arrivals).items():
        for user, offer in kind:
            given = program.variable(offer, times)
            program.put(kind, times, given, 1)
            program.put(user, users[user].budget, given, offer)
    return program.maximum()


def assignment_optimum(users, arrivals, winners):
    """The exact linear program for linear users with capacities."""
    program = Program()
    for index, offers in enumerate(arrivals):
        for user, offer in offers.items():
            given = program.variable(offer)
            program.put(index, winners, given, 1)
            program.put(user, users[user].capacity, given, 1)
    return program.maximum()


def quota_optimum(problem):
    """The linear program for users who are linear or have a budget, under a problem's quotas."""
    program, quotas = Program(), msgspec.to_builtins(problem.quotas)
    amounts = quota_books.amounts_of(quotas, problem.users)
    for index, offers in enumerate(problem.offers):
        for user, offer in offers.items():
            valuation, costs = problem.users[user], problem.costs and problem.costs[index]
            given = program.variable(valuation.weight * offer)
            program.put(index, problem.places(index), given, 1)
            if isinstance(valuation, Budget):
                program.put(user, valuation.budget, given, offer)
            for key, charge in quota_books.charges(quotas, user, costs, offer).items():
                program.put(key, 1, given, float(charge / amounts[key]))
    return program.maximum()


def fractional_welfare(users, arrivals):
    program, columns = Program(), defaultdict(list)
    for index, offers in enumerate(arrivals):
        for user, offer in offers.items():
            fraction = program.variable()
            program.put(index, 1, fraction, 1)
            for topic, amount in offer.items() if isinstance(offer, dict) else [(None, offer)]:
                columns[user, topic].append((fraction, amount))
    for key, entries in columns.items():
        valuation = users[key[0]]
        weight = valuation.weight * getattr(valuation, "topics", {}).get(key[1], 1)
        _add_column(program, key, valuation, weight, entries)
    return program.maximum()


def _add_column(program, key, valuation, weight, entries):
    match valuation:
        case Linear():
            for fraction, amount in entries:
                program.profits[fraction] += weight * amount
        case Budget(budget=budget) if budget:
            capped = [(fraction, min(amount, budget)) for fraction, amount in entries]
            _add_curve(program, key, lambda total: weight * total, capped, budget)
        case Log(scale=scale):
            _add_curve(program, key, lambda total: weight * math.log1p(total / scale), entries)
        case Power(exponent=exponent):
            _add_curve(program, key, lambda total: weight * total**exponent, entries)
        case Reach():
            hazards = [(fraction, -math.log1p(-min(x, 1 - 1e-9))) for fraction, x in entries]
            _add_curve(program, key, lambda total: -weight * math.expm1(-total), hazards, 20)
        case TopK() | Coverage():
            for fraction, amount in entries:
                _add_modes(
                    program, key, fraction, [(weight * amount, 1 / getattr(valuation, "k", 1))]
                )
        case Waterfilling(power=power):
            parts = np.geomspace(0.1 / len(entries), 30, 40)
            for fraction, snr in entries:
                rates = weight * np.log1p(snr * power * parts) / math.log(2)
                _add_modes(program, key, fraction, zip(rates, parts, strict=True))


def _add_curve(program, key, curve, entries, most=math.inf):
    end = min(most, sum(amount for _, amount in entries))
    points = [0.0, *np.geomspace(end * 1e-7, end, 160)]
    unit = end / len(entries)
    for low, high in itertools.pairwise(points):
        program.put(key, 0, program.variable(curve(high) - curve(low)), (high - low) / unit)
    for fraction, amount in entries:
        program.put(key, 0, fraction, -amount / unit)


def _add_modes(program, key, fraction, modes):
    """Ways to use an offer, each with a profit and a part of the user's one capacity."""
    program.put((key, fraction), 0, fraction, -1)
    for profit, part in modes:
        mode = program.variable(profit)
        program.put((key, fraction), 0, mode, 1)
        program.put(key, 1, mode, part)
