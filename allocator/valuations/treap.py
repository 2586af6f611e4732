"""A sorted multiset of floats that keeps a summary of every subtree, in logarithmic time.

A key's priority comes from the key alone, so the tree's shape, and with it every rounding in the
summaries, depends on the contents and not on the order they came in. Nodes never change.
"""

from collections.abc import Callable
from typing import Generic, Protocol, Self, TypeVar

from msgspec import Struct

_PRIME = 2**61 - 1


class Summary(Protocol):
    def join(self, above: Self) -> Self:
        """The summary of these keys together with larger ones."""


SummaryT = TypeVar("SummaryT", bound=Summary)


class Node(Struct, Generic[SummaryT], frozen=True, array_like=True, gc=False):
    key: float
    copies: int
    priority: int
    own: SummaryT
    below: "Node[SummaryT] | None"
    above: "Node[SummaryT] | None"
    whole: SummaryT


def add(
    tree: Node[SummaryT] | None,
    key: float,
    copies: int,
    summarise: Callable[[float, int], SummaryT],
) -> Node[SummaryT] | None:
    """The tree with `copies` more of `key`; a negative number removes some."""
    if tree is None or key == tree.key:
        below, above = (tree.below, tree.above) if tree else (None, None)
        copies += tree.copies if tree else 0
        if not copies:
            return _merge(below, above)
        own = summarise(key, copies)
        priority = pow(hash(key) + 0x9E3779B97F4A7C1, 17, _PRIME)
        return _relink(Node(key, copies, priority, own, None, None, own), below, above)
    if key < tree.key:
        child = add(tree.below, key, copies, summarise)
        if child and child.priority >= tree.priority:
            return _relink(child, child.below, _relink(tree, child.above, tree.above))
        return _relink(tree, child, tree.above)
    child = add(tree.above, key, copies, summarise)
    if child and child.priority > tree.priority:
        return _relink(child, _relink(tree, tree.below, child.below), child.above)
    return _relink(tree, tree.below, child)


def keep_below(tree: Node[SummaryT] | None, key: float) -> Node[SummaryT] | None:
    if tree is None:
        return None
    if tree.key >= key:
        return keep_below(tree.below, key)
    return _relink(tree, tree.below, keep_below(tree.above, key))


def _merge(below: Node[SummaryT] | None, above: Node[SummaryT] | None) -> Node[SummaryT] | None:
    if below is None or above is None:
        return below or above
    if below.priority >= above.priority:
        return _relink(below, below.below, _merge(below.above, above))
    return _relink(above, _merge(below, above.below), above.above)


def _relink(
    node: Node[SummaryT], below: Node[SummaryT] | None, above: Node[SummaryT] | None
) -> Node[SummaryT]:
    whole = below.whole.join(node.own) if below else node.own
    if above:
        whole = whole.join(above.whole)
    return Node(node.key, node.copies, node.priority, node.own, below, above, whole)
