"""The paper's two families on which greedy's ratio tends to 1 / (c + 1/d), both as coverage.

They need 0 < c <= 1 and 1 < d < 1 / (1 - c).
"""

import numpy as np

from allocator.offline.matroids import Partition
from allocator.valuations.base import Floats, Offers
from allocator.valuations.specs import Coverage


def partition_family(
    c: float, d: float, n: int, epsilon: float = 1e-6
) -> tuple[dict[str, Coverage], list[Offers]]:
    """Appendix 5.5, tight for Theorems 13 and 18.

    The users are favoured in turn. Each win uses up a topic that the next arrival offers again.
    """
    arrivals: list[Offers] = []
    passed_over = {"own1": 1.0}
    for i in range(1, n + 1):
        worth, next_worth = (base**i * (1 - c) ** (i - 1) for base in (d, d - epsilon))
        shared = {f"pair{i}": c * next_worth} if i < n else {}
        favoured = {f"own{i}": worth - sum(shared.values()), **shared}
        first, second = ("u1", "u2") if i % 2 else ("u2", "u1")
        arrivals.append({first: favoured, second: passed_over})
        passed_over = {f"own{i + 1}": (1 - c) * next_worth, **shared}
    return {"u1": Coverage(), "u2": Coverage()}, arrivals


def matroid_family(c: float, d: float, k: int) -> tuple[Floats, Partition]:
    """Appendix 5.6. Item i shares a group with item k + i, and a column with item k + i + 1.

    Every step is a tie, so it is tight for the paper's inequality (22), and Theorem 9's computable
    bound is only 1 / (1 + c) here.
    """
    matrix = np.zeros((2 * k, 3 * k + 1))
    matrix[k, 3 * k] = 1.0
    for i in range(k):
        worth = d * (d * (1 - c)) ** i
        matrix[i, [3 * i, 3 * i + 1]] = c * worth, (1 - c) * worth
        if i + 1 < k:
            matrix[k + i + 1, [3 * i, 3 * i + 2]] = c * worth, (1 - c) * worth
    return matrix, Partition([*range(k), *range(k)])
