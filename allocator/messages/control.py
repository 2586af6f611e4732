"""Control messages and their answer. Field names are the wire format."""

from typing import Annotated, Any, Literal, TypeAlias

from msgspec import Meta, Struct

from allocator.messages.definition import Definition, Options
from allocator.messages.learnt import Learnt
from allocator.messages.quotas import Quota, Renewal
from allocator.revisions import FIRST_REVISION, REVISION
from allocator.times import LATEST
from allocator.valuations.base import LARGEST_NUMBER, Offer, Offers
from allocator.valuations.specs import AnyValuation

Revision = Annotated[int, Meta(ge=FIRST_REVISION, le=REVISION)]
# Milliseconds since 1970.
Moment = Annotated[int, Meta(ge=0, le=LATEST)]
_Amount = Annotated[float, Meta(ge=0, le=LARGEST_NUMBER)]
# A part of a `Sum`.
_Part = Annotated[float, Meta(ge=-1e150, le=1e150)]


class Command(Struct, frozen=True, kw_only=True, tag_field="command", omit_defaults=True):
    """What every control message has. Its `id` makes it take effect only once."""

    id: str
    # Set on what the daemon itself journals. These have no sender to repeat them.
    source: Literal["config", "clock", "restore"] | None = None
    # Seconds since 1970, where a command restarts the wait for a clock boundary. It is also a timed
    # pool's time from then on.
    at: float | None = None
    pool: str | None = None


class SetUser(Command, frozen=True, tag="set_user"):
    """Adds a user at once, or changes a user's valuation from the next epoch on."""

    user: str
    spec: AnyValuation
    # Set on an edit of the configuration, which must not undo a `retire_user`.
    stays_retired: bool = False


class RetireUser(Command, frozen=True, tag="retire_user"):
    """Drops all later offers to a user, who keeps what they hold."""

    user: str


class ResumeUser(Command, frozen=True, tag="resume_user"):
    """Lets a retired user have offers again."""

    user: str


class Adjust(Command, frozen=True, tag="adjust"):
    """Changes a user's budget, capacity or minimum, or a quota's amount, for this epoch only.

    On a quota that never renews, the change lasts.
    """

    user: str | None = None
    budget: float | None = None
    add_budget: float | None = None
    capacity: int | None = None
    quota: str | None = None
    amount: float | None = None
    add: float | None = None
    minimum: int | None = None


class SetQuota(Command, frozen=True, tag="set_quota"):
    """Adds a quota at once, or changes one as an edit of the configuration does.

    A `spec` of null removes it.
    """

    quota: str
    spec: Quota | None


class Release(Command, frozen=True, tag="release"):
    """Frees the slot that an arrival holds, or cancels it if it waits.

    With `user`, it frees only that winner's slot.
    """

    arrival: str
    user: str | None = None


class Decline(Command, frozen=True, tag="decline"):
    """Frees an arrival's slot, and puts the work back for others under this command's id.

    `user` says who declines, where the arrival has several winners.
    """

    arrival: str
    user: str | None = None


class Advance(Command, frozen=True, tag="advance"):
    """Lets a pool's time pass until `at`. It restarts no wait for a clock boundary."""

    # Set if the daemon was not running meanwhile, so that every timer on the way fires at `at`.
    after_gap: bool = False


class SetOffers(Command, frozen=True, tag="set_offers"):
    """Sets the catalog's offers and costs for a kind of arrival; with `merge`, only those named."""

    kind: str
    offers: Offers
    merge: bool = False
    # As an arrival's.
    costs: Any = None


class NewEpoch(Command, frozen=True, tag="new_epoch"):
    """Ends the epoch, so that holdings and certificate start afresh."""


class SetOptions(Command, frozen=True, tag="set_options"):
    """Replaces the pool's options, after an edit of the configuration."""

    options: Options


class SetClock(Command, frozen=True, tag="set_clock"):
    """The clock was set, and the next boundary is now awaited from `at`.

    No time has passed by that, so a timed pool's timers move along.
    """


class SkipTo(Command, frozen=True, tag="skip_to"):
    """After a restore, `seq` goes on from here, past any that the lost decisions can have had."""

    seq: int


class Evidence(Struct, array_like=True):
    """What some custom code has been offered lately, and how it failed its test, if it did."""

    count: int = 0
    offers: list[Offer] = []
    counterexample: str | None = None
    # The user whose offers these are, or nothing where several share the evidence.
    owner: str = ""
    # A user who has this code, or nothing where only the pool's default does.
    holder: str = ""


class SetRevision(Command, frozen=True, tag="set_revision"):
    """An upgraded daemon decides by this revision from here on."""

    revision: Revision
    # The first revision's checkpoints lack it, so a reader who began at one takes it from here.
    evidence: list[Evidence] = []


class StoredTicket(Struct, omit_defaults=True, gc=False):
    """An arrival that waits or holds a slot in a timed pool. `Ticket` explains the fields."""

    # As JSON, which unlike MessagePack holds any `meta`.
    arrival: str
    since: Moment
    entered: Moment
    turn: int
    earlier_ids: tuple[str, ...] = ()
    excluded: tuple[str, ...] = ()
    is_cancelled: bool = False


class StoredUse(Struct, array_like=True, gc=False):
    """What is used of an amount that outlasts epochs. `Use` explains the fields."""

    quota: str
    user: str | None
    renews: Renewal
    total: tuple[_Part, _Part]
    adjusted: _Amount | None


class Start(Command, frozen=True, tag="start"):
    """Everything about a pool at the start of an epoch. A journal and an export begin with one."""

    definition: Definition
    epoch: int = 1
    seq: int = 0
    admitted: list[str] = []
    retired: list[str] = []
    # Those of the retired whom a control message retired.
    paused: list[str] = []
    # Admitted users who share an earlier user's valuation, and so are not in the definition:
    # their place in the order of users, their name, and that user.
    copies: list[tuple[int, str, str]] = []
    # By arrival, the winners who have not released it.
    open_slots: dict[str, list[str]] = {}
    # The arrivals of the last epoch that had any.
    last_count: int = 0
    # By key, the state of each rule that has any. That of the quotas has fields of its own.
    rules: dict[str, Any] = {}
    revision: Revision = FIRST_REVISION
    evidence: list[Evidence] = []
    # Only in an export: the valuations, quotas, offers and costs that control messages had set,
    # with 0 for an offer that one removed. A replay under another configuration keeps them.
    by_message: Definition | None = None
    time: Moment = 0
    # Each in the order in which its tickets came.
    waiting: list[StoredTicket] = []
    held: list[StoredTicket] = []
    # Set in the export of one epoch, whose replay must decide nothing in the next.
    is_one_epoch: bool = False
    quota_use: list[StoredUse] = []
    # By arrival and winner, what their open slot holds of each quota that renews on release.
    slot_charges: dict[str, dict[str, dict[str, _Amount]]] = {}
    learnt: Learnt | None = None


def first_start(definition: Definition, revision: int = REVISION) -> Start:
    """The start of a pool that has no past."""
    return Start(definition, id="start", revision=revision)


# These register the commands: what anyone may send, and with those, what only the daemon writes.
Request: TypeAlias = (
    SetUser | RetireUser | ResumeUser | Adjust | Release | Decline | SetOffers | NewEpoch | SetQuota
)
Control: TypeAlias = Request | Advance | SetOptions | SetClock | SkipTo | SetRevision | Start


class Change(Struct, frozen=True):
    """The answer to an accepted control message. `epoch` is the first one that it affects."""

    id: str
    pool: str
    command: str
    effective: Literal["now", "next_epoch"]
    epoch: int
    message: str
