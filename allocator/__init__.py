"""Online resource allocation with a live certificate. Only the names listed here are public."""

from allocator.errors import Rejected
from allocator.messages.arrivals import Decision, Waiting, Winner
from allocator.messages.certificates import Bounds, Certificate, Witness
from allocator.messages.explanations import ExplainedOffer, Explanation
from allocator.messages.quotas import Quota
from allocator.messages.views import OpenSlot, QuotaView, UserView, WaitingArrival
from allocator.offline.greedy import Selection, select
from allocator.offline.matroids import Graphic, Partition, Uniform
from allocator.pickle_names import fix_names as _fix_names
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
    "Bounds",
    "Budget",
    "Certificate",
    "Coverage",
    "Custom",
    "Decision",
    "ExplainedOffer",
    "Explanation",
    "Graphic",
    "Linear",
    "Log",
    "OpenSlot",
    "Partition",
    "Pool",
    "Power",
    "Quota",
    "QuotaView",
    "Reach",
    "Rejected",
    "Selection",
    "TopK",
    "Uniform",
    "UserView",
    "Valuation",
    "Waiting",
    "WaitingArrival",
    "Waterfilling",
    "Winner",
    "Witness",
    "check_valuation",
    "select",
]

_fix_names({name: globals()[name] for name in __all__})
