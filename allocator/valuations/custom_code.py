"""The forms that a custom valuation's code may take, each made into gains and additions."""

import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

from allocator.valuations.base import Offer

# Two values of a plain function may differ by this much, relatively, through rounding alone.
_ROUNDING = 1e-12


@runtime_checkable
class Factory(Protocol):
    """Custom code. Decoders know no such type, so a message can name none unless given a hook."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any: ...


class Incremental(Protocol):
    """Custom code that keeps its own holdings, so that a gain need not go over all of them."""

    def gain(self, offer: Any) -> float:
        """What `offer` would add. It must change nothing."""

    def add(self, offer: Any) -> None:
        """Add `offer` to the holdings."""


class _FromFunction:
    """Gains of a plain function of the held offers. Each costs one call on all of them."""

    def __init__(self, function: Callable[[Sequence[Offer]], float]) -> None:
        self._function = function
        self._held: list[Offer] = []
        self._value: float | None = None

    def gain(self, offer: Offer) -> float:
        if self._value is None:
            self._value = self._evaluate(self._held) if self._held else 0.0
        gain = self._evaluate([*self._held, offer]) - self._value
        return 0.0 if -_ROUNDING * self._value <= gain < 0.0 else gain

    def add(self, offer: Offer) -> None:
        self._held.append(offer)
        self._value = None

    def _evaluate(self, offers: list[Offer]) -> float:
        # As a Python float, since NumPy's narrow types would round the difference of two values.
        return float(self._function([copy.copy(offer) for offer in offers]))


def build(factory: Factory, options: dict[str, Any]) -> tuple[Incremental, Any]:
    """A fresh instance of the code, and whatever curvature it declares."""
    if _takes_held_offers(factory, options):
        source, made = factory, functools.partial(factory, **options)
    else:
        source = made = factory(**options)
    curvature = getattr(source, "curvature", 1.0)
    if hasattr(made, "gain") and hasattr(made, "add"):
        return made, curvature
    if not callable(made):
        raise TypeError("the factory must give a function, or an object with gain and add")
    return _FromFunction(made), curvature


def _takes_held_offers(factory: Factory, options: dict[str, Any]) -> bool:
    if inspect.isclass(inspect.unwrap(factory)):
        return False
    try:
        parameters = list(inspect.signature(factory).parameters.values())
    except ValueError:
        return True  # A built-in such as `max`.
    if not parameters or parameters[0].name in options:
        return False
    first = parameters[0]
    return first.default is first.empty and first.kind <= first.POSITIONAL_OR_KEYWORD
