"""For the structs that every arrival writes to."""

from typing import TypeVar

from msgspec import Struct

S = TypeVar("S", bound=Struct)


def often_written(struct: type[S]) -> type[S]:
    """Take away msgspec's hook on writes, which keeps CPython from its quick way with slots.

    The hook only tells the garbage collector, so `struct` must have `gc=False`.
    """
    for name in "__setattr__", "__delattr__":
        setattr(struct, name, getattr(object, name))
    return struct
