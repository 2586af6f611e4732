"""Each policy's welfare as a share of the bound on the optimum."""

from allocator.offline.comparison import compare_with
from allocator.offline.greedy_m import greedy_m
from allocator.offline.problem import Problem, carry_out, grouped, run_online
from tests.support import datasets, streams
from tests.support.epochs import welfare_with_spread


def shares(users, arrivals):
    problem = Problem(users, arrivals)
    hindsight = carry_out(problem, grouped(greedy_m(problem)), greedy=True)
    comparison = compare_with(problem, hindsight, with_history=False)
    welfare = {name: each.welfare for name, each in comparison.allocations.items()}
    variants = {
        "0.33": {"guarantee": 0.33},
        "low": {"expected_arrivals": round(0.8 * len(arrivals))},
        "high": {"expected_arrivals": round(1.25 * len(arrivals))},
    }
    for name, options in variants.items():
        welfare[name] = run_online(problem, problem.open("paced", **options)).welfare
    welfare["spread"] = welfare_with_spread(users, arrivals)
    return {name: each / comparison.upper_bound for name, each in welfare.items()}


def policies():
    users, queries = datasets.adwords()
    cases = {
        "AdWords": (users, queries),
        "AdWords, sorted by keyword": (users, sorted(queries, key=lambda x: list(x.items()))),
        "display": datasets.display(),
        "display, with hard capacities": datasets.display_with_capacities(),
        "Wi-Fi, 52 arrivals": datasets.wifi(),
        "seeded, contended budgets": streams.contended_budgets(),
        **{f"seeded `{kind}`": streams.steady(kind) for kind in streams.STEADY_KINDS},
    }
    columns = "greedy", "balance", "paced", "0.33", "spread", "low", "high", "greedy_m", "best"
    print(f"\n| data | {' | '.join(columns)} |")
    for name, case in cases.items():
        found = shares(*case)
        print(f"| {name} | {' | '.join(f'{found[each]:.4f}' for each in columns)} |", flush=True)
