"""The valuations. A new one is a file beside these and a name in `AnyValuation`."""

from typing import TypeAlias, get_args

from allocator.valuations.base import Valuation
from allocator.valuations.budget import Budget
from allocator.valuations.coverage import Coverage
from allocator.valuations.custom import Custom
from allocator.valuations.linear import Linear
from allocator.valuations.log import Log
from allocator.valuations.power import Power
from allocator.valuations.reach import Reach
from allocator.valuations.top_k import TopK
from allocator.valuations.waterfilling import Waterfilling

AnyValuation: TypeAlias = (
    Linear | Budget | Log | Power | TopK | Waterfilling | Coverage | Reach | Custom
)

VALUATIONS: dict[str, type[Valuation]] = {
    kind.__struct_config__.tag: kind for kind in get_args(AnyValuation)
}
