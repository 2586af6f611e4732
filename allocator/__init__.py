"""Online resource allocation with a live certificate. Only the names listed here are public."""

from allocator.errors import Rejected
from allocator.messages.arrivals import Decision
from allocator.messages.certificates import Certificate, Witness
from allocator.offline.greedy import Selection, select
from allocator.offline.matroids import Graphic, Partition, Uniform
from allocator.pool import Pool
from allocator.valuations.checking import check_valuation
from allocator.valuations.specs import (
    Budget,
    Coverage,
    Custom,
    Linear,
    Log,
    Power,
    Reach,
    TopK,
    Valuation,
    Waterfilling,
)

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
