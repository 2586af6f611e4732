"""Online resource allocation with a live certificate. Only the names listed here are public."""

from allocator.errors import Rejected
from allocator.messages.arrivals import Decision
from allocator.messages.certificates import Certificate, Witness
from allocator.offline.greedy import Selection, select
from allocator.offline.matroids import Graphic, Partition, Uniform
from allocator.pool import Pool
from allocator.valuations.base import Valuation
from allocator.valuations.budget import Budget
from allocator.valuations.checking import check_valuation
from allocator.valuations.coverage import Coverage
from allocator.valuations.custom import Custom
from allocator.valuations.linear import Linear
from allocator.valuations.log import Log
from allocator.valuations.power import Power
from allocator.valuations.reach import Reach
from allocator.valuations.top_k import TopK
from allocator.valuations.waterfilling import Waterfilling

__all__ = [
    "Budget",
    "Certificate",
    "Coverage",
    "Custom",
    "Decision",
    "Graphic",
    "Linear",
    "Log",
    "Partition",
    "Pool",
    "Power",
    "Reach",
    "Rejected",
    "Selection",
    "TopK",
    "Uniform",
    "Valuation",
    "Waterfilling",
    "Witness",
    "check_valuation",
    "select",
]
