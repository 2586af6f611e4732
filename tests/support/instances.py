"""Seeded random pools and arrivals."""

from allocator import Budget, Coverage, Custom, Linear, Log, Power, Reach, TopK, Waterfilling
from tests.support.definitions import RootOfTotal, root_of_total

MAKERS = {
    "linear": lambda rng, weight: Linear(weight=weight),
    "budget": lambda rng, weight: Budget(rng.choice([0, 0.5, 1, 1, 2.5, 4, 8]), weight=weight),
    "log": lambda rng, weight: Log(rng.choice([0.5, 1, 5]), weight=weight),
    "power": lambda rng, weight: Power(rng.choice([0.1, 0.5, 0.9, 1]), weight=weight),
    "top_k": lambda rng, weight: TopK(rng.randint(1, 4), weight=weight),
    "waterfilling": lambda rng, weight: Waterfilling(rng.choice([0.1, 1, 10]), weight=weight),
    "coverage": lambda rng, weight: Coverage({"a": 2, "b": rng.choice([0, 0.5])}, weight=weight),
    "reach": lambda rng, weight: Reach({"a": 2, "b": rng.choice([0, 0.5])}, weight=weight),
    "custom": lambda rng, weight: Custom(rng.choice([root_of_total, RootOfTotal]), weight=weight),
}
KINDS = list(MAKERS)


def valuation(rng, kind):
    return MAKERS[rng.choice(KINDS) if kind == "mixed" else kind](rng, rng.choice([1, 1, 2, 0.3]))


def offer(rng, valuation, scale=1.0, coarse=False):
    """Coarse amounts make ties, which fine ones never do."""

    def amount(most):
        return most * (rng.choice([0.25, 0.5, 1.0]) if coarse else rng.uniform(0.01, 1))

    if isinstance(valuation, Coverage | Reach):
        most = min(scale, 1.0) if isinstance(valuation, Reach) else scale
        return {topic: amount(most) for topic in rng.sample("abcdefg", rng.randint(1, 3))}
    return amount(2 * scale)


def instance(rng, kind, arrivals=6, users=3, scale=1.0):
    pool = {f"u{index}": valuation(rng, kind) for index in range(users)}
    coarse = rng.random() < 0.5
    stream = [
        {
            user: offer(rng, pool[user], scale, coarse)
            for user in rng.sample(list(pool), rng.randint(1, min(users, 4)))
        }
        for _ in range(arrivals)
    ]
    return pool, stream


def price(rng, valuation, scale=1.0):
    """Any allowed price, good or absurd."""
    majorant = valuation.majorant
    if majorant is None:
        return [offer(rng, valuation, scale) for _ in range(rng.randint(0, 3))]

    def number():
        if majorant.allows_zero_price and rng.random() < 0.1:
            return 0.0
        unit = rng.choice([1.0, scale, 1 / scale])
        spread = rng.choice([0.5, 0.5, 3, 200])
        return min(majorant.highest_price, unit * 10 ** rng.uniform(-spread, spread))

    if isinstance(valuation, Coverage | Reach):
        return {topic: number() for topic in rng.sample("abcdefg", rng.randint(0, 7))}
    return number()


def as_custom(valuation):
    """A built-in valuation written as custom code."""

    class Code:
        def __init__(self):
            account = valuation.open()
            self.gain, self.add = account.gain, account.take

    return Custom(Code)
