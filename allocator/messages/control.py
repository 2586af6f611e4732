"""Control messages and their answer. Field names are the wire format."""

from typing import Literal, TypeAlias

from msgspec import Struct

from allocator.messages.definition import Definition, Options
from allocator.valuations import AnyValuation
from allocator.valuations.base import Offers


class Command(Struct, frozen=True, kw_only=True, tag_field="command", omit_defaults=True):
    id: str
    # Set on what the daemon itself journals. These have no sender to repeat them.
    source: Literal["config", "clock"] | None = None
    # Seconds since 1970, where a command restarts the wait for a clock boundary.
    at: float | None = None
    pool: str | None = None


class SetUser(Command, frozen=True, tag="set_user"):
    user: str
    spec: AnyValuation


class RetireUser(Command, frozen=True, tag="retire_user"):
    user: str


class SetOffers(Command, frozen=True, tag="set_offers"):
    kind: str
    offers: Offers
    merge: bool = False


class NewEpoch(Command, frozen=True, tag="new_epoch"):
    pass


class SetOptions(Command, frozen=True, tag="set_options"):
    options: Options


class Start(Command, frozen=True, tag="start"):
    """Everything about a pool at the start of an epoch. A journal and an export begin with one."""

    definition: Definition
    epoch: int = 1
    seq: int = 0
    admitted: list[str] = []
    retired: list[str] = []


Control: TypeAlias = SetUser | RetireUser | SetOffers | NewEpoch | SetOptions | Start


class Change(Struct, frozen=True):
    """The answer to an accepted control message. `epoch` is the first one that it affects."""

    id: str
    pool: str
    command: str
    effective: Literal["now", "next_epoch"]
    epoch: int
    message: str
