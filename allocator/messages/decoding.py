"""From bytes, or from plain Python values, to checked arrivals and control messages."""

import math
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, get_args

import msgspec

from allocator.errors import Rejected, quote, suggest
from allocator.messages.arrivals import Arrival, PlainArrival
from allocator.messages.control import Control, Start
from allocator.messages.limits import LARGEST_NUMBER, SMALLEST_NUMBER, Limits
from allocator.messages.validation import Invalid, convert
from allocator.names import canonical, check_name
from allocator.valuations.base import Offer, Offers

# Turns the name of a custom valuation's factory into code, or raises ValueError.
LoadFactory: TypeAlias = Callable[[str], object]

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_DECIMAL = re.compile(r"\s*[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?\s*")
_STRING_OR_NON_FINITE = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|NaN|Infinity', re.DOTALL)
_COMMANDS: dict[str, Any] = {kind.__struct_config__.tag: kind for kind in get_args(Control)}
_LIVE_COMMANDS = ("set_user", "retire_user", "set_offers", "new_epoch")
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)

_decode_plain = msgspec.json.Decoder(PlainArrival).decode
_decode_array = msgspec.json.Decoder(list[msgspec.Raw]).decode
_decode_raw = msgspec.json.Decoder(msgspec.Raw).decode
# With the hook 1e999 is read as infinity, and its refusal can name the arrival and the user.
_decode_any = msgspec.json.Decoder(float_hook=float).decode


class Decoder:
    """Every method returns a valid input or raises `Rejected`."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        # A character takes at most four bytes.
        self._safe_id_length = limits.name_bytes // 4
        self._trusts_plain = limits.offer >= LARGEST_NUMBER

    def split(self, payload: bytes) -> tuple[list[bytes], bool]:
        """A message's records, and whether it is a batch."""
        self.check_size(len(payload))
        payload = payload.removeprefix(_BYTE_ORDER_MARK).strip()
        if payload.startswith(b"["):
            records = _parse(_decode_array, _as_strict_json(payload))
        elif b"\n" not in payload or _is_one_value(payload):
            return [payload], False
        else:
            records = [line for line in payload.split(b"\n") if line.strip()]
            if not any(line.lstrip()[:1] + line.rstrip()[-1:] == b"{}" for line in records):
                return [payload], False  # One broken object over several lines.
        if len(records) > (most := self._limits.batch_arrivals):
            message = f"a batch of {len(records):,}; limits.batch_arrivals is {most:,}"
            raise Rejected("too_large", message)
        return [bytes(record) for record in records], True

    def check_size(self, size_bytes: int) -> None:
        if size_bytes > (most := self._limits.message_bytes):
            message = f"a message of {size_bytes:,} bytes; limits.message_bytes is {most:,}"
            raise Rejected("too_large", message)

    def arrival(self, record: bytes) -> Arrival:
        plain = self.plain_arrivals([record])
        return plain[0] if plain else self.to_arrival(self.fields(record))

    def plain_arrivals(self, records: list[bytes]) -> list[PlainArrival] | None:
        """The quick way. None if any record needs leniency or an explanation."""
        try:
            arrivals = list(map(_decode_plain, records))
        except _UNREADABLE:
            return None
        longest, levels = self._safe_id_length, self._limits.nesting - 1
        for each in arrivals:
            if len(each.id) > longest or not (each.meta is None or _is_sound(each.meta, levels)):
                return None
        return arrivals if self._trusts_plain else None

    def fields(self, record: bytes) -> dict[str, Any]:
        fields = _parse(_decode_any, _as_strict_json(record))
        if not isinstance(fields, dict):
            raise Rejected("malformed", f"expected a JSON object, not {quote(fields)}")
        most = self._limits.nesting
        if record.count(b"{") + record.count(b"[") > most and _depth(fields) > most:
            message = f"nested deeper than limits.nesting, which is {most}"
            raise Rejected("too_large", message, self.id_if_any(fields))
        return fields

    def to_arrival(self, fields: Mapping[str, Any]) -> Arrival:
        id = self._id(fields.get("id"))
        offers, kind, meta = fields.get("offers"), fields.get("kind"), fields.get("meta")
        try:
            if offers is None and kind is None:
                raise Rejected("malformed", "an arrival needs `offers` or `kind`")
            if kind is not None:
                kind = self._text("kind", kind)
            if meta is not None and not _is_sound(meta, self._limits.nesting):
                raise Rejected("malformed", "`meta` must be JSON, with every number in range")
            checked = self.to_offers({} if offers is None else offers)
        except Rejected as error:
            raise Rejected(error.reason, error.message, id) from None
        if kind is not None:
            # Here an offer of 0 still says something: it cancels the catalog's.
            return Arrival(id, checked or None, kind, meta)
        return Arrival(id, {user: offer for user, offer in checked.items() if offer}, None, meta)

    def to_offers(self, offers: object) -> Offers:
        if not isinstance(offers, Mapping):
            raise Rejected("malformed", f"`offers` must map users to offers, not {quote(offers)}")
        limit = self._limits.name_bytes
        return {
            check_name("a user's name", user, limit): self._offer(user, offer)
            for user, offer in offers.items()
        }

    def to_control(self, fields: Mapping[str, Any], load: LoadFactory | None = None) -> Control:
        """Without `load`, as for a live message, nothing can name code or pose as the daemon."""
        id = self._id(fields.get("id"))
        try:
            return self._control({**fields, "id": id}, load)
        except Invalid as error:
            raise Rejected("malformed", str(error), id) from None
        except Rejected as error:
            raise Rejected(error.reason, error.message, id) from None

    def _control(self, fields: dict[str, Any], load: LoadFactory | None) -> Control:
        command = fields.get("command")
        if load is None or fields.get("source") is None:
            known, load = _LIVE_COMMANDS, None
            fields.update(source=None, at=None)
        else:
            known = tuple(_COMMANDS)  # type: ignore[assignment]
        if command not in known:
            hint = suggest(str(command), known) or f"; the commands are {', '.join(known)}"
            raise Rejected("malformed", f"unknown command {quote(command)}{hint}")
        spec = fields.get("spec")
        if load is None and isinstance(spec, dict) and spec.get("valuation") == "custom":
            raise Rejected("forbidden", "only the configuration can name a custom valuation")
        for key in ("user", "kind"):
            if key in fields:
                fields[key] = canonical(self._text(key, fields[key]))
        if command == "set_offers" and "offers" in fields:
            fields["offers"] = self.to_offers(fields["offers"])
        control: Control = convert({**fields, "pool": None}, _COMMANDS[command], load)
        if isinstance(control, Start):
            for offers in control.definition.catalog.values():
                self.to_offers(offers)
        return control

    def _id(self, id: object) -> str:
        if id is None:
            raise Rejected("malformed", "`id` is missing")
        return self._text("id", id)

    def id_if_any(self, fields: Mapping[str, Any]) -> str | None:
        try:
            return self._id(fields.get("id"))
        except Rejected:
            return None

    def _text(self, key: str, value: object) -> str:
        if isinstance(value, numbers.Integral) and not isinstance(value, bool):
            value = str(value)
        return check_name(f"`{key}`", value, self._limits.name_bytes)

    def _offer(self, user: str, offer: object) -> Offer:
        if type(offer) is float or not isinstance(offer, Mapping):
            return self._amount(user, offer)
        limit = self._limits.name_bytes
        return {
            check_name("a topic", topic, limit): number
            for topic, amount in offer.items()
            if (number := self._amount(user, amount))
        } or 0.0

    def _amount(self, user: str, amount: Any) -> float:
        if type(amount) is not float:
            if amount is None:
                return 0.0
            if isinstance(amount, str) and _DECIMAL.fullmatch(amount):
                amount = float(amount)
            elif isinstance(amount, bool) or not isinstance(amount, numbers.Real):
                message = f"the offer to {quote(user)} must be a number, not {quote(amount)}"
                raise Rejected("invalid_offer", message)
            elif not isinstance(amount, int):  # An int may be too large to become a float.
                amount = float(amount)
        if not abs(amount) <= self._limits.offer:
            raise Rejected(
                "invalid_offer",
                f"the offer to {quote(user)} must be finite and within limits.offer, "
                f"which is {self._limits.offer:g}",
            )
        return 0.0 if 0 <= amount < SMALLEST_NUMBER else float(amount)


