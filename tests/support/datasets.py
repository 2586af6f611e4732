"""The public data sets and reference cases, which live outside the project."""

import csv
import gzip

import numpy as np
from scipy.sparse.csgraph import shortest_path

from allocator import Budget, Quota, TopK, Waterfilling
from allocator.offline.problem import Problem
from allocator.valuations.specs import Linear
from tests.support.outside import folder


def adwords():
    users, catalog = {}, {}
    with (folder("adwords") / "bidder_dataset.csv").open() as file:
        for row in csv.DictReader(file):
            if row["Budget"]:
                users[row["Advertiser"]] = Budget(float(row["Budget"]))
            catalog.setdefault(row["Keyword"], {})[row["Advertiser"]] = float(row["Bid Value"])
    queries = (folder("adwords") / "queries.txt").read_text().splitlines()
    return users, [catalog[query] for query in queries]


def display():
    lines = (folder("display") / "pub3-ads.txt").read_text().splitlines()
    users = {line.split()[1]: TopK(int(float(line.split()[3]) * 100_000)) for line in lines}
    with gzip.open(folder("display") / "pub3-sample.csv.gz", "rt") as file:
        rows = [zip(users, map(float, row), strict=True) for row in csv.reader(file)]
    return users, [{user: offer for user, offer in row if offer} for row in rows]


def display_with_capacities():
    users, arrivals = display()
    return {user: Linear(capacity=each.k) for user, each in users.items()}, arrivals


def wifi():
    with (folder("wifi") / "subcarriers.csv").open() as file:
        rows = list(csv.DictReader(file))
    arrivals = [{user: float(snr) for user, snr in row.items() if user != "id"} for row in rows]
    return dict.fromkeys(arrivals[0], Waterfilling(0.001)), arrivals


def adwords_pool():
    bidders = folder("adwords") / "bidder_dataset.csv"
    return f"""
[pools.ads.roster]
file = "{bidders}"
valuation = "budget"
columns = {{ user = "Advertiser", budget = "Budget" }}

[pools.ads.catalog]
file = "{bidders}"
columns = {{ user = "Advertiser", kind = "Keyword", offer = "Bid Value" }}
"""


def pmed(number):
    """Each vertex's distance to every other, and the number of medians."""
    header, *edges = (folder("pmed") / f"pmed{number}.txt").read_text().strip().splitlines()
    count, _, medians = map(int, header.split())
    lengths = np.zeros((count, count))
    for one, other, cost in (map(int, edge.split()) for edge in edges):
        lengths[one - 1, other - 1] = lengths[other - 1, one - 1] = cost
    return shortest_path(lengths), medians


def gap(name):
    """A generalized assignment problem, to be maximised."""
    agents, jobs, *numbers = map(int, (folder("gap") / name).read_text().split())
    worths, sizes = (
        np.reshape(numbers[:-agents], (2, agents, jobs)).transpose(0, 2, 1).astype(float)
    )
    names = [f"agent-{number}" for number in range(agents)]
    offers = [dict(zip(names, row, strict=True)) for row in worths.tolist()]
    costs = [{"size": dict(zip(names, row, strict=True))} for row in sizes.tolist()]
    size = Quota(each=dict(zip(names, numbers[-agents:], strict=True)))
    return Problem(dict.fromkeys(names, Linear()), offers, quotas={"size": size}, costs=costs)


def llm():
    """Real token counts, with seeded qualities for three models that share one budget."""
    rng, offers, costs = np.random.default_rng(0), [], []
    prices, errors = {"small": 0.2, "medium": 1.0, "large": 5.0}, np.array([1.0, 0.5, 0.2])
    with gzip.open(folder("llm") / "conversation.csv.gz", "rt") as file:
        for row in csv.DictReader(file):
            tokens = float(row["ContextTokens"]) + float(row["GeneratedTokens"])
            qualities = 1 - 0.9 * rng.beta(2, 2) * errors * rng.uniform(0.8, 1, 3)
            offers.append(dict(zip(prices, qualities.tolist(), strict=True)))
            dollars = {model: price * tokens / 1e6 for model, price in prices.items()}
            costs.append({"dollars": dollars, "tokens": tokens})
    total = sum(each["tokens"] for each in costs)
    quotas = {"dollars": Quota(total / 1e6), "tokens": Quota(0.05 * total, users=["large"])}
    return Problem(dict.fromkeys(prices, Linear()), offers, quotas=quotas, costs=costs)
