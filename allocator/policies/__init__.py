"""The policies, which choose an arrival's winners. A new one is a file here and a name below."""

from allocator.messages.definition import PolicyName
from allocator.policies.balance import Balance
from allocator.policies.base import Policy
from allocator.policies.greedy import Greedy
from allocator.policies.paced import Paced

POLICIES: dict[PolicyName, type[Policy]] = {"greedy": Greedy, "balance": Balance, "paced": Paced}
