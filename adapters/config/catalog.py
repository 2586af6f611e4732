"""A catalog: the standing offers and costs of each kind of arrival, from a table."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from adapters.config.schema import TableSource
from adapters.config.tables import (
    NO_MATRIX,
    at_line,
    doubt_twins,
    name_in,
    open_table,
    say_understood,
    unused_numbers,
)
from adapters.files.costs import add_costs, costs_in, warn_of_missing_costs
from adapters.files.table_logs import add_offer, offer_in
from allocator.engine.admission import counted_offers
from allocator.messages.decoding import Decoder
from allocator.messages.quotas import Costs
from allocator.roster import Roster
from allocator.valuations.base import Offers

_REQUIRED = "user", "kind", "offer"
CATALOG_ROLES = *_REQUIRED, "topic"


def read_catalog(
    source: TableSource, base: Path, roster: Roster, key: str, of_roster: Collection[str]
) -> tuple[dict[str, Offers], dict[str, Costs]]:
    """Read each kind's standing offers and costs from a table, and check them against the pool.

    `of_roster` are the headings that the pool's roster reads, if it has the same file.
    """
    limits = roster.options.limits
    decoder = Decoder(limits)

    def takes_topics(name: str) -> bool:
        valuation = roster.users[name].valuation if name in roster.users else roster.options.default
        return valuation is not None and dict in valuation.offer_types

    catalog: dict[str, dict[str, Any]] = {}
    costs: dict[str, dict[str, Any]] = {}
    quotas = [name for name, terms in roster.quotas.by_name.items() if terms.is_by_cost]
    with open_table(source, base, limits, key, _REQUIRED, ["topic"], quotas) as (table, columns):
        of_costs = {name: at for name, at in columns.items() if name not in CATALOG_ROLES}
        if unused := [table.name(at) for at in unused_numbers(table, columns.values(), of_roster)]:
            table.file.warn(
                0, f"the catalog does not use {', '.join(unused)}; `ignore` confirms that"
            )
        warn_of_missing_costs(table, quotas, of_costs, "the arrivals")
        places = columns["user"], columns["offer"], columns.get("topic")
        user_lines: dict[str, int] = {}
        kind_lines: dict[str, int] = {}
        for row in table.entries([columns["offer"], *of_costs.values()], roster.users):
            with at_line(table, row.line):
                kind, own = name_in(table, row, columns["kind"]), dict[str, Any]()
                kind_lines.setdefault(kind, row.line)
                offers = catalog.setdefault(kind, {})
                if offer := offer_in(table, row, *places, takes_topics):
                    user_lines.setdefault(offer[0], row.line)
                    add_offer(own, offer)
                    counted_offers(roster, decoder.to_offers(own))
                    add_offer(offers, offer)
                    if charged := costs_in(row, of_costs):
                        add_costs(costs.setdefault(kind, {}), offer[0], charged)
                if len(catalog) > limits.kinds:
                    raise ValueError(f"more kinds than limits.kinds, which is {limits.kinds:,}")
        doubt_twins(table, "users", user_lines, roster.users)
        doubt_twins(table, "kinds", kind_lines)
        counts = f"{len(catalog):,} kind(s), {len(user_lines):,} user(s)"
        say_understood(table, "a catalog", columns, counts)
        is_row_a_user = len(user_lines) == len(table.first_rows) > 1
        if is_row_a_user and "kind" in source.columns and not table.holds_words(columns["kind"]):
            table.file.warn(0, f"the kinds are numbers, and each user has one row. {NO_MATRIX}")
    for kind, offers in catalog.items():
        roster.catalog[kind] = counted_offers(roster, decoder.to_offers(offers))
        roster.set_costs(kind, costs.get(kind, {}), merge=False)
    return roster.catalog, roster.costs
