"""The rules, which keep a bid from winning. Each is one file here.

The quotas are asked first, and then `RULES` in order: those that a marked key of `Options` sets.
"""

from allocator.messages.definition import POOL_RULE_KEYS
from allocator.registry import class_named
from allocator.rules.base import Rule

RULES: dict[str, type[Rule]] = {key: class_named(__name__, key) for key in POOL_RULE_KEYS}
