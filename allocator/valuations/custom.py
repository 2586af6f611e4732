"""`custom`: the user's own monotone submodular function. Its price is a set of offers."""

import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self, runtime_checkable

import msgspec

from allocator.errors import Rejected, quote
from allocator.messages.limits import LARGEST_NUMBER
from allocator.valuations.base import Account, Offer, Valuation, require_number

# Two values of a plain function may differ by this much, relatively, through rounding alone.
_ROUNDING = 1e-12


@runtime_checkable
class Factory(Protocol):
    """Code. Decoders know no such type, so a message can name none unless given a hook."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any: ...


@runtime_checkable
class Incremental(Protocol):
    def gain(self, offer: Any) -> float:
        """What `offer` would add. It must change nothing."""

    def add(self, offer: Any) -> None: ...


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
        return self._function([copy.copy(offer) for offer in offers])


class CustomAccount(Account[Offer], gc=False):
    """Foreign code is called behind a guard, and rebuilt from `held` after any failure."""

    make: Callable[[], tuple[Incremental, float]]
    held: list[Offer] = []
    declared_curvature: float = 1.0
    live: Incremental | None = None

    def gain(self, offer: Offer) -> float:
        gain: float = self._call(lambda live: float(live.gain(copy.copy(offer))))
        if not 0.0 <= gain <= LARGEST_NUMBER:
            self.live = None
            raise _failure(f"gave a gain of {gain}, outside 0 to {LARGEST_NUMBER:g}")
        return self.weight * gain

    def take(self, offer: Offer) -> None:
        self._call(lambda live: live.add(copy.copy(offer)))
        self.held.append(offer)

    def see(self, offer: Offer) -> bool:
        # Recovery asks for no gains, and only the code itself knows its declared curvature.
        self._call(lambda live: None)
        return False

    def curvature(self, including: Offer | None = None) -> float:
        return self.declared_curvature

    def dump(self) -> bytes:
        return msgspec.msgpack.encode((self.held, self.declared_curvature))

    def load(self, state: bytes) -> Self:
        self.held, self.declared_curvature = msgspec.msgpack.decode(state)
        return self

    def _call(self, action: Callable[[Incremental], Any]) -> Any:
        try:
            if self.live is None:
                self.live, self.declared_curvature = self.make()
                for offer in self.held:
                    self.live.add(copy.copy(offer))
            return action(self.live)
        except (Exception, SystemExit) as error:
            self.live = None
            raise _failure(f"raised {quote(error)}") from error


def _failure(what: str) -> Rejected:
    return Rejected("valuation_failed", f"a custom valuation {what}")


class Custom(Valuation, frozen=True, tag="custom"):
    """Your own valuation. `factory` is any of these, and is called with `options`:

    - a function of the list of held offers;
    - a class with `gain(offer)` and `add(offer)`;
    - a function that returns such a function, or an instance of such a class.

    The curvature counts as 1, unless `curvature` or an attribute of that name declares less.

    >>> Custom(lambda held: sum(held) ** 0.5).open().gain(4.0)
    2.0
    """

    factory: Factory
    options: dict[str, Any] = {}
    curvature: float | None = None

    majorant = None
    offer_types = (float, dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.curvature is not None:
            require_number("curvature", self.curvature, 0.0, 1.0)

    def open(self) -> CustomAccount:
        return CustomAccount(float(self.weight), self.build)

    def build(self) -> tuple[Incremental, float]:
        """A fresh instance of the foreign code, and the curvature that it declares."""
        options = copy.deepcopy(self.options)
        if _takes_held_offers(self.factory, options):
            source, made = self.factory, functools.partial(self.factory, **options)
        else:
            source = made = self.factory(**options)
        curvature = getattr(source, "curvature", 1.0) if self.curvature is None else self.curvature
        require_number("curvature", curvature, 0.0, 1.0)
        if isinstance(made, Incremental):
            return made, float(curvature)
        if not callable(made):
            raise TypeError("the factory must give a function, or an object with gain and add")
        return _FromFunction(made), float(curvature)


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
