"""From a pool's section of the file to its definition, and from an edit to control messages."""

import codecs
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import msgspec

from adapters.config import schema
from adapters.config.tables import read_catalog, read_roster
from adapters.factories import search_beside
from adapters.schedule import time_zone
from allocator.errors import quote
from allocator.messages.control import (
    Control,
    RetireUser,
    SetOffers,
    SetOptions,
    SetUser,
    first_start,
)
from allocator.messages.definition import Definition, EpochRule, Options, check_options
from allocator.messages.limits import Limits
from allocator.messages.validation import Invalid, blaming, join_key
from allocator.names import canonical, check_name
from allocator.roster import Roster
from allocator.times import LONGEST_SECONDS, duration_seconds
from allocator.valuations.specs import AnyValuation, Custom

_POOL_NAME = re.compile(r"[A-Za-z0-9_-]{1,100}")


def define(name: str, pool: schema.Pool, base: Path, limits: Limits) -> Definition:
    """Check a pool's section, and read its roster and catalog from files relative to `base`."""
    key = join_key("pools", name)
    if not _POOL_NAME.fullmatch(name):
        raise Invalid(key, "a pool's name is up to 100 letters, digits, `_` and `-`")
    _check_epoch(pool.epoch, f"{key}.epoch")
    for section, source in (("roster", pool.roster), ("catalog", pool.catalog)):
        with blaming(f"{key}.{section}.encoding"):
            check_encoding(source.encoding if source else None)
    users = _users(pool, base, limits, key)
    given = {key: getattr(pool, key) for key in Options.__struct_fields__ if key != "limits"}
    options = Options(**given, limits=limits)
    check_options(options, key)
    if pool.catalog is None:
        return Definition(users, {}, options)
    roster = Roster(name, first_start(Definition(users, {}, options)))
    return Definition(users, read_catalog(pool.catalog, base, roster, f"{key}.catalog"), options)


def check_encoding(name: str | None) -> None:
    """Raise ValueError unless Python can decode text in the encoding of this name."""
    try:
        codecs.decode(b"", name or "utf-8")
        "x".encode(name or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {quote(name)}") from None


def edits(
    old: Definition, new: Definition, paused: Collection[str], now: float
) -> Iterator[Control]:
    """The commands that turn `old` into `new`, and leave alone what messages did to the rest.

    `paused` are the users whom a control message has retired.
    """
    id = f"config-{now:.3f}"
    if new.options != old.options:
        restarts_clock = now if new.options.epoch != old.options.epoch else None
        yield SetOptions(new.options, id=id, source="config", at=restarts_clock)
    for user, valuation in new.users.items():
        if valuation != old.users.get(user):
            stays_retired = user in old.users or user in paused
            yield SetUser(user, valuation, stays_retired, id=id, source="config")
    for user in old.users:
        if user not in new.users:
            yield RetireUser(user, id=id, source="config")
    for kind in old.catalog | new.catalog:
        if new.catalog.get(kind) != old.catalog.get(kind):
            yield SetOffers(kind, new.catalog.get(kind, {}), id=id, source="config")


def _check_epoch(rule: EpochRule, key: str) -> None:
    with blaming(f"{key}.timezone"):
        time_zone(rule.timezone)
    if rule.every is not None:
        with blaming(f"{key}.every"):
            if duration_seconds(rule.every) > LONGEST_SECONDS:
                raise ValueError("an epoch lasts at most 100 years")


def _users(pool: schema.Pool, base: Path, limits: Limits, key: str) -> dict[str, AnyValuation]:
    users = {}
    for user, valuation in pool.users.items():
        with blaming(join_key(f"{key}.users", user)):
            users[canonical(check_name("a user's name", user, limits.name_bytes))] = valuation
            _try_code(valuation, base)
    with blaming(f"{key}.default"):
        _try_code(pool.default, base)
    if pool.roster:
        for user, valuation in read_roster(pool.roster, base, limits, f"{key}.roster").items():
            if users.setdefault(user, valuation) is not valuation:
                raise Invalid(join_key(f"{key}.users", user), f"is also in {pool.roster.file}")
    if len(users) > limits.users:
        raise Invalid(f"{key}.users", f"{len(users):,} users; limits.users is {limits.users:,}")
    return users


def _try_code(valuation: AnyValuation | None, base: Path) -> None:
    if not isinstance(valuation, Custom):
        return
    if msgspec.json.decode(msgspec.json.encode(valuation.options)) != valuation.options:
        raise ValueError("`options` are journaled as JSON, so they cannot hold dates, inf or nan")
    search_beside(base.resolve())
    try:
        valuation.build()
    except (Exception, SystemExit) as error:
        raise ValueError(f"the factory failed: {type(error).__name__}: {error}") from None
