"""A certificate in plain words. Rounding never makes a claim stronger."""

import math
from collections.abc import Mapping
from datetime import datetime
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from msgspec.structs import asdict

from allocator.engine.epoch import Epoch
from allocator.errors import listed
from allocator.figures import counted, figure, told_apart
from allocator.messages.arrivals import Decision, Waiting, winners_of
from allocator.messages.certificates import Certificate, Price
from allocator.messages.views import UserView
from allocator.roster import User
from allocator.schedule import time_zone
from allocator.valuations.specs import Valuation

# Custom code runs in this process, and may have changed the thread's own context.
_DECIMALS = Context(prec=28)
_LARGEST_WRITTEN_OUT = 1e15
_DUTIES = {"concurrency": "wait until a user is free", "minimum": "meet the minimums"}
ON_OVERRUNS = "Raise expected_arrivals, or set learn = true so that pacing follows the clock."


def title(certificate: Certificate) -> str:
    """A heading that names the certificate's pool and epoch."""
    count = counted(certificate.arrivals, "arrival")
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


def rough(value: float) -> str:
    """An amount for a glance: to two decimals, or to three digits if it is small."""
    if not 10 <= value < _LARGEST_WRITTEN_OUT:
        return figure(value, 3)
    return f"{value:,.0f}" if value >= 1e5 or value == round(value) else f"{value:,.2f}"


def used_of(used: float, whole: float) -> str:
    """How much of an amount is used, as money is written: "2.13 of 4.00", or "3 of 5".

    What is neither nothing nor all never reads as if it were.
    """
    if not 1e-6 <= whole < _LARGEST_WRITTEN_OUT or used >= _LARGEST_WRITTEN_OUT:
        return f"{amount(used)} of {amount(whole)}"
    if used == round(used) and whole == round(whole):
        return f"{used:,.0f} of {whole:,.0f}"
    decimals = max(2, 1 - math.floor(math.log10(whole)))
    part, limit = f"{used:,.{decimals}f}", f"{whole:,.{decimals}f}"
    is_all = math.isclose(used, whole, rel_tol=1e-12)
    if (part == limit and not is_all) or (used and not round(used, decimals)):
        part, limit = told_apart(used, whole)
    return f"{part} of {limit}"


def date(moment: float, zone: str, form: str = "%d %b %Y, %H:%M %Z") -> str:
    """Seconds since 1970 as the local date and time."""
    return datetime.fromtimestamp(moment, time_zone(zone)).strftime(form)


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


def absence(user: User) -> str:
    """Why a user takes no part, in a word or two, or nothing if they do."""
    if user.is_retired:
        return "paused" if user.is_paused else "removed"
    return "outside dates" if user.is_away else ""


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
        rules = " and ".join("the minimums" if x == "minimum" else x for x in certificate.ignores)
        ignored = (
            f" That best allocation is free of {rules}, so the ratio is true but may be lower than "
            "the pool's rules allow."
        )
    which, none = (f" that {condition}", "no such one") if condition else ("", "none")
    return (
        f"These decisions are worth at least {percent(certificate.ratio)} of the best allocation "
        f"in hindsight{which}: {none} is worth more than "
        f"{amount(certificate.upper_bound, up=True)}. "
        f"The {best_bound(certificate)} bound proves it.{ignored}"
    )


def promise(certificate: Certificate, is_saving: bool) -> str:
    """What the certificate proves, in one sentence that also says why it may be low."""
    if certificate.counterexample is not None or not certificate.arrivals:
        return meaning(certificate)
    duties = ["save for later"] if is_saving else []
    duties += [_DUTIES.get(key, f"obey {key}") for key in certificate.ignores]
    duties[3:] = ["obey some other limits"] if duties[3:] else []
    free = f", which need not {' or '.join(duties)}" if duties else ""
    share = percent(certificate.ratio)
    return f"These decisions are worth at least {share} of the best allocation in hindsight{free}."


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
    share = percent(placed / arrivals)
    return f"{placed:,} of {counted(arrivals, 'arrival')} went to somebody ({share})."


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
        f"{counted(len(lacking), 'user')} {'is' if len(lacking) == 1 else 'are'} short of their "
        f"minimum, by {counted(sum(lacking.values()), 'win')} in all: "
        f"{listed([f'{user} ({lacking[user]:,})' for user in worst])}."
    )


def spend(view: UserView) -> str:
    """What a user has spent of their budget, if they have one."""
    return "-" if view.budget is None else used_of(view.spent or 0.0, view.budget)


def duration(value: float) -> str:
    """A length of time in its two largest units."""
    minutes, rest = divmod(round(value), 60)
    hours, minutes = divmod(minutes, 60)
    if hours >= 48:
        return f"{hours // 24:,} d {hours % 24} h"
    if hours or minutes:
        return f"{hours} h {minutes} min" if hours else f"{minutes} min {rest} s"
    return f"{round(value, 3):.2g} s"


def line(length: int, oldest_wait_seconds: float) -> str:
    """How the waiting line stands, as a sentence."""
    if not length:
        return "The line is empty."
    count = "1 arrival waits" if length == 1 else f"{length:,} arrivals wait"
    return f"{count} in the line, the oldest for {duration(oldest_wait_seconds)}."
