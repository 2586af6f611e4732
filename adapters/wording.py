"""A certificate in plain words. Rounding never makes a claim stronger, beyond its own 1e-9."""

import math

from msgspec.structs import asdict

from allocator.messages.certificates import Certificate, Price
from allocator.valuations.base import Valuation

POLICY_KNOWS = {"greedy": "the past", "balance": "the past", "greedy_m": "the whole log"}


def title(certificate: Certificate) -> str:
    return f"Pool {certificate.pool}, epoch {certificate.epoch}: {certificate.arrivals:,} arrivals"


def ratio(value: float | None) -> str:
    return "-" if value is None else f"{math.floor(value * 1e4 + 1e-5) / 1e4:.4f}"


def percent(value: float) -> str:
    return f"{math.floor(value * 1e3 + 1e-6) / 10:g}%"


def amount(value: float | None, up: bool = False) -> str:
    if value is None:
        return "unknown"
    if value and not 1e-3 <= value < 1e15:
        return f"{value * (1 + 5e-6 * up):.6g}"
    decimals = max(2, 5 - math.floor(math.log10(value or 1)))
    rounded = math.ceil(value * 10**decimals * (1 - 1e-9)) / 10**decimals if up else value
    return f"{rounded:,.{decimals}f}".rstrip("0").rstrip(".")


def price(value: Price | None) -> str:
    if isinstance(value, dict):
        return f"{len(value)} topic(s)"
    if isinstance(value, list):
        return f"{len(value)} held"
    return "-" if value is None else f"{value:.4g}"


def kind(valuation: Valuation) -> str:
    return str(type(valuation).__struct_config__.tag)


def best_bound(certificate: Certificate) -> str:
    bounds = asdict(certificate.bounds)
    return max(bounds, key=lambda name: bounds[name] or 0.0)


def meaning(certificate: Certificate) -> str:
    if not certificate.arrivals:
        return "No arrivals in this epoch yet, so there is nothing to lose."
    return (
        f"These decisions are worth at least {percent(certificate.ratio)} of the best allocation "
        f"in hindsight: none is worth more than {amount(certificate.upper_bound, up=True)}. "
        f"The {best_bound(certificate)} bound proves it."
    )
