"""`allocator export` and `allocator report`, which read the journal."""

import asyncio
import contextlib
import sys
from collections.abc import AsyncIterator, Sequence
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from adapters import wording
from adapters.cli import summary
from adapters.config.load import Config, load_config
from adapters.errors import Failure, UsageError
from adapters.factories import encode_json
from adapters.files.output import open_output, refuse_overwriting, write_rows
from adapters.journal import export as exporting
from adapters.journal.epoch_report import EpochReport, report_epoch
from adapters.journal.export import What, export_after, export_epoch
from adapters.journal.integrity import check_whole
from adapters.journal.protocol import Journal, again_if_pruned
from adapters.journal.reading import epoch_number, has_epoch
from adapters.journal.stores import closing, open_to_read
from adapters.logs import printable
from adapters.report.epochs import USER_HEADINGS, cards_of, facts_of, user_cells
from adapters.report.markup import Html, document
from allocator.errors import quote
from allocator.names import canonical

_MOST_USERS = 50
# Until an export has written anything it can start again, so it holds this much back.
_HELD_BACK_BYTES = 1 << 18


class _Described(NamedTuple):
    """All that is kept of an epoch, so that pools need not be in memory together."""

    report: EpochReport
    facts: list[str]
    cards: Html


@contextlib.asynccontextmanager
async def open_journals(
    config: Config, only: str | None, epoch: int | None = None
) -> AsyncIterator[dict[str, Journal]]:
    """The journals that are not empty, by pool, open to read while the block runs."""
    async with closing(await open_to_read(config.state_directory, config.cluster())) as store:
        # A pool that has left the configuration can still be asked for by name.
        if only not in (stored := await store.pools()):
            config.check_pool(only)
        journals = {}
        for pool in [only] if only else config.pools:
            _, last = await check_whole(pool, journal := await store.journal(pool))
            if last:
                journals[pool] = journal
        if config.file.cluster.servers and not stored:
            raise Failure(f"{config.journal_place} holds no pool; see cluster.name")
        if epoch is not None:
            # A pool that has had no such epoch is left out, unless that leaves none.
            have = {
                pool: journal
                for pool, journal in journals.items()
                if await again_if_pruned(partial(has_epoch, journal, epoch))
            }
            journals = have or journals
        yield journals


def export(
    config_file: Path,
    state: str | None,
    only: str | None,
    what: What,
    epoch: int | None,
    after: int | None,
) -> None:
    """Write the journal's log, decisions or ended epochs to standard output as JSON Lines."""
    config = load_config(config_file, {"state.directory": state})
    if after is not None and not only and len(config.pools) > 1:
        raise UsageError("each pool counts its own `seq`, so --after needs --pool")

    async def begin(pool: str, journal: Journal) -> tuple[bytearray, AsyncIterator[bytes]]:
        """A pool's first lines, and the rest."""
        lines, first = exporting.export(journal, pool, what), bytearray()
        if after is not None:
            lines = export_after(journal, after)
        elif epoch is not None:
            lines = export_epoch(journal, pool, what, await epoch_number(journal, epoch))
        async for some in lines:
            first += some
            if len(first) >= _HELD_BACK_BYTES:
                break
        return first, lines

    async def run() -> None:
        async with open_journals(config, only, epoch) as journals:
            with open_output(Path("-")) as output:
                for pool, journal in journals.items():
                    first, rest = await again_if_pruned(partial(begin, pool, journal))
                    output.write(first)
                    async for some in rest:
                        output.write(some)

    asyncio.run(run())


def report(
    config_file: Path,
    state: str | None,
    only: str | None,
    epoch: int | None,
    user: str | None,
    form: Literal["text", "json", "csv"] | Path,
) -> None:
    """Report on one epoch of each pool as text, JSON or CSV, or as HTML if `form` is a path."""
    config, name = load_config(config_file, {"state.directory": state}), user and canonical(user)
    refuse_overwriting([form] if isinstance(form, Path) else [], config.inputs())
    is_page = isinstance(form, Path)

    async def read_one(pool: str, journal: Journal) -> _Described:
        number = await epoch_number(journal, epoch)
        read = await report_epoch(journal, pool, number, name, has_charts=is_page)
        return _Described(read.report, facts_of(read), cards_of(read) if is_page else Html())

    async def read() -> list[_Described]:
        async with open_journals(config, only, epoch) as journals:
            return [await again_if_pruned(partial(read_one, *each)) for each in journals.items()]

    epochs = [each for each in asyncio.run(read()) if each.report.users or not user]
    reports = [each.report for each in epochs]
    if not reports:
        raise UsageError(
            f"the journal has no user {quote(user)}" if user else "the journal is empty"
        )
    if isinstance(form, Path):
        page = document("Allocation report", [each.cards for each in epochs])
        with open_output(form) as file:
            file.write(page.encode(errors="replace"))
    elif form == "json":
        sys.stdout.buffer.write(encode_json({"pools": {x.pool: x for x in reports}}) + b"\n")
    elif form == "csv":
        _write_table(reports)
    else:
        for each in epochs:
            _print(each.report, each.facts)


def _write_table(reports: list[EpochReport]) -> None:
    figures = ["wins", "welfare", "spent", "budget", "remaining", "capacity", "open", "retired"]
    if any(view.minimum is not None for each in reports for view in each.users):
        figures += "minimum", "shortfall"
    rows: list[Sequence[object]] = [
        ("pool", "epoch", "started_at", "ended_at", "user", "valuation", *figures)
    ]
    for each in reports:
        about = each.pool, each.epoch, each.started_at, each.ended_at
        rows += [
            (*about, view.user, wording.kind(view.spec), *(getattr(view, x) for x in figures))
            for view in each.users
        ]
    write_rows(sys.stdout.buffer, rows)


def _print(report: EpochReport, facts: list[str]) -> None:
    screen = summary.console(sys.stdout)
    screen.print(summary.describe(report.certificate))
    screen.print(*map(printable, facts), "", sep="\n")
    if off_plan := [each for each in report.plans if each.standing != "on_plan"]:
        screen.print(summary.plans(off_plan, "; --json lists all"), "", sep="\n")
    if report.quotas:
        screen.print(summary.quotas(report.quotas, "; --json lists all"), "", sep="\n")
    grid = summary.table(*USER_HEADINGS, text_columns=2)
    for view in report.users[:_MOST_USERS]:
        grid.add_row(*map(printable, user_cells(view)))
    screen.print(grid)
    if len(report.users) > _MOST_USERS:
        screen.print(f"  and {len(report.users) - _MOST_USERS:,} more; --csv lists all")
    if report.won:
        screen.print(f"\n  {'seq':>8}  {'gain':>10}  won")
        for win in report.won:
            print(f"  {win.seq:>8}  {wording.amount(win.gain):>10}  {printable(win.id)}")
    screen.print()
