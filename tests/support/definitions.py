"""Each valuation from its definition, and brute force. No formula is shared with the product."""

import itertools
import math
from decimal import Decimal, localcontext

from allocator import Budget, Coverage, Custom, Linear, Log, Power, Reach, TopK, Waterfilling


def value(valuation, held):
    """In 300 digits, so that the difference of two values is a trustworthy gain."""
    with localcontext(prec=300 if _extreme([*held, valuation.parameter() or 1]) else 60):
        return Decimal(valuation.weight) * _unweighted(valuation, held) if held else Decimal(0)


def _extreme(held):
    return not all(1e-13 < (min(x.values()) if isinstance(x, dict) else x) < 1e13 for x in held)


def _unweighted(valuation, held):
    if isinstance(valuation, Custom):
        return Decimal(root_of_total(held))
    if isinstance(valuation, Coverage | Reach):
        total = Decimal(0)
        for topic in {topic for offer in held for topic in offer}:
            amounts = [Decimal(offer.get(topic, 0)) for offer in held]
            missed = math.prod(1 - amount for amount in amounts)
            worth = max(amounts) if isinstance(valuation, Coverage) else 1 - missed
            total += Decimal(valuation.topics.get(topic, 1)) * worth
        return total
    amounts = sorted(map(Decimal, held), reverse=True)
    match valuation:
        case Linear():
            return sum(amounts)
        case Budget():
            return min(Decimal(valuation.budget), sum(amounts))
        case Log():
            return (1 + sum(amounts) / Decimal(valuation.scale)).ln()
        case Power():
            return sum(amounts) ** Decimal(valuation.exponent)
        case TopK():
            return sum(amounts[: valuation.k])
        case Waterfilling():
            for count in range(len(amounts), 0, -1):
                used = amounts[:count]
                level = (Decimal(valuation.power) + sum(1 / x for x in used)) / count
                if level * used[-1] >= 1:
                    return math.prod(level * x for x in used).ln() / Decimal(2).ln()
    raise NotImplementedError(f"no definition for {valuation}")


def root_of_total(held):
    return math.sqrt(math.fsum(held))


class RootOfTotal:
    def __init__(self):
        self.total = 0.0

    def gain(self, offer):
        return offer / (math.sqrt(self.total + offer) + math.sqrt(self.total))

    def add(self, offer):
        self.total += offer


def gain(valuation, held, offer):
    with localcontext(prec=300):
        return float(value(valuation, [*held, offer]) - value(valuation, held))


def curvature(valuation, seen):
    ratios = [
        gain(valuation, seen[:index] + seen[index + 1 :], offer) / alone
        for index, offer in enumerate(seen)
        if (alone := float(value(valuation, [offer])))
    ]
    return 1 - min(ratios, default=1)


def optima(users, arrivals):
    """The best welfare of each prefix of `arrivals`, over every allocation."""
    worth = {}
    for user, valuation in users.items():
        offered = [index for index, offers in enumerate(arrivals) if user in offers]
        for size in range(len(offered) + 1):
            for subset in itertools.combinations(offered, size):
                worth[user, subset] = float(value(valuation, [arrivals[i][user] for i in subset]))
    return [
        max(
            sum(worth[user, tuple(i for i, u in enumerate(picks) if u == user)] for user in users)
            for picks in itertools.product(*(list(offers) or [None] for offers in arrivals[:count]))
        )
        for count in range(1, len(arrivals) + 1)
    ]


def ruled_optimum(users, arrivals, places):
    """The best welfare within the users' capacities, with up to `places` winners an arrival."""
    best = {(0,) * len(arrivals): 0.0}  # By the places that each arrival has given away.
    for user, valuation in users.items():
        offered = [index for index, offers in enumerate(arrivals) if user in offers]
        most = len(offered) if valuation.capacity is None else min(len(offered), valuation.capacity)
        earlier, best = best, dict(best)
        for subset in (s for n in range(1, most + 1) for s in itertools.combinations(offered, n)):
            worth = float(value(valuation, [arrivals[index][user] for index in subset]))
            for used, welfare in earlier.items():
                if all(used[index] < places[index] for index in subset):
                    after = tuple(n + (index in subset) for index, n in enumerate(used))
                    best[after] = max(best.get(after, 0.0), welfare + worth)
    return max(best.values())


def sum_of_topics(held):
    """Plain sums, whose rounding depends on the order of the topics."""
    return sum(sum(offer.values()) for offer in held)


def doubles_late(held, after=11):
    """It is not submodular, which only a set of more than `after` offers shows."""
    return math.fsum(held) * (1 + max(0, len(held) - after) / len(held))
