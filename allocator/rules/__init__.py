"""The rules, which keep a bid from winning. Each is one file here, and one marked key.

`RULES` is in the order in which they are asked: those set for each user, then those of the pool.
"""

from allocator.messages.definition import POOL_RULE_KEYS
from allocator.registry import class_named
from allocator.rules.base import Rule
from allocator.valuations.specs import USER_RULE_KEYS

RULES: dict[str, type[Rule]] = {
    key: class_named(__name__, key) for key in (*USER_RULE_KEYS, *POOL_RULE_KEYS)
}
