"""A forecast and the plans that follow from it, in plain words."""

from collections.abc import Mapping

from adapters import wording
from allocator.messages.views import ForecastView, PlanView

HEADINGS = "limit", "standing", "used", "planned", "projected"
_STANDINGS = {"behind": "behind", "on_plan": "on plan", "ahead": "ahead"}


def forecast(view: ForecastView, has_ended: bool = False) -> str:
    """The forecast beside the arrivals, in sentences."""
    come = f"{view.arrivals:,} {'came' if has_ended else 'have come'}"
    expected = "" if has_ended or not view.expected else f", and {view.expected:,} are now expected"
    if view.foretold is None:
        basis = "No earlier epoch has been learnt from, so arrivals are taken to be even in time"
        return f"{basis}. {come}{expected}."
    epochs = (
        "1 earlier epoch" if view.learnt_epochs == 1 else f"{view.learnt_epochs} earlier epochs"
    )
    by_now = "" if has_ended else f", {view.foretold_by_now:,} of them by now"
    return f"The forecast from {epochs} was {view.foretold:,} arrivals{by_now}. {come}{expected}."


def standings(counts: Mapping[str, int]) -> str:
    """How many limits stand each way, as a sentence, or nothing if there are none."""
    said = ", ".join(f"{counts[key]:,} {words}" for key, words in _STANDINGS.items())
    return f"Budgets, capacities and quotas: {said}." if any(counts.values()) else ""


def cells(view: PlanView) -> list[str]:
    """One limit as a row of plain text, in the order of `HEADINGS`."""
    name = view.quota or ("budget" if view.charge == "spend" else "capacity")
    return [
        name if view.user is None else f"{name}, for {view.user}",
        _STANDINGS[view.standing],
        wording.used_of(view.used, view.amount),
        f"{view.planned / view.amount:.0%}",
        f"{min(1.0, view.projected / view.amount):.0%}",
    ]
