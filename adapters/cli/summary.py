"""Results for people to read. Names are printed as text, never as markup."""

import heapq
import shutil
from typing import TextIO

from msgspec.structs import asdict
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from adapters import plan_wording, quota_wording, wording
from adapters.logs import printable
from adapters.wait_summary import WaitSummary, in_words
from allocator.bids import Bidder
from allocator.certificate.solver import appetites
from allocator.engine.certifying import certificate_of, witness_of
from allocator.engine.epoch import Epoch
from allocator.engine.plans import forecast_of
from allocator.engine.quota_views import fullest_quotas
from allocator.engine.views import shortfalls_of
from allocator.messages.certificates import Certificate
from allocator.messages.views import PlanView, QuotaView

_MOST_USERS, _MOST_QUOTAS = 10, 20
_BINDS_BELOW = 0.1
_NOTHING_OFFERED = "No arrival had an offer that a user could take, so the ratio says nothing."
_PRICES = (
    "Appetite is what a user's price leaves of their offers' face value. Near 0%, that user's "
    "budget or other limit binds, and more would raise the optimum. Near 100%, more would add "
    "little: what is scarce is arrivals for them, or a quota that they share."
)


def console(out: TextIO, widest: int = 100) -> Console:
    """A console that prints users' text as it is, and never reads it as markup."""
    width = min(widest, shutil.get_terminal_size().columns) if out.isatty() else widest
    return Console(file=out, markup=False, highlight=False, emoji=False, width=width)


def table(*headings: str, text_columns: int = 1) -> Table:
    """A table without lines. Its first columns hold text, and the rest hold numbers."""
    grid = Table(box=None, padding=(0, 0, 0, 2), header_style="dim", show_header=any(headings))
    for place, heading in enumerate(headings):
        grid.add_column(
            heading, justify="left" if place < text_columns else "right", overflow="fold"
        )
    return grid


def describe(certificate: Certificate, condition: str = "") -> RenderableType:
    """A certificate for the terminal: its title, its figures and what they mean."""
    bounds = ", ".join(
        f"{name} {wording.ratio(bound)}"
        for name, bound in asdict(certificate.bounds).items()
        if bound is not None
    )
    facts = table("", "", text_columns=2)
    facts.add_row("welfare", wording.amount(certificate.welfare))
    facts.add_row("certified ratio", Text(wording.ratio(certificate.ratio), "bold green"))
    facts.add_row("bounds", bounds or "-")
    is_empty = certificate.arrivals and certificate.upper_bound == 0
    meaning = _NOTHING_OFFERED if is_empty else wording.meaning(certificate, condition)
    return Group(Text(wording.title(certificate), "bold"), facts, Text(meaning))


def print_replay(
    out: TextIO, epochs: list[Epoch], waits: dict[str, WaitSummary], rejected: int, duplicates: int
) -> None:
    """Print each epoch's certificate, waits and leading users, and a count of the log's faults."""
    screen = console(out)
    for epoch in epochs:
        screen.print(describe(certificate_of(epoch)))
        if pacing := wording.pacing(epoch):
            screen.print(pacing)
        if lacking := shortfalls_of(epoch):
            screen.print(printable(wording.shortfalls(lacking)))
        if forecast := forecast_of(epoch):
            screen.print(plan_wording.forecast(forecast, forecast.expected == forecast.arrivals))
        if (summary := waits.get(epoch.pool)) is not None:
            scope = ["Over all epochs:"] if summary.decisions > epoch.arrivals else []
            screen.print("", *scope, *in_words(summary), sep="\n")
        if views := fullest_of(epoch):
            screen.print("", quotas(views), sep="\n")
        if epoch.bidders.by_name:
            screen.print("", _users(epoch), "", sep="\n")
    if any(epoch.bidders.by_name for epoch in epochs):
        screen.print(_PRICES)
    screen.print(counts(rejected, duplicates))


def quotas(
    views: list[QuotaView], on_the_rest: str = "", has_prices: bool = True
) -> RenderableType:
    """A table of the fullest of these amounts."""
    width = len(quota_wording.HEADINGS) - (not has_prices)
    grid = table(*quota_wording.HEADINGS[:width], text_columns=width)
    for view in heapq.nlargest(_MOST_QUOTAS, views, key=quota_wording.share_used):
        grid.add_row(*map(printable, quota_wording.cells(view)[:width]))
    if len(views) <= _MOST_QUOTAS:
        return grid
    return Group(grid, Text(f"  and more, none of them fuller{on_the_rest}"))


def plans(views: list[PlanView], on_the_rest: str) -> RenderableType:
    """A table of the first of these limits."""
    grid = table(*plan_wording.HEADINGS, text_columns=2)
    for view in views[:_MOST_QUOTAS]:
        grid.add_row(*map(printable, plan_wording.cells(view)))
    return Group(grid, Text(f"  and more{on_the_rest}")) if views[_MOST_QUOTAS:] else grid


def fullest_of(epoch: Epoch) -> list[QuotaView]:
    """Enough of an epoch's amounts for `quotas` to show, and to tell whether there are more."""
    return fullest_quotas(epoch, epoch.dual.prices(), _MOST_QUOTAS + 1)


def counts(rejected: int, duplicates: int) -> str:
    """The closing line about the records that got no new decision."""
    return f"{rejected:,} rejected, {duplicates:,} duplicate(s)."


def _users(epoch: Epoch) -> RenderableType:
    witness, bidders = witness_of(epoch), epoch.bidders.by_name
    appetite = appetites(epoch.history, epoch.dual.prices())
    welfare = {user: bidder.winnings.gains.value() for user, bidder in bidders.items()}
    grid = table(
        "user",
        "valuation",
        "won",
        "welfare",
        "share",
        "price",
        "appetite",
        "their limit",
        text_columns=2,
    )
    for user in heapq.nsmallest(_MOST_USERS, welfare, key=lambda user: (-welfare[user], user)):
        left = appetite.get(user, 0.0)
        grid.add_row(
            printable(user),
            wording.kind(bidders[user].valuation),
            f"{bidders[user].wins:,}",
            wording.amount(welfare[user]),
            f"{welfare[user] / (witness.certificate.welfare or 1):.1%}",
            wording.price(witness.prices.get(user), witness.capacity_prices.get(user)),
            f"{left:.0%}",
            _state(left, bidders[user]),
        )
    if len(welfare) <= _MOST_USERS:
        return grid
    binding = sum(appetite.get(user, 0.0) < _BINDS_BELOW for user in welfare)
    more = f"  and {len(welfare) - _MOST_USERS:,} more; a limit binds for {binding:,} in all"
    return Group(grid, Text(more))


def _state(appetite: float, bidder: Bidder) -> str:
    """Whether the user's own limit holds them back, under that limit's name."""
    if appetite > 1 - _BINDS_BELOW:
        return "does not bind"
    limits = [("budget", bidder.budget), ("capacity", bidder.capacity)]
    name = " or ".join(name for name, account in limits if account is not None)
    return f"{name} {'binds' if appetite < _BINDS_BELOW else 'partly binds'}".strip()
