"""Why a decision went as it did. Field names are the wire format."""

from typing import Literal, TypeAlias

from msgspec import Struct

from allocator.messages.arrivals import Decision, Waiting
from allocator.valuations.base import Offer

OfferOutcome: TypeAlias = Literal[
    "won", "outbid", "tied", "full", "ahead", "saved", "worthless", "inactive"
]


class ExplainedOffer(Struct, frozen=True):
    """What became of one offer. `score` is what the policy ranked it by, and `why` a sentence."""

    user: str
    offer: Offer
    gain: float
    score: float
    outcome: OfferOutcome
    why: str


class Explanation(Struct, frozen=True):
    """An arrival's decision, or that it waits, and its offers with the winners first."""

    decision: Decision | Waiting
    offers: list[ExplainedOffer]
