"""A sorted multiset of floats that keeps a summary of every subtree, in logarithmic time.

A key's priority comes from the key alone, so the tree's shape, and with it every rounding in the
summaries, depends on the contents and not on the order they came in. Nodes never change.
"""

from collections.abc import Callable
from typing import Any, Final, final

from mypy_extensions import mypyc_attr

_PRIME: Final = 2**61 - 1


@mypyc_attr(acyclic=True)
class Summary:
    """What is known of a run of keys. A user of the tree subclasses it, and gives `join`."""

    def join(self, above: Any) -> "Summary":
        """The summary of these keys together with larger ones."""
        raise NotImplementedError


@final
@mypyc_attr(acyclic=True)
class Node:
    """One key with its copies. `own` summarises those, and `whole` the subtree that they head."""

    def __init__(
        self,
        key: float,
        copies: int,
        priority: int,
        own: Summary,
        below: "Node | None",
        above: "Node | None",
    ) -> None:
        self.key, self.copies, self.priority = key, copies, priority
        self.own, self.below, self.above = own, below, above
        whole = own if below is None else below.whole.join(own)
        self.whole: Summary = whole if above is None else whole.join(above.whole)

    def between(self, below: "Node | None", above: "Node | None") -> "Node":
        """A copy of this node with other subtrees."""
        return Node(self.key, self.copies, self.priority, self.own, below, above)


def add(
    tree: Node | None, key: float, copies: int, summarise: Callable[[float, int], Summary]
) -> Node | None:
    """The tree with `copies` more of `key`; a negative number removes some."""
    if tree is None:
        # Scrambled, so that keys in order still give a balanced tree.
        priority = pow(hash(key) + 0x9E3779B97F4A7C1, 17, _PRIME)
        return Node(key, copies, priority, summarise(key, copies), None, None)
    if key == tree.key:
        copies += tree.copies
        if not copies:
            return _merge(tree.below, tree.above)
        return Node(key, copies, tree.priority, summarise(key, copies), tree.below, tree.above)
    if key < tree.key:
        child = add(tree.below, key, copies, summarise)
        if child is not None and child.priority >= tree.priority:
            return child.between(child.below, tree.between(child.above, tree.above))
        return tree.between(child, tree.above)
    child = add(tree.above, key, copies, summarise)
    if child is not None and child.priority > tree.priority:
        return child.between(tree.between(tree.below, child.below), child.above)
    return tree.between(tree.below, child)


def keep_below(tree: Node | None, key: float) -> Node | None:
    """The tree of only those keys that are less than `key`."""
    if tree is None:
        return None
    if tree.key >= key:
        return keep_below(tree.below, key)
    return tree.between(tree.below, keep_below(tree.above, key))


def contents(tree: Node | None) -> list[tuple[float, int]]:
    """Each key with its copies, in order."""
    if tree is None:
        return []
    return [*contents(tree.below), (tree.key, tree.copies), *contents(tree.above)]


def _merge(below: Node | None, above: Node | None) -> Node | None:
    if below is None or above is None:
        return below or above
    if below.priority >= above.priority:
        return below.between(below.below, _merge(below.above, above))
    return above.between(_merge(below, above.below), above.above)
