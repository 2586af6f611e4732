"""From bytes, or from plain Python values, to checked arrivals and control messages.

Every public method returns a valid input or raises `Rejected`, whatever goes wrong inside it.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any, Final, TypeAlias, final, get_args

from allocator.errors import Rejected, as_rejection, quote, suggest
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Control, Request, SetOptions, SetQuota, Start
from allocator.messages.costs import checked_costs
from allocator.messages.definition import (
    MOST_WINNERS,
    check_epoch,
    check_options,
    is_timed,
    needs_time,
)
from allocator.messages.json_records import id_in_broken, parse, split_records
from allocator.messages.learnt import check_learnt
from allocator.messages.limits import Limits
from allocator.messages.numbers import as_number, number_in
from allocator.messages.validation import Invalid, convert
from allocator.names import canonical, check_name
from allocator.times import moment_of
from allocator.valuations.base import SMALLEST_NUMBER, Offers, Topics
from allocator.valuations.specs import USER_LIMIT_KEYS

# Turns the name of a custom valuation's factory into code, or raises ValueError.
LoadFactory: TypeAlias = Callable[[str], object]

_COMMANDS: Final[dict[str, Any]] = {each.__struct_config__.tag: each for each in get_args(Control)}
_REQUESTS: Final = [each.__struct_config__.tag for each in get_args(Request)]
_OF_QUOTAS: Final = ["adjust", "set_quota"]
_OF_SET_QUOTA: Final = ["command", "stays_retired", "after_gap", *SetQuota.__struct_fields__]
_TERMS: Final = ["priority", "wait", "hold"]
# Beyond this a float no longer stands for one whole number.
_LARGEST_EXACT: Final = 2.0**53


@final
class Decoder:
    """Checks inputs against the limits that need no knowledge of a pool's users."""

    def __init__(self, limits: Limits) -> None:
        self._message_bytes = limits.message_bytes
        self._batch_arrivals = limits.batch_arrivals
        self._nesting = limits.nesting
        self._name_bytes = limits.name_bytes
        self._largest_offer = float(limits.offer)

    def split(self, payload: bytes) -> tuple[list[bytes], bool]:
        """A message's records, and whether it is a batch."""
        if len(payload) > self._message_bytes:
            limit = f"limits.message_bytes is {self._message_bytes:,}"
            raise Rejected("too_large", f"a message of {len(payload):,} bytes; {limit}")
        try:
            records, is_batch = split_records(payload)
        except Exception as error:
            raise as_rejection(error) from None
        if len(records) > self._batch_arrivals:
            limit = f"limits.batch_arrivals is {self._batch_arrivals:,}"
            raise Rejected("too_large", f"a batch of {len(records):,}; {limit}")
        return records, is_batch

    def fields(self, record: bytes) -> dict[str, Any]:
        """One record as a JSON object, before it is known to be an arrival or a command."""
        try:
            fields = parse(record)
        except Exception as error:
            raise as_rejection(error, self.id_if_valid(id_in_broken(record))) from None
        if not isinstance(fields, dict):
            raise Rejected("malformed", f"expected a JSON object, not {quote(fields)}")
        for key, value in fields.items():
            # The checks of `offers` already allow it only two levels.
            if key != "offers" and _is_deeper(value, self._nesting - 1):
                message = f"nested deeper than limits.nesting, which is {self._nesting}"
                raise Rejected("too_large", message, self.id_if_valid(fields.get("id")))
        return fields

    def arrival(self, record: bytes) -> Arrival:
        """One record of JSON as an arrival."""
        return self.to_arrival(self.fields(record))

    def to_arrival(self, fields: dict[str, Any], keeps_zeros: bool = False) -> Arrival:
        """Make an arrival. It takes over the dictionary of offers, so copy a caller's own."""
        id: str | None = None
        try:
            id = self._text("`id`", fields.get("id"))
            offers, kind, meta = fields.get("offers"), fields.get("kind"), fields.get("meta")
            if offers is None and kind is None:
                raise Rejected("malformed", "an arrival needs `offers` or `kind`")
            if kind is not None:
                kind = self._text("`kind`", kind)
            if meta is not None and not _is_json(meta, self._nesting):
                raise Rejected("malformed", "`meta` must be JSON, with every number in range")
            if offers is not None:
                # Beside a kind, an offer of 0 still says something: it cancels the catalog's.
                offers = self.to_offers(offers, keeps_zeros or kind is not None)
                if kind is not None and not offers:
                    offers = None
            arrival = Arrival(id, offers, kind, meta)
            # Most arrivals have nothing beside their id, their offers or kind, and their meta.
            if len(fields) > (2 if meta is None else 3):
                arrival.winners = _winners(fields.get("winners"))
                arrival.costs = fields.get("costs")
                for key in _TERMS:
                    if key in fields:
                        setattr(arrival, key, _term(fields[key]))
            return arrival
        except Exception as error:
            raise as_rejection(error, id) from None

    def to_offers(self, offers: object, keeps_zeros: bool = True) -> Offers:
        """Convert offers to floats, in place. The engine checks the names that it does not know."""
        if not isinstance(offers, dict):
            raise Rejected("malformed", f"`offers` must map users to offers, not {quote(offers)}")
        for user in self._needing_conversion(offers):
            offer = offers[user]
            if isinstance(offer, dict):
                offer = self._topics(user, offer) or 0.0
            else:
                offer = self._amount(user, offer)
            if not offer:
                check_name("a user's name", user, self._name_bytes)
            if offer or keeps_zeros:
                offers[user] = offer
            else:
                del offers[user]
        return offers

    def to_control(self, fields: dict[str, Any], load: LoadFactory | None = None) -> Control:
        """Make a command. Without `load`, it cannot name code or pose as the daemon."""
        id: str | None = None
        try:
            id = self._text("`id`", fields.get("id"))
            return self._control({**fields, "id": id, "pool": None}, load)
        except Invalid as error:
            is_rule = error.key.rpartition(".")[2] in USER_LIMIT_KEYS
            is_rule |= fields.get("command") in _OF_QUOTAS and fields.get("quota") is not None
            raise Rejected("invalid_rule" if is_rule else "malformed", str(error), id) from None
        except Exception as error:
            raise as_rejection(error, id) from None

    def id_if_valid(self, id: object) -> str | None:
        """An id as text, for the rejection of its record, or None if it is itself at fault."""
        try:
            return self._text("`id`", id)
        except ValueError:
            return None

    def _control(self, fields: dict[str, Any], load: LoadFactory | None) -> Control:
        command, known = fields.get("command"), list(_COMMANDS)
        if load is None or fields.get("source") is None:
            if command == "advance" and load is None:
                raise Rejected(
                    "forbidden", "the daemon follows its own clock; `advance` is for logs"
                )
            known, load = _REQUESTS if load is None else [*_REQUESTS, "advance"], None
            fields.update(source=None, at=None, stays_retired=False, after_gap=False)
        if command not in known:
            hint = suggest(str(command), known) or f"; the commands are {', '.join(known)}"
            raise Rejected("malformed", f"unknown command {quote(command)}{hint}")
        spec = fields.get("spec")
        if load is None and isinstance(spec, dict) and spec.get("valuation") == "custom":
            raise Rejected("forbidden", "only the configuration can name a custom valuation")
        if command == "set_quota" and "spec" not in fields:
            # Its keys may also stand beside `quota`, as those of `adjust` do.
            fields["spec"] = {key: x for key, x in fields.items() if key not in _OF_SET_QUOTA}
        for key in ("user", "kind", "quota") if command in _OF_QUOTAS else ("user", "kind"):
            if fields.get(key) is not None:
                fields[key] = canonical(self._text(f"`{key}`", fields[key]))
        if command in ("release", "decline"):
            fields["arrival"] = self._text("`arrival`", fields.get("arrival"))
        for counts in fields, spec if isinstance(spec, dict) else {}:
            for key in "k", *USER_LIMIT_KEYS:
                if (number := _whole_number(counts.get(key))) is not None:
                    counts[key] = number
        if command == "set_offers" and "offers" in fields:
            fields["offers"] = self._named_offers(fields["offers"])
        control: Control = convert(fields, _COMMANDS[str(command)], load)
        if control.at is not None:
            moment_of(control.at)
        if isinstance(control, SetOptions):
            check_options(control.options, "options")
            if needs_time(control.options):
                check_epoch(control.options.epoch, "options.epoch")
        if isinstance(control, Start):
            self._check_start(control)
        return control

    def _check_start(self, start: Start) -> None:
        check_options(start.definition.options, "definition.options")
        if is_timed(start.definition):
            check_epoch(start.definition.options.epoch, "definition.options.epoch")
        for definition in start.definition, start.by_message:
            for offers in definition.catalog.values() if definition else ():
                self._named_offers(offers)
            for costs in definition.costs.values() if definition else ():
                checked_costs(costs)
        if start.learnt is not None:
            check_learnt(start.learnt)
        ids: set[str] = set()
        for ticket in start.waiting + start.held:
            fields = self.fields(ticket.arrival.encode())
            id = convert(fields, Arrival, key="a ticket").id
            if id in ids:
                raise Rejected("malformed", f"two tickets have the id {quote(id)}")
            ids.add(id)
            self.to_arrival({"offers": {}, **fields})

    def _named_offers(self, offers: object) -> Offers:
        checked = self.to_offers(offers)
        for user in checked:
            check_name("a user's name", user, self._name_bytes)
        return checked

    def _text(self, what: str, value: object) -> str:
        if value is None:
            raise Rejected("malformed", f"{what} is missing")
        if not isinstance(value, str):
            number = _whole_number(value)
            value = value if number is None else str(number)
        return check_name(what, value, self._name_bytes)

    def _needing_conversion(self, amounts: dict[Any, Any]) -> list[Any]:
        """The keys whose values are not yet positive floats within the limit."""
        keys: list[Any] = []
        for key, value in amounts.items():
            if type(value) is float:
                amount: float = value
                if SMALLEST_NUMBER <= amount <= self._largest_offer:
                    continue
            keys.append(key)
        return keys

    def _topics(self, user: object, topics: dict[Any, Any]) -> Topics:
        for topic in self._needing_conversion(topics):
            if amount := self._amount(user, topics[topic]):
                topics[topic] = amount
            else:
                del topics[topic]
        return topics

    def _amount(self, user: object, amount: Any) -> float:
        if amount is None:
            return 0.0
        number = as_number(amount)
        if number is None:
            message = f"the offer to {quote(user)} must be a number, not {quote(amount)}"
            raise Rejected("invalid_offer", message)
        if not abs(number) <= self._largest_offer:
            raise Rejected(
                "invalid_offer",
                f"the offer to {quote(user)} must be finite and within limits.offer, "
                f"which is {self._largest_offer:g}",
            )
        return 0.0 if 0.0 <= number < SMALLEST_NUMBER else number