def is_control(fields: Mapping[str, Any]) -> bool:
    """In a log. An arrival may carry a `command` field of its own, which is ignored."""
    if "command" not in fields:
        return False
    return str(fields["command"]) in _COMMANDS or not ("offers" in fields or "kind" in fields)


def _parse(decode: Callable[[bytes], Any], record: bytes) -> Any:
    try:
        return decode(record)
    except RecursionError:
        raise Rejected("too_large", "nested deeper than limits.nesting") from None
    except UnicodeDecodeError:
        raise Rejected("malformed", "not valid UTF-8") from None
    except msgspec.DecodeError as error:
        detail = str(error).removeprefix("JSON is malformed: ") if record else "it is empty"
        raise Rejected("malformed", f"not valid JSON: {detail}") from None


def _as_strict_json(text: bytes) -> bytes:
    """Python writes NaN and Infinity, which JSON lacks. As 1e999 they spoil one arrival only."""
    if b"NaN" not in text and b"Infinity" not in text:
        return text
    return _STRING_OR_NON_FINITE.sub(lambda match: match[1] or b"1e999", text)


def _is_one_value(payload: bytes) -> bool:
    try:
        _decode_raw(payload)
    except _UNREADABLE:
        return False
    return True


def _depth(value: object) -> int:
    depth, level = 0, [value]
    while level := [item for item in level if isinstance(item, dict | list)]:
        depth += 1
        level = [inner for item in level for inner in _children(item)]
    return depth


def _children(container: Any) -> Any:
    return container.values() if isinstance(container, dict) else container


def _is_sound(value: object, levels: int) -> bool:
    """Whether `value` is JSON, at most `levels` deep, that encodes as it was decoded."""
    if isinstance(value, dict | list):
        return levels > 0 and all(_is_sound(inner, levels - 1) for inner in _children(value))
    if isinstance(value, float):
        return math.isfinite(value)
    return value is None or isinstance(value, str | int)
