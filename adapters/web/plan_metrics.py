"""The metrics on who is off their plan, and on the forecasts of the pools that learn."""

from collections.abc import Callable, Iterator

from prometheus_client.core import Metric

from adapters.web.metric_families import family_of
from allocator.engine.plans import Standings
from allocator.messages.views import ForecastView, PlanView


def plan_metrics(
    pools: list[tuple[str, ForecastView | None, Standings | None]],
) -> Iterator[Metric]:
    """The families for these pools. One with no forecast or no plan has no such samples."""
    learning = [(pool, forecast) for pool, forecast, _ in pools if forecast]
    planned = [(pool, standings) for pool, _, standings in pools if standings]

    def of_pool(name: str, help: str, read: Callable[[ForecastView], float | None]) -> Metric:
        return family_of(name, help, ["pool"], (([pool], read(x)) for pool, x in learning))

    def of_plan(name: str, help: str, read: Callable[[PlanView], float]) -> Metric:
        samples = (
            ([pool, view.quota or "", view.user or "", view.charge], read(view) / view.amount)
            for pool, standings in planned
            for view in standings.behind + standings.ahead
        )
        return family_of(f"plan_{name}_ratio", help, ["pool", "quota", "user", "charge"], samples)

    yield of_pool(
        "learnt_epochs", "The past epochs that the forecast rests on.", lambda x: x.learnt_epochs
    )
    yield of_pool(
        "forecast_arrivals", "The arrivals now expected in this epoch.", lambda x: x.expected
    )
    yield of_pool(
        "forecast_arrivals_by_now",
        "The arrivals that the past epochs foretold up to this moment of the epoch.",
        lambda x: x.foretold_by_now,
    )
    yield family_of(
        "plans",
        "Budgets, capacities and quotas, by how they stand against their plan.",
        ["pool", "standing"],
        (([pool, key], n) for pool, standings in planned for key, n in standings.counts.items()),
    )
    yield of_plan("used", "The share that is used, of those furthest off plan.", lambda x: x.used)
    yield of_plan("due", "The share that their plan has used by now.", lambda x: x.planned)
    yield of_plan("projected", "The share that they will use at this pace.", lambda x: x.projected)
