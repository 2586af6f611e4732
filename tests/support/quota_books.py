"""Quotas by their definition, in exact decimals, and their optimum by brute force.

It shares no code with the product. Quotas are in the form of a configuration.
"""

import itertools
import math
from collections import defaultdict
from fractions import Fraction

from tests.support import definitions

# A spend is a gain, which the product and the definitions each round in their own way.
_ROUNDING = Fraction(1, 10**12)


def exact(number):
    return Fraction(repr(number))


def random_quotas(rng, users, renewals=("epoch", "epoch", "release", "never")):
    quotas = {}
    for name in "qrs"[: rng.randint(1, 3)]:
        some = rng.sample(list(users), rng.randint(1, len(users)))
        amount = rng.choice([0, 0.3, 1, 1, 2, 3.5])
        table = {user: rng.choice([0, 0.6, 1, 2]) for user in some}
        shapes = [{"amount": amount}, {"amount": amount, "users": some}, {"each": amount}]
        quotas[name] = rng.choice([*shapes, {"each": table}]) | {
            "charge": rng.choice(["cost", "cost", "spend", "win"]),
            "renews": rng.choice(renewals),
        }
    return quotas


def random_costs(rng, quotas, offers):
    def cost():
        return rng.choice([0, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 2])

    names = [name for name in quotas if rng.random() < 0.85]
    return {name: rng.choice([cost(), {user: cost() for user in offers}]) for name in names}


def amounts_of(quotas, users):
    """By quota and holder, each amount. The holder of a shared one is None."""
    amounts = {}
    for name, quota in quotas.items():
        if "amount" in quota:
            amounts[name, None] = exact(quota["amount"])
        else:
            each = quota["each"]
            table = each if isinstance(each, dict) else dict.fromkeys(users, each)
            amounts |= {(name, user): exact(amount) for user, amount in table.items()}
    return amounts


def charges(quotas, user, costs, spend):
    """By quota and holder, what one win takes."""
    found = {}
    for name, quota in quotas.items():
        bound = quota["each"] if isinstance(quota.get("each"), dict) else quota.get("users", [user])
        if user in bound:
            cost = (costs or {}).get(name, 0)
            cost = cost.get(user, 0) if isinstance(cost, dict) else cost
            by_kind = {"cost": exact(cost), "spend": Fraction(spend), "win": 1}
            found[name, None if "amount" in quota else user] = by_kind[quota.get("charge", "cost")]
    return found


def fits(used, more, limits):
    return all(
        not amount or used.get(key, 0) + amount <= limits[key] * (1 + _ROUNDING)
        for key, amount in more.items()
        if key in limits
    )


def added(used, more):
    return {key: used.get(key, 0) + more.get(key, 0) for key in used | more}


def optimum(users, arrivals, costs, places, quotas, limits):
    """The best welfare within the users' capacities and those amounts that `limits` has."""
    choices = []
    for user, valuation in users.items():
        offered = [index for index, offers in enumerate(arrivals) if user in offers]
        most = len(offered) if valuation.capacity is None else min(len(offered), valuation.capacity)
        choices.append([])
        for subset in (s for n in range(most + 1) for s in itertools.combinations(offered, n)):
            worth = float(definitions.value(valuation, [arrivals[at][user] for at in subset]))
            used = {}
            for at in subset:
                spend = worth / valuation.weight if at == subset[0] else 0
                used = added(used, charges(quotas, user, costs[at], spend))
            if fits({}, used, limits):
                choices[-1].append((subset, worth, used))

    def best(depth, given, used):
        if depth == len(choices):
            return 0.0
        return max(
            worth + best(depth + 1, [*given, *subset], added(used, more))
            for subset, worth, more in choices[depth]
            if all(given.count(at) < places[at] for at in subset) and fits(used, more, limits)
        )

    return best(0, [], {})


class Books:
    """What each quota has left, through wins, releases, adjustments and days."""

    def __init__(self, quotas, users):
        self.quotas, self._first = quotas, amounts_of(quotas, users)
        self.amounts, self.day = dict(self._first), 0
        self.used, self.before, self.slots = defaultdict(int), defaultdict(int), {}

    def renews(self, key):
        return self.quotas[key[0]]["renews"]

    def limits(self):
        """What this epoch may use. A flight's `until` is a day of January 1970."""
        limits = {}
        for key, amount in self.amounts.items():
            until = self.quotas[key[0]].get("until")
            days = int(until[-2:]) - self.day if until else 1
            limit = max(0, amount - self.before[key]) / days if days > 0 else 0
            limits[key] = math.floor(limit) if self.quotas[key[0]]["charge"] == "win" else limit
        return limits

    def win(self, id, user, more):
        assert fits(self.used, more, self.limits())
        self.used.update(added(self.used, more))
        held = {key: x for key, x in more.items() if x and self.renews(key) == "release"}
        if held:
            self.slots[id, user] = held

    def release(self, id, user):
        for key, amount in self.slots.pop((id, user)).items():
            self.used[key] -= amount

    def next_day(self):
        self.day += 1
        for key in self.amounts:
            if self.renews(key) == "never":
                self.before[key] += self.used[key]
            else:
                self.amounts[key] = self._first[key]
            if self.renews(key) != "release":
                self.used[key] = 0
