"""The seeded stream: 100 users with budgets, and 8 offers an arrival."""

import msgspec
import numpy as np

USERS = [f"user-{number}" for number in range(100)]
OFFERS = 8


def pool(count):
    """Budgets for `count` arrivals, of which about half run out."""
    budgets = np.random.default_rng(1).uniform(0.5, 1.5, len(USERS)) * count * 0.009
    users = (
        f'{user} = {{ valuation = "budget", budget = {budget:.2f} }}\n'
        for user, budget in zip(USERS, budgets, strict=True)
    )
    return "[pools.ads.users]\n" + "".join(users)


def lines(count):
    rng, encode = np.random.default_rng(2), msgspec.json.encode
    for start in range(0, count, 10_000):
        size = min(10_000, count - start)
        bidders = rng.random((size, len(USERS))).argsort()[:, :OFFERS].tolist()
        bids = (rng.integers(100, 10_001, (size, OFFERS)) / 10_000).tolist()
        for number, (users, amounts) in enumerate(zip(bidders, bids, strict=True), start):
            offers = {USERS[user]: amount for user, amount in zip(users, amounts, strict=True)}
            yield encode({"id": f"r{number}", "offers": offers})


def write(path, count):
    with path.open("wb") as file:
        file.writelines(line + b"\n" for line in lines(count))
    return path
