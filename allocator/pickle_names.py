"""A pickle names each class by its module, so those names must never stop working."""

import sys
from collections.abc import Mapping

from allocator.messages.certificates import Binding
from allocator.offline.greedy import SelectionBounds

# Where the first release had the classes that have moved since.
_FIRST_HOMES = {
    "messages": ["Decision", "Certificate", "Witness", "Bounds", "Binding"],
    "valuations.base": ["Valuation"],
    "valuations.budget": ["Budget"],
    "valuations.coverage": ["Coverage"],
    "valuations.custom": ["Custom"],
    "valuations.linear": ["Linear"],
    "valuations.log": ["Log"],
    "valuations.power": ["Power"],
    "valuations.reach": ["Reach"],
    "valuations.top_k": ["TopK"],
    "valuations.waterfilling": ["Waterfilling"],
}


def fix_names(public: Mapping[str, object]) -> None:
    """Let new pickles name the package itself, which no move changes, and old ones still load."""
    # Two classes are not public, but are part of values that are.
    named = {**public, "Binding": Binding, "SelectionBounds": SelectionBounds}
    for name, kind in named.items():
        # An error's module shows in tracebacks, which a program's own doctests may compare.
        if isinstance(kind, type) and not issubclass(kind, Exception):
            kind.__module__ = "allocator"
            setattr(sys.modules["allocator"], name, kind)
    for module, names in _FIRST_HOMES.items():
        for name in names:
            setattr(sys.modules[f"allocator.{module}"], name, named[name])
