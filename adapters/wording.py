"""A certificate in plain words. Rounding never makes a claim stronger."""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from msgspec.structs import asdict

from allocator.engine.epoch import Epoch
from allocator.errors import listed
from allocator.messages.arrivals import Decision, Waiting, winners_of
from allocator.messages.certificates import Certificate, Price
from allocator.messages.views import UserView
from allocator.valuations.specs import Valuation

# Custom code runs in this process, and may have changed the thread's own context.
_DECIMALS = Context(prec=28)
_LARGEST_WRITTEN_OUT = 1e15
ON_OVERRUNS = "Raise expected_arrivals, or set learn = true so that pacing follows the clock."


def title(certificate: Certificate) -> str:
    """A heading that names the certificate's pool and epoch."""
    count = f"{certificate.arrivals:,} arrival{'' if certificate.arrivals == 1 else 's'}"
    return f"Pool {certificate.pool}, epoch {certificate.epoch}: {count}"


def answer(given: Decision | Waiting) -> str:
    """What became of an arrival, as a sentence."""
    if isinstance(given, Waiting):
        return f"{given.id} waits in the line of pool {given.pool}, as nobody can take it."
    names = listed([each.user for each in winners_of(given)]) or "nobody"
    waited = f" after waiting {duration(given.waited)}" if given.waited else ""
    reason = f" ({given.reason})" if given.reason else ""
    if given.reason and given.user is not None:
        reason = f", and a place stayed empty{reason}"
    where = f"seq {given.seq:,} of pool {given.pool}, in epoch {given.epoch}"
    return f"{given.id} went to {names}{waited}{reason}. It is {where}."


def ratio(value: float | None) -> str:
    """A ratio to four decimals, rounded down."""
    return "-" if value is None else f"{_rounded(value, 4, ROUND_FLOOR):f}"


def percent(value: float) -> str:
    """A share as a percentage with at most one decimal, rounded down."""
    return f"{_rounded(value, 3, ROUND_FLOOR).scaleb(2, _DECIMALS).normalize(_DECIMALS):f}%"


def amount(value: float | None, up: bool = False) -> str:
    """An amount to six digits, and to at least two decimals. A bound is rounded `up`."""
    if value is None:
        return "unknown"
    decimals = 5 - math.floor(math.log10(value or 1))
    rounding = ROUND_CEILING if up else ROUND_HALF_EVEN
    if value and not 1e-6 <= value < _LARGEST_WRITTEN_OUT:
        return f"{_rounded(value, decimals, rounding).normalize(_DECIMALS):e}"
    return f"{_rounded(value, max(2, decimals), rounding).normalize(_DECIMALS):,f}"


def _rounded(value: float, decimals: int, rounding: str) -> Decimal:
    """A float's last digits are noise, which must not push 0.3 up to 0.300001."""
    return Decimal(f"{value:.15g}").quantize(Decimal(f"1e{-decimals}"), rounding, _DECIMALS)


def price(value: Price | None, of_capacity: float | None = None) -> str:
    """A user's price for a table's cell. That of their capacity comes first, if they have one."""
    if of_capacity:
        return f"{price(of_capacity)} a win"
    if isinstance(value, dict):
        return f"{len(value)} topic(s)"
    if isinstance(value, list):
        return f"{len(value)} held"
    if value is None:
        return "-"
    if value >= _LARGEST_WRITTEN_OUT:
        return f"{value:.4g}"
    return f"{Decimal(f'{value:.4g}'):,f}" if value >= 1e-4 else "about 0" if value else "0"


def kind(valuation: Valuation) -> str:
    """The valuation's name, as a configuration spells it."""
    return str(type(valuation).__struct_config__.tag)


def best_bound(certificate: Certificate) -> str:
    """The name of the bound that gives the certificate its ratio."""
    bounds = asdict(certificate.bounds)
    return max(bounds, key=lambda name: bounds[name] or 0.0)


