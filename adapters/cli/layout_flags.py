"""The flags that say how a file is laid out, declared once for every command that reads one."""

import enum
import functools
import inspect
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from typer import Option

from adapters.errors import UsageError

if TYPE_CHECKING:
    from adapters.files.layout import Layout

Command: TypeAlias = Callable[..., None]


class Decimal(enum.StrEnum):
    """The choices of `--decimal`."""

    point = "."
    comma = ","


class Totals(enum.StrEnum):
    """The choices of `--totals`."""

    keep = enum.auto()
    drop = enum.auto()


class Dates(enum.StrEnum):
    """The choices of `--dates`."""

    day_first = "day-first"
    month_first = "month-first"


def _layout(
    roles: Collection[str] | None,
    *,
    columns: Annotated[
        list[str] | None,
        Option(metavar="ROLE=HEADING,...", help="Which headings mean what, as in id=paper."),
    ] = None,
    header: Annotated[
        str | None, Option(metavar="HEADING,...", help="The headings of a table that has none.")
    ] = None,
    transpose: Annotated[
        bool, Option("--transpose", help="Swap the table's rows and columns.")
    ] = False,
    sheet: Annotated[str | None, Option(metavar="NAME", help="Which sheet of a workbook.")] = None,
    values: Annotated[
        list[str] | None,
        Option(metavar="WORD=NUMBER,...", help="Words that stand for numbers, as in yes=2,no=0."),
    ] = None,
    totals: Annotated[Totals | None, Option(help="For rows that look like totals.")] = None,
    ignore_case: Annotated[
        bool, Option("--ignore-case", help="Names that differ only in case are the same.")
    ] = False,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The file's code page, if not detected.")
    ] = None,
    decimal: Annotated[Decimal | None, Option(help="A table's decimal mark, if ambiguous.")] = None,
    dates: Annotated[Dates | None, Option(help="How to read a date such as 03/04/2026.")] = None,
    otherwise: Annotated[
        float | None, Option(metavar="OFFER", help="For a pair that a table leaves blank or out.")
    ] = None,
) -> "Layout":
    """Make a `Layout` from the flags. This signature is also where the flags are declared."""
    from adapters.files.layout import COST_ROLE, Layout, parse_columns, parse_values, split_list
    from adapters.files.log_layout import ROLES, TIMED_ROLES
    from allocator.valuations.base import LARGEST_NUMBER, SMALLEST_NUMBER

    if otherwise and not SMALLEST_NUMBER <= otherwise <= LARGEST_NUMBER:
        span = f"from {SMALLEST_NUMBER} to {LARGEST_NUMBER}"
        raise UsageError(f"--otherwise must be a number {span}, not {otherwise}")
    return Layout(
        encoding,
        None if decimal is None else "." if decimal is Decimal.point else ",",
        *parse_columns(columns or (), roles or (*ROLES, "forbid", *TIMED_ROLES, COST_ROLE)),
        header=split_list("--header", header) if header else (),
        transpose=transpose,
        sheet=sheet,
        values=parse_values(values or ()),
        totals=None if totals is None else "keep" if totals is Totals.keep else "drop",
        ignore_case=ignore_case,
        dates=None if dates is None else "day-first" if dates is Dates.day_first else "month-first",
        otherwise=otherwise,
    )


def with_layout_flags(roles: Collection[str] | None = None) -> Callable[[Command], Command]:
    """Puts the flags in the place of a command's parameter `layout`. `roles` default to a log's."""
    flags = list(inspect.signature(_layout).parameters.values())[1:]
    if roles is not None:  # Only a log has times and offers.
        flags = [flag for flag in flags if flag.name not in ("dates", "otherwise")]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            layout = _layout(roles, **{flag.name: arguments.pop(flag.name) for flag in flags})
            command(**arguments, layout=layout)

        own = [x for x in inspect.signature(command).parameters.values() if x.name != "layout"]
        run.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in (*own, *flags)}
        return run

    return decorate
