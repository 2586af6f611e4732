"""A limit on everything that input can grow."""

from typing import Annotated

from msgspec import Meta, Struct

from allocator.valuations.base import LARGEST_NUMBER

# How far a configuration may raise these limits.
MOST_NESTING, MOST_NAME_BYTES, MOST_OFFER = 200, 16_384, 1e150

Count = Annotated[int, Meta(ge=1, le=2**63 - 1)]


class Limits(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The most that a pool accepts of each thing, so that no input can grow without bound."""

    message_bytes: Count = 1 << 20
    batch_arrivals: Count = 100_000
    nesting: Annotated[int, Meta(ge=3, le=MOST_NESTING)] = 32
    name_bytes: Annotated[int, Meta(ge=1, le=MOST_NAME_BYTES)] = 256
    users: Count = 100_000
    topics: Count = 1_000_000
    kinds: Count = 1_000_000
    offer: Annotated[float, Meta(gt=0, le=MOST_OFFER)] = LARGEST_NUMBER
    remembered_ids: Count = 1_000_000
    open_slots: Count = 1_000_000
    gzip_expansion: Count = 250
    waiting: Count = 100_000
    quotas: Count = 1_000_000
