"""Seeded conferences, and their optimum by an independent linear program."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def scores(papers, reviewers, candidates, seed=0, is_skewed=False, is_tied=False):
    """Yields rows of paper, reviewer and score. If skewed, all papers want the same reviewers."""
    rng = np.random.default_rng(seed)
    fame, skill = rng.lognormal(0, 0.8 * is_skewed, reviewers), rng.beta(4, 3, reviewers)
    for paper in range(papers):
        chosen = rng.choice(reviewers, candidates, replace=False, p=fame / fame.sum())
        fits = rng.random(candidates)
        fits = skill[chosen] * rng.beta(4, 3) * (0.6 + 0.4 * fits) if is_skewed else fits
        amounts = np.ceil(5 * fits**3) if is_tied else np.round(fits + 1e-4, 4)
        yield from (
            (f"p{paper}", f"r{r}", x) for r, x in zip(chosen, amounts.tolist(), strict=True)
        )


def optimum(offers, winners, capacities, minimums, kept, fill):
    """The kept pairs, the wins that count for minimums, the papers' loads and the best worth.

    `offers` is by pair. Each goal is maximised in turn, and then held. With `fill`, the goals go on
    with how many papers have one reviewer or more, then two or more, and so on.
    """
    pairs = list(offers)
    papers, users = sorted({p for p, _ in pairs}), sorted(capacities)
    of_paper, of_user = (
        sparse.csr_array([[float(pair[side] == name) for pair in pairs] for name in names])
        for side, names in enumerate([papers, users])
    )
    levels = sparse.hstack([sparse.eye_array(len(papers))] * winners)
    rows = sparse.block_array(
        [
            [of_paper, None, None],
            [of_user, None, None],
            [-of_user, sparse.eye_array(len(users)), None],
            [-of_paper, None, levels],
        ]
    )
    limits = (
        [winners] * len(papers) + [capacities[x] for x in users] + [0] * (len(users) + len(papers))
    )
    highest = [1] * len(pairs) + [minimums.get(x, 0) for x in users] + [1] * levels.shape[1]
    of_levels = len(pairs) + len(users)

    def aim(first, amounts):
        return np.pad(np.array(amounts, float), (first, len(highest) - first - len(amounts)))

    aims = [aim(0, [pair in kept for pair in pairs]), aim(len(pairs), [1] * len(users))]
    aims += [aim(of_levels, [1] * len(papers) * (n + 1)) for n in range(winners) if fill]
    reached = []
    for each in [*aims, aim(0, list(offers.values()))]:
        result = linprog(-each, rows, limits, bounds=[(0, x) for x in highest])
        assert result.success, result.message
        reached.append(-result.fun)
        rows, limits = sparse.vstack([rows, -each[None]]), [*limits, -round(reached[-1])]
    return [round(x) for x in reached[:-1]], reached[-1]
