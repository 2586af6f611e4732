"""A random search for sets on which a valuation breaks what the certificate assumes."""

import math
import random
from collections.abc import Mapping, Sequence

import numpy as np

from allocator.errors import NegativeGain
from allocator.valuations.base import Account, Offer
from allocator.valuations.specs import Valuation

_TOLERANCE = 1e-9
# For code that computes in single precision, whose rounding is no counterexample.
_SINGLE_TOLERANCE = 1e-5


class Counterexample(ValueError):
    """A valuation breaks what the certificate assumes. The message names the sets that show it."""


class _NotMonotone(Counterexample):
    """A counterexample in which an offer loses value, which some callers excuse."""


def check_valuation(
    valuation: Valuation,
    offers: Sequence[float | Mapping[str, float]] | None = None,
    *,
    trials: int = 200,
    largest_set: int = 8,
    seed: int = 0,
) -> None:
    """Raise ValueError, with a counterexample, unless `valuation` looks monotone and submodular.

    It also checks that the order of the holdings does not matter, and any declared curvature.
    Sets are drawn from `offers`, which should be typical; by default, numbers from 0.01 to 100.
    Passing is evidence, not proof.

    >>> from allocator import Custom
    >>> check_valuation(Custom(lambda held: sum(held) ** 0.5))
    >>> check_valuation(Custom(lambda held: sum(held) ** 2))  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    allocator.valuations.checking.Counterexample: not submodular: ...
    """
    rng = random.Random(seed)
    if offers is not None and len(offers):
        typical = [dict(x) if isinstance(x, Mapping) else float(x) for x in offers]
    else:
        typical = _numbers(rng, 100) if float in valuation.offer_types else _topics(rng)
    for _ in range(trials):
        _check_set(valuation, typical, largest_set, rng)


def counterexample_among(
    valuation: Valuation,
    offers: list[Offer],
    trials: int,
    largest_set: int = 8,
    excuses_losses: bool = False,
) -> str | None:
    """Describe a counterexample among random sets of these offers, or give None if none is found.

    Sets on which the code raises are passed over: no allocation can hold them.
    """
    rng = random.Random(len(offers))
    for _ in range(trials):
        try:
            _check_set(valuation, offers, largest_set, rng)
        except Counterexample as error:
            if not (excuses_losses and isinstance(error, _NotMonotone)):
                return str(error)
        except ValueError:
            continue
    return None


def counterexample_without_offers(
    valuation: Valuation, trials: int, with_topics: bool
) -> str | None:
    """Look for a counterexample among made-up offers, which are either topics or numbers."""
    rng = random.Random(0)
    if with_topics:
        return counterexample_among(valuation, _topics(rng), trials)
    # Code for probabilities gives negative gains above 1, and thereby rejects such an offer.
    found = counterexample_among(valuation, _numbers(rng, 1), trials)
    return found or counterexample_among(valuation, _numbers(rng, 100), trials, excuses_losses=True)


def _numbers(rng: random.Random, largest: float) -> list[Offer]:
    return [round(10 ** rng.uniform(-2, math.log10(largest)), 3) for _ in range(500)]


def _topics(rng: random.Random) -> list[Offer]:
    return [{x: round(rng.uniform(0.01, 1), 3) for x in rng.sample("abcde", 2)} for _ in range(500)]


def _check_set(
    valuation: Valuation, offers: Sequence[Offer], largest_set: int, rng: random.Random
) -> None:
    held, probe = rng.choices(offers, k=rng.randint(1, largest_set)), rng.choice(offers)
    shuffled = rng.sample(held, len(held))
    try:
        _check_gains(valuation, held, shuffled, probe, _TOLERANCE)
    except Counterexample:
        if not _has_single_precision(valuation, probe):
            raise
        _check_gains(valuation, held, shuffled, probe, _SINGLE_TOLERANCE)


def _has_single_precision(valuation: Valuation, offer: Offer) -> bool:
    """Whether the code is blind to an offer's tenth digit. The type of its result may not tell."""

    def alone(factor: float) -> float:
        def near(amount: float) -> float:
            return float(np.float32(min(amount, 1e38))) * factor

        changed = {x: near(y) for x, y in offer.items()} if isinstance(offer, dict) else near(offer)
        return valuation.open().gain(changed)

    try:
        return alone(1.0) == alone(1.0 - 1e-9)
    except ValueError:
        return False


def _check_gains(
    valuation: Valuation, held: list[Offer], shuffled: list[Offer], probe: Offer, tolerance: float
) -> None:
    account = valuation.open()
    value = 0.0
    alone = before = _gain(account, probe, [], 0.0)
    for count, offer in enumerate(held):
        value += _gain(account, offer, held[:count], tolerance * value)
        account.take(offer)
        account.see(offer)
        after = _gain(account, probe, held[: count + 1], tolerance * value)
        if after > before + tolerance * (value + alone):
            raise Counterexample(
                f"not submodular: {probe} gains {before} on top of {held[:count]}, "
                f"but {after} on top of {held[: count + 1]}"
            )
        before = after
    slack = tolerance * (value + alone)
    if before < (1.0 - (curvature := account.curvature(probe))) * alone - slack:
        raise Counterexample(
            f"curvature above the declared {curvature}: {probe} gains {alone} alone, "
            f"but {before} on top of {held}"
        )
    account, other_value = valuation.open(), 0.0
    for count, offer in enumerate(shuffled):
        other_value += _gain(account, offer, shuffled[:count], slack)
        account.take(offer)
    if abs(value - other_value) > slack:
        raise Counterexample(
            f"order matters: {held} is worth {value}, but {shuffled} {other_value}"
        )


def _gain(account: Account, offer: Offer, held: list[Offer], slack: float) -> float:
    try:
        return account.gain(offer)
    except ValueError as error:
        place = f"for {offer} on top of {held}, {error}"
        if isinstance(error, NegativeGain):
            if error.loss <= slack:
                return 0.0
            raise _NotMonotone(f"not monotone: {place}") from error
        raise ValueError(f"failed: {place}") from error
