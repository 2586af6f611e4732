"""The policies, which choose an arrival's winners. Each is one file here, and a `PolicyName`."""

from typing import get_args

from allocator.messages.definition import PolicyName
from allocator.policies.base import Policy
from allocator.registry import class_named

POLICIES: dict[PolicyName, type[Policy]] = {
    name: class_named(__name__, name) for name in get_args(PolicyName)
}
