"""How a quota stands, in plain words: for the terminal, the reports and the status page."""

from adapters import wording
from allocator.messages.views import QuotaView

HEADINGS = "quota", "used", "price"
# A quota that is named after one of these is counted in it.
_UNITS = {"dollar", "euro", "pound", "cent", "credit", "token", "byte", "second", "minute", "hour"}


def cells(view: QuotaView) -> list[str]:
    """One amount as a row of plain text, in the order of `HEADINGS`."""
    name = view.quota if view.user is None else f"{view.quota}, for {view.user}"
    used = wording.used_of(view.used, view.amount)
    if view.renews == "release":
        used += ", held now"
    elif view.renews == "never":
        used += f"; in this epoch {wording.used_of(view.epoch_used, view.epoch_amount)}"
    return [name, used, meaning(view)]


def meaning(view: QuotaView) -> str:
    """A quota's price, as what it says about the best allocation in hindsight."""
    if view.renews == "release":
        return "none, as it renews on release"
    unit = view.quota.casefold().removesuffix("s")
    unit = "win" if view.charge == "win" else unit if unit in _UNITS else "unit"
    if not view.price:
        return f"no sign that one more {unit} would have helped"
    return f"one more {unit} would have added about {wording.amount(float(f'{view.price:.2g}'))}"


def share_used(view: QuotaView) -> float:
    """The part of the epoch's amount that is used, from 0 to 1. It is 0 if there is none."""
    return min(1.0, view.epoch_used / view.epoch_amount) if view.epoch_amount else 0.0
