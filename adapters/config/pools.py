"""From a pool's section of the file to its definition, and from an edit to control messages."""

import codecs
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import msgspec

from adapters.config import schema
from adapters.config.catalog import read_catalog
from adapters.config.roster import read_roster, roster_headings
from adapters.factories import search_beside
from allocator.errors import quote
from allocator.messages.control import (
    Control,
    RetireUser,
    SetOffers,
    SetOptions,
    SetQuota,
    SetUser,
    first_start,
)
from allocator.messages.definition import (
    Definition,
    Options,
    check_epoch,
    check_options,
    check_quota,
)
from allocator.messages.limits import Limits
from allocator.messages.quotas import Quota, quota_name
from allocator.messages.validation import Invalid, blaming, join_key
from allocator.names import canonical, check_name
from allocator.roster import Roster
from allocator.valuations.specs import AnyValuation, Custom

_POOL_NAME = re.compile(r"[A-Za-z0-9_-]{1,100}")


def define(name: str, pool: schema.Pool, base: Path, limits: Limits) -> Definition:
    """Check a pool's section, and read its roster and catalog from files relative to `base`."""
    key = join_key("pools", name)
    if not _POOL_NAME.fullmatch(name):
        raise Invalid(key, "a pool's name is up to 100 letters, digits, `_` and `-`")
    check_epoch(pool.epoch, f"{key}.epoch")
    for section, source in (("roster", pool.roster), ("catalog", pool.catalog)):
        with blaming(f"{key}.{section}.encoding"):
            check_encoding(source.encoding if source else None)
    quotas = _quotas(pool, limits, f"{key}.quotas")
    users = _users(pool, quotas, base, limits, key)
    given = {key: getattr(pool, key) for key in Options.__struct_fields__ if key != "limits"}
    options = Options(**given, limits=limits)
    check_options(options, key)
    for quota, spec in quotas.items():
        check_quota(spec, options, users, join_key(f"{key}.quotas", quota))
    definition = Definition(users, {}, options, quotas)
    if pool.catalog is None:
        return definition
    roster = Roster(name, first_start(definition))
    of_roster = (
        roster_headings(pool) if pool.roster and pool.roster.file == pool.catalog.file else []
    )
    catalog, costs = read_catalog(pool.catalog, base, roster, f"{key}.catalog", of_roster)
    return Definition(users, catalog, options, quotas, costs)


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
    # Before the users, so that a new one takes nothing that waits outside their quotas.
    for name in old.quotas | new.quotas:
        if new.quotas.get(name) != old.quotas.get(name):
            yield SetQuota(name, new.quotas.get(name), id=id, source="config")
    for user, valuation in new.users.items():
        if valuation != old.users.get(user):
            stays_retired = user in old.users or user in paused
            yield SetUser(user, valuation, stays_retired, id=id, source="config")
    for user in old.users:
        if user not in new.users:
            yield RetireUser(user, id=id, source="config")
    for kind in old.catalog | new.catalog:
        offers, costs = new.catalog.get(kind), new.costs.get(kind)
        if (offers, costs) != (old.catalog.get(kind), old.costs.get(kind)):
            yield SetOffers(kind, offers or {}, costs=costs, id=id, source="config")


def _quotas(pool: schema.Pool, limits: Limits, key: str) -> dict[str, Quota]:
    if len(pool.quotas) > limits.quotas:
        raise Invalid(key, f"{len(pool.quotas):,} quotas; limits.quotas is {limits.quotas:,}")
    quotas = {}
    for name, quota in pool.quotas.items():
        try:
            quotas[quota_name(name, limits.name_bytes)] = quota
        except ValueError as error:
            raise Invalid(join_key(key, name), str(error)) from None
    return quotas


def _users(
    pool: schema.Pool, quotas: dict[str, Quota], base: Path, limits: Limits, key: str
) -> dict[str, AnyValuation]:
    """The pool's users. The amounts that a roster gives them go into `quotas`."""
    users = {}
    for user, valuation in pool.users.items():
        with blaming(join_key(f"{key}.users", user)):
            users[canonical(check_name("a user's name", user, limits.name_bytes))] = valuation
            _try_code(valuation, base)
    with blaming(f"{key}.default"):
        _try_code(pool.default, base)
    if pool.roster:
        own = [name for name, quota in quotas.items() if quota.amount is None]
        listed, amounts = read_roster(pool, pool.roster, base, limits, f"{key}.roster", own)
        for name, table in amounts.items():
            with blaming(join_key(f"{key}.quotas", name)):
                quotas[name] = _with_amounts(quotas[name], table, pool.roster.file)
        for user, valuation in listed.items():
            if users.setdefault(user, valuation) is not valuation:
                raise Invalid(join_key(f"{key}.users", user), f"is also in {pool.roster.file}")
    if len(users) > limits.users:
        raise Invalid(f"{key}.users", f"{len(users):,} users; limits.users is {limits.users:,}")
    return users


def _with_amounts(quota: Quota, table: dict[str, float], file: str) -> Quota:
    """A quota with a roster's amounts. One number in `each` still serves for everyone else."""
    if not isinstance(quota.each, dict):
        return msgspec.structs.replace(quota, each=table, others=quota.each)
    for user in quota.each.keys() & table.keys():
        raise ValueError(f"the amount of {quote(user)} is also in {file}")
    return msgspec.structs.replace(quota, each=quota.each | table)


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
