"""What a user says about a file, by flags or by keys, and how to tell them what to say."""

import csv
import io
import json
import math
import shlex
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from adapters.errors import UsageError
from adapters.files.rows import tidy
from allocator.errors import quote, suggest
from allocator.names import canonical

Mark: TypeAlias = Literal[".", ","]
Totals: TypeAlias = Literal["keep", "drop"]
DateOrder: TypeAlias = Literal["day-first", "month-first"]
# Followed by a quota's name, this is the role of the column that holds its costs.
COST_ROLE = "costs."


@dataclass(frozen=True)
class Layout:
    """What the user has said about how to read a file. Whatever is left unsaid is detected."""

    encoding: str | None = None
    decimal: Mark | None = None
    # Headings by their role. An empty one says that no column has the role.
    columns: Mapping[str, str] = field(default_factory=dict)
    # Headings of columns to leave out, and of those that hold amounts however they look.
    ignored: Sequence[str] = ()
    kept: Sequence[str] = ()
    header: Sequence[str] = ()
    transpose: bool = False
    sheet: str | None = None
    values: Mapping[str, float] = field(default_factory=dict)
    totals: Totals | None = None
    ignore_case: bool = False
    dates: DateOrder | None = None
    # The offer of a pair that a log's table leaves blank or out.
    otherwise: float | None = None
    # Whether this comes from a configuration, so that advice names keys and not flags.
    in_config: bool = False

    @property
    def table_options(self) -> list[str]:
        """The names of the options in use that only a table can have."""
        given = {
            "columns": self.columns or self.ignored or self.kept,
            "header": self.header,
            "transpose": self.transpose,
            "sheet": self.sheet,
            "values": self.values,
            "otherwise": self.otherwise,
        }
        return [name for name, value in given.items() if value]

    def option(self, name: str, value: str | Sequence[str] | Mapping[str, object] = "") -> str:
        """The flag or key, ready to be pasted."""
        if self.in_config and isinstance(value, Mapping) and "ignore" in value:
            name, value = "ignore", [str(value["ignore"])]
        if self.in_config:
            return f"{name} = {_as_toml(value)}" if value else f"`{name}`"
        if isinstance(value, Mapping):
            value = [f"{key}={each}" for key, each in value.items()]
        text = value if isinstance(value, str) else _joined(value)
        return f"--{name} {shlex.quote(text)}" if text else f"--{name}"


def split_list(flag: str, text: str) -> list[str]:
    """Split a flag's value at its commas. An item that holds a comma is in double quotes."""
    try:
        items = next(csv.reader([text], skipinitialspace=True, strict=True))
    except csv.Error:
        raise UsageError(f"{flag}: cannot read {quote(text)} as a list with commas") from None
    return [canonical(tidy(item)) for item in items]


def parse_columns(
    texts: Iterable[str], roles: Collection[str]
) -> tuple[dict[str, str], list[str], list[str]]:
    """Parse `--columns` into the headings by role, those to ignore and those to keep."""
    columns: dict[str, str] = {}
    lists: dict[str, list[str]] = {"ignore": [], "keep": []}
    for item in (item for text in texts for item in split_list("--columns", text)):
        role, sign, title = (part.strip() for part in item.partition("="))
        is_cost = role.startswith(COST_ROLE) and COST_ROLE in roles
        role, known = role if is_cost else role.lower(), [*roles, *lists]
        if not sign:
            raise UsageError(f"--columns: expected ROLE=HEADING, as in id=paper, not {quote(item)}")
        if role not in known and not is_cost:
            hint = suggest(role, known) or f"; the roles are {', '.join(known)}"
            raise UsageError(f"--columns: {quote(role)} is not a role{hint}")
        if role in lists:
            lists[role].append(title)
        elif columns.setdefault(role, title) != title:
            raise UsageError(f"--columns: {role} is given twice")
    return columns, lists["ignore"], lists["keep"]


def parse_values(texts: Iterable[str]) -> dict[str, float]:
    """Parse `--values` into the number that each word stands for."""
    pairs = []
    for item in (item for text in texts for item in split_list("--values", text)):
        word, _, number = item.rpartition("=")
        try:
            pairs.append((word, float(number)))
        except ValueError:
            pairs.append(("", math.nan))
        if not pairs[-1][0]:
            raise UsageError(f"--values: expected WORD=NUMBER, as in yes=2, not {quote(item)}")
    try:
        return checked_values(pairs)
    except ValueError as error:
        raise UsageError(f"--values: {error}") from None


def checked_values(pairs: Iterable[tuple[str, float]]) -> dict[str, float]:
    """Check the numbers that words stand for, and key them without case, as cells are looked up."""
    values: dict[str, float] = {}
    for word, number in pairs:
        if not math.isfinite(number):
            raise ValueError(f"{quote(word)} must stand for a finite number")
        if values.setdefault(canonical(tidy(word)).casefold(), number) != number:
            raise ValueError(f"{quote(word)} is given twice")
    return values


def _joined(items: Sequence[str]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(items)
    return text.getvalue()


def _as_toml(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{_as_toml(key)} = {_as_toml(each)}" for key, each in value.items())
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False)
