"""A random search for sets on which a valuation breaks what the certificate assumes."""

import random
from collections.abc import Mapping, Sequence

from allocator.valuations.base import Account, Offer
from allocator.valuations.specs import Valuation

_TOLERANCE = 1e-9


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
    ValueError: not submodular: ...
    """
    rng = random.Random(seed)

    def draw() -> Offer:
        if offers:
            offer = rng.choice(offers)
            return dict(offer) if isinstance(offer, Mapping) else float(offer)
        if float in valuation.offer_types:
            return round(10 ** rng.uniform(-2, 2), 3)
        return {topic: round(rng.uniform(0.01, 1), 3) for topic in rng.sample("abcde", 2)}

    for _ in range(trials):
        held = [draw() for _ in range(rng.randint(1, largest_set))]
        _check_set(valuation, held, draw(), rng)


def _check_set(valuation: Valuation, held: list[Offer], probe: Offer, rng: random.Random) -> None:
    account = valuation.open()
    value = 0.0
    alone = before = _gain(account, probe, [])
    for count, offer in enumerate(held):
        value += _gain(account, offer, held[:count])
        account.take(offer)
        account.see(offer)
        after = _gain(account, probe, held[: count + 1])
        if after > before + _TOLERANCE * (value + alone):
            raise ValueError(
                f"not submodular: {probe} gains {before} on top of {held[:count]}, "
                f"but {after} on top of {held[: count + 1]}"
            )
        before = after
    slack = _TOLERANCE * (value + alone)
    if before < (1.0 - (curvature := account.curvature(probe))) * alone - slack:
        raise ValueError(
            f"curvature above the declared {curvature}: {probe} gains {alone} alone, "
            f"but {before} on top of {held}"
        )
    shuffled, account, other_value = rng.sample(held, len(held)), valuation.open(), 0.0
    for count, offer in enumerate(shuffled):
        other_value += _gain(account, offer, shuffled[:count])
        account.take(offer)
    if abs(value - other_value) > slack:
        raise ValueError(f"order matters: {held} is worth {value}, but {shuffled} {other_value}")


def _gain(account: Account, offer: Offer, held: list[Offer]) -> float:
    try:
        return account.gain(offer)
    except ValueError as error:
        fault = "failed" if error.__cause__ else "not monotone"
        raise ValueError(f"{fault}: for {offer} on top of {held}, {error}") from error