def meaning(certificate: Certificate, condition: str = "") -> str:
    """What the certificate proves, in sentences. `condition` is what the best allocation does."""
    if certificate.counterexample is not None:
        return f"Nothing is proved, because {certificate.counterexample}"
    if not certificate.arrivals:
        return "No arrivals in this epoch yet, so there is nothing to lose."
    ignored = ""
    if certificate.ignores:
        ignored = (
            f" That best allocation is free of {' and '.join(certificate.ignores)}, so the ratio "
            "is true but may be lower than the pool's rules allow."
        )
    which, none = (f" that {condition}", "no such one") if condition else ("", "none")
    return (
        f"These decisions are worth at least {percent(certificate.ratio)} of the best allocation "
        f"in hindsight{which}: {none} is worth more than "
        f"{amount(certificate.upper_bound, up=True)}. "
        f"The {best_bound(certificate)} bound proves it.{ignored}"
    )


def pacing(epoch: Epoch) -> str:
    """What a reader of the ratio must know about `paced` and `spread`, if anything."""
    if not epoch.progress.expected and (pacers := epoch.pacers()):
        effects = " and ".join(f"{name} {effect}" for name, effect in pacers.items())
        if epoch.roster.options.learn:
            return f"Until the pool is given a time, it has no forecast, and {effects}."
        return f"With no expected_arrivals and no earlier epoch, {effects}."
    if epoch.has_overrun:
        return (
            f"More than the {epoch.progress.expected:,} expected arrivals have come, and nothing "
            f"was saved for the rest. {ON_OVERRUNS}"
        )
    if epoch.is_saving and epoch.arrivals:
        count = "the" if epoch.progress.learner else f"{epoch.progress.expected:,}"
        return (
            f"The pool is saving for {count} expected arrivals. The best "
            "allocation so far saves nothing, so until then the ratio is low by design."
        )
    return ""


def shadow(policy: str, welfare: float, own_welfare: float) -> str:
    """How a shadow policy compares with the pool's own, as a clause."""
    if not own_welfare or welfare > 1000 * own_welfare:
        return f"{policy} would have earned {amount(welfare)}"
    change = welfare / own_welfare - 1.0
    if abs(change) < 0.0005:
        return f"{policy} would have earned the same"
    return f"{policy} would have earned {abs(change):.1%} {'more' if change > 0 else 'less'}"


def fill(placed: int, arrivals: int) -> str:
    """How many arrivals found a winner, as a sentence."""
    return f"{placed:,} of {arrivals:,} arrivals went to somebody ({percent(placed / arrivals)})."


def out_of(count: int, limit: int | None) -> str:
    """A count with its limit, as in "3 of 5", or alone if there is none."""
    return f"{count:,}" if limit is None else f"{count:,} of {limit:,}"


def wins(view: UserView) -> str:
    """A user's wins, with their capacity and what they lack of their minimum."""
    lacking = f", {view.shortfall:,} short" if view.shortfall else ""
    return out_of(view.wins, view.capacity) + lacking


def shortfalls(lacking: Mapping[str, int]) -> str:
    """Who is below their minimum and by how much, as a sentence, or nothing if nobody is."""
    if not lacking:
        return ""
    worst = sorted(lacking, key=lambda user: -lacking[user])
    return (
        f"{len(lacking):,} user(s) are short of their minimum, by {sum(lacking.values()):,} "
        f"win(s) in all: {listed([f'{user} ({lacking[user]:,})' for user in worst])}."
    )


def spend(view: UserView) -> str:
    """What a user has spent of their budget, if they have one."""
    return "-" if view.budget is None else f"{amount(view.spent)} of {amount(view.budget)}"


def seconds(value: float) -> str:
    """A length of time, to a hundredth of a second if it is short."""
    return f"{value:,.2f} s" if 0 < value < 100 else f"{value:,.0f} s"


def duration(value: float) -> str:
    """A length of time in its two largest units, for people who think in minutes and hours."""
    minutes, rest = divmod(round(value), 60)
    hours, minutes = divmod(minutes, 60)
    if hours >= 48:
        return f"{hours // 24:,} d {hours % 24} h"
    if hours or minutes:
        return f"{hours} h {minutes} min" if hours else f"{minutes} min {rest} s"
    return f"{value:.2g} s"


def line(length: int, oldest_wait_seconds: float) -> str:
    """How the waiting line stands, as a sentence."""
    if not length:
        return "The line is empty."
    count = "1 arrival waits" if length == 1 else f"{length:,} arrivals wait"
    return f"{count} in the line, the oldest for {seconds(oldest_wait_seconds)}."