def is_control(fields: dict[str, Any]) -> bool:
    """Whether a record is a command. An arrival may have a `command` field, which is ignored."""
    if "command" not in fields:
        return False
    command, is_arrival = fields["command"], "offers" in fields or "kind" in fields
    return not is_arrival or command in ("set_user", "retire_user", "set_offers", "new_epoch")


def frees_a_slot(fields: dict[str, Any]) -> bool:
    """Whether a record is a release or a decline, which the topic of arrivals takes too."""
    return fields.get("command") in ("release", "decline") and is_control(fields)


def _term(value: Any) -> Any:
    """A priority or seconds as a number. Anything else gives text, which a timed pool refuses."""
    if value is None:
        return None
    if isinstance(value, str):
        written = number_in(value)
        return value[:80] if written is None else _term(written)
    whole = _whole_number(value)
    if whole is not None and abs(whole) < int(_LARGEST_EXACT):
        return whole
    return value if isinstance(value, float) and abs(value) < _LARGEST_EXACT else quote(value)


def _winners(asked: Any) -> int | None:
    """The count of winners asked for. Whatever is no count gives -1, which no pool allows."""
    if asked is None:
        return None
    if isinstance(asked, str) and asked.isascii() and asked.isdigit() and len(asked) < 10:
        return int(asked)
    number = _whole_number(asked)
    return number if number is not None and 0 <= number <= MOST_WINNERS else -1


def _whole_number(value: Any) -> int | None:
    """pandas writes 17 as 17.0 once a column has a gap."""
    if value is None or isinstance(value, bool):
        return None
    if isinstance(value, int | numbers.Integral):
        return int(value)
    if isinstance(value, float) and value.is_integer() and abs(value) < _LARGEST_EXACT:
        return int(value)
    return None


def _is_deeper(value: object, levels: int) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    if not isinstance(value, list):
        return False
    if levels <= 0:
        return True
    for inner in value:  # noqa: SIM110 (compiled, a loop makes no generator)
        if not isinstance(inner, float) and _is_deeper(inner, levels - 1):
            return True
    return False


def _is_json(value: object, levels: int) -> bool:
    """Whether `value` is at most `levels` deep, and encodes as it was decoded."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return levels > 0 and all(_is_json(inner, levels - 1) for inner in value)
    if isinstance(value, float):
        return math.isfinite(value)
    return value is None or isinstance(value, str | int)
