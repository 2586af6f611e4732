"""Which sets of items may be selected together. Items are numbered from 0."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias


class IndependentSet(Protocol):
    """An independent set that starts empty."""

    def allows(self, item: int) -> bool:
        """Whether the set would still be independent with this item."""

    def add(self, item: int) -> None:
        """Add an item that the set allows."""

    @property
    def is_full(self) -> bool:
        """True only if nothing is allowed. It is a shortcut, so False is always safe."""


@dataclass(frozen=True)
class Uniform:
    """Any `k` items."""

    k: int

    def __post_init__(self) -> None:
        _require_count("k", self.k)


@dataclass(frozen=True)
class Partition:
    """At most `per_group` items from each group, and at most `k` in all if that is given.

    `groups[i]` is the group of item i. `per_group` is one number, or one for each group.
    """

    groups: Sequence[Hashable]
    per_group: int | Mapping[Hashable, int] = 1
    k: int | None = None

    def __post_init__(self) -> None:
        _require_count("k", self.k or 0)
        for group in set(self.groups):
            _require_count(f"the capacity of group {group!r}", self.capacity(group))

    def capacity(self, group: Hashable) -> int:
        """How many items a group may give, or -1 if `per_group` leaves it out."""
        return (
            self.per_group.get(group, -1) if isinstance(self.per_group, Mapping) else self.per_group
        )


@dataclass(frozen=True)
class Graphic:
    """Edges that close no cycle. `edges[i]` is the two ends of item i."""

    edges: Sequence[tuple[Hashable, Hashable]]


# A function says whether a list of items is independent. The bounds hold only for a true matroid.
Matroid: TypeAlias = Uniform | Partition | Graphic | Callable[[list[int]], bool]


def empty_set_maker(matroid: Matroid, item_count: int) -> Callable[[], IndependentSet]:
    """A function that makes a new, empty independent set of this matroid at each call."""
    match matroid:
        case Uniform(k=k):
            return lambda: _Room(k)
        case Partition(groups=described) | Graphic(edges=described) if len(described) != item_count:
            raise ValueError(f"the matroid describes {len(described)} items, not {item_count}")
        case Partition():
            sizes = Counter(matroid.groups)
            rank = sum(min(size, matroid.capacity(group)) for group, size in sizes.items())
            return lambda: _Counts(matroid, rank if matroid.k is None else min(rank, matroid.k))
        case Graphic():
            return lambda: _Forest(matroid.edges)
    return lambda: _Asked(matroid)


def _require_count(name: str, value: int) -> None:
    if isinstance(value, bool) or value != int(value) or value < 0:
        raise ValueError(f"{name} must be a whole number, 0 or more")


class _Room:
    """An independent set of a `Uniform` matroid, which only counts the places left."""

    def __init__(self, k: int) -> None:
        self._left = k

    @property
    def is_full(self) -> bool:
        return not self._left

    def allows(self, item: int) -> bool:
        return self._left > 0

    def add(self, item: int) -> None:
        self._left -= 1


class _Counts:
    """An independent set of a `Partition` matroid, which counts the items from each group."""

    def __init__(self, matroid: Partition, rank: int) -> None:
        self._matroid, self._left = matroid, rank
        self._taken: Counter[Hashable] = Counter()

    @property
    def is_full(self) -> bool:
        return not self._left

    def allows(self, item: int) -> bool:
        group = self._matroid.groups[item]
        return self._left > 0 and self._taken[group] < self._matroid.capacity(group)

    def add(self, item: int) -> None:
        self._taken[self._matroid.groups[item]] += 1
        self._left -= 1


class _Forest:
    """An independent set of a `Graphic` matroid, which finds cycles by union-find."""

    is_full = False

    def __init__(self, edges: Sequence[tuple[Hashable, Hashable]]) -> None:
        self._edges = edges
        self._parents: dict[Hashable, Hashable] = {}

    def allows(self, item: int) -> bool:
        one, other = map(self._root, self._edges[item])
        return one != other

    def add(self, item: int) -> None:
        one, other = map(self._root, self._edges[item])
        self._parents[one] = other

    def _root(self, vertex: Hashable) -> Hashable:
        parents = self._parents
        while vertex in parents:
            # Halving the path keeps later searches short.
            parents[vertex] = vertex_above = parents.get(parents[vertex], parents[vertex])
            vertex = vertex_above
        return vertex


class _Asked:
    """An independent set of a matroid given as a function, which is asked about each item."""

    is_full = False

    def __init__(self, is_independent: Callable[[list[int]], bool]) -> None:
        self._is_independent = is_independent
        self._items: list[int] = []

    def allows(self, item: int) -> bool:
        return bool(self._is_independent([*self._items, item]))

    def add(self, item: int) -> None:
        self._items.append(item)
