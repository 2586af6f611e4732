"""From the keywords of `Pool(...)` to a pool's options, which `Options` alone declares."""

import copy
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, cast

import msgspec
from msgspec.inspect import BoolType, FloatType, IntType, LiteralType, Metadata, NoneType, UnionType
from msgspec.structs import asdict, fields, replace

from allocator.errors import quote, suggest
from allocator.messages.definition import Options, check_epoch, check_options, check_quota
from allocator.messages.quotas import Quota, quota_name
from allocator.messages.validation import blaming, convert, join_key
from allocator.plain_values import plain, plain_seconds, plain_table
from allocator.valuations.parameters import LARGEST_COUNT, to_count, to_number
from allocator.valuations.specs import AnyValuation, Valuation, table_key, with_changes

# In the library the limits keep their defaults.
_FIELDS = {each.name: each for each in fields(Options) if each.name != "limits"}


def to_options(keywords: Mapping[str, Any]) -> Options:
    """Check each keyword, and convert it to Python's own types."""
    for key in keywords:
        if key not in _FIELDS:
            hint = suggest(key, _FIELDS)
            raise TypeError(f"Pool() got an unexpected keyword argument {quote(key)}{hint}")
    options = Options(**{key: _converted(key, value) for key, value in keywords.items()})
    check_options(options)
    check_epoch(options.epoch, "epoch")
    # No daemon watches the clock here, so only the pool's own time can end an epoch.
    return replace(options, timed=True) if options.epoch.every else options


def to_quotas(
    given: Mapping[str, Any], options: Options, users: Collection[str]
) -> dict[str, Quota]:
    """Check each quota, and copy it so that the caller cannot change it later."""
    quotas: dict[str, Quota] = {}
    for name, spec in given.items():
        with blaming(key := join_key("quotas", str(name))):
            name = quota_name(plain(name), options.limits.name_bytes)
        quotas[name] = convert(quota_fields(spec), Quota, key=key)
        check_quota(quotas[name], options, users, key)
    return quotas


def quota_fields(spec: object) -> Any:
    """A `Quota`, or a mapping with its keys, as a message would give it."""
    fields = plain(asdict(spec) if isinstance(spec, Quota) else spec)
    if isinstance(fields, dict) and "each" in fields:
        fields["each"] = plain_table(fields["each"])
    return fields


def signature_with_options(function: Callable[..., None]) -> inspect.Signature:
    """The function's signature with each option in place of `**options`, as `help` shows it."""
    signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    *named, _ = signature.parameters.values()
    defaults = asdict(Options())
    options = [inspect.Parameter(key, kind, default=defaults[key]) for key in _FIELDS]
    return signature.replace(parameters=[*named, *options])


class OwnCopies:
    """Copies valuations, so that a caller cannot change the pool's topics or options later.

    What the originals share, the copies share too. The originals must outlive this object.
    """

    def __init__(self) -> None:
        self._copies: dict[int, Any] = {}

    def of(self, valuation: object) -> AnyValuation:
        """The copy of a valuation. Raises TypeError for anything else."""
        if not isinstance(valuation, Valuation):
            raise TypeError(f"expected a valuation, such as Budget(100), not {quote(valuation)}")
        key = table_key(valuation)
        if key is None:
            return cast(AnyValuation, valuation)
        table = getattr(valuation, key)
        if id(table) not in self._copies:
            self._copies[id(table)] = dict(table) if key == "topics" else copy.deepcopy(table)
        if id(valuation) not in self._copies:
            self._copies[id(valuation)] = with_changes(valuation, {key: self._copies[id(table)]})
        return cast(AnyValuation, self._copies[id(valuation)])


def _converted(key: str, value: Any) -> Any:
    if value is None and _FIELDS[key].default is None:
        return None
    if key == "default":
        return OwnCopies().of(value)
    match _required_type(_FIELDS[key].type):
        case BoolType():
            return bool(value)
        case IntType(ge=lowest, le=highest):
            return to_count(key, value, lowest or 0, highest or LARGEST_COUNT)
        case FloatType(ge=float() | int() as lowest, le=float() | int() as highest):
            return to_number(key, value, lowest, highest)
        case LiteralType(values=choices) if value not in choices:
            listed = ", ".join(map(str, choices))
            raise ValueError(f"`{key}` must be one of {listed}, not {quote(value)}")
        case LiteralType(values=choices):
            return choices[choices.index(value)]
    return convert(plain_seconds(value), _FIELDS[key].type, key=key)


def _required_type(annotation: Any) -> msgspec.inspect.Type:
    """What the annotation allows apart from None, where that is a single type."""
    kind = msgspec.inspect.type_info(annotation)
    kind = kind.type if isinstance(kind, Metadata) else kind
    types = kind.types if isinstance(kind, UnionType) else (kind,)
    first, *others = (each for each in types if not isinstance(each, NoneType))
    return kind if others else first
