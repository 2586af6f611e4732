"""One thing for each pool, which lasts as long as its epoch."""

from collections.abc import Callable
from typing import Generic, TypeVar

from allocator.engine.epoch import Epoch

T = TypeVar("T")


class Latest(Generic[T]):
    """It is replaced only when a later epoch's is asked for, as an epoch may get no arrival."""

    def __init__(
        self, make: Callable[[Epoch], T], replaced: Callable[[Epoch, T], object] = lambda *_: None
    ) -> None:
        self._make, self._replaced = make, replaced
        self._by_pool: dict[str, tuple[Epoch, T]] = {}

    def of(self, epoch: Epoch) -> T:
        kept = self._by_pool.get(epoch.pool)
        if kept is None or kept[0] is not epoch:
            if kept:
                self._replaced(*kept)
            kept = self._by_pool[epoch.pool] = epoch, self._make(epoch)
        return kept[1]
