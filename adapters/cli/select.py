"""`allocator select`."""

import sys
from pathlib import Path

from adapters import wording
from adapters.cli import summary
from adapters.cli.log_source import open_text
from adapters.cli.progress import progress
from adapters.errors import UsageError
from adapters.files.items import read_items
from adapters.files.layout import Layout
from adapters.files.output import print_json
from adapters.logs import printable
from adapters.replay.findings import counted, say_understood
from allocator import Partition, Selection, Uniform
from allocator import select as greedy
from allocator.messages.limits import Limits


def select(
    path: Path,
    k: int | None,
    group: str | None,
    per_group: int | None,
    as_json: bool,
    layout: Layout,
    fill_down: bool,
) -> None:
    """Choose greedily from a table of items, and print the choice with its proven ratio."""
    if k is None and group is None:
        raise UsageError("say how many to select: --k K, --group COLUMN --per-group N, or both")
    if per_group is not None and group is None:
        raise UsageError("--per-group needs --group")
    with (
        open_text(path, Limits(), layout.encoding) as file,
        progress("Reading", lambda: (file.progress.bytes_read, file.size_bytes)),
    ):
        items = read_items(file, group, layout, fill_down)
    counts = f"{counted(len(items.ids), 'item')}, {counted(items.matrix.shape[1], 'topic')}"
    counts += f", {counted(len(set(items.groups)), 'group')}" if group else ""
    say_understood(file.name, items.description, counts)
    partition = Partition(items.groups, 1 if per_group is None else per_group, k)
    picks: list[int] = []
    with progress("Selecting", lambda: (len(picks), k)):
        matroid = partition if group else Uniform(k or 0)
        chosen = greedy(items.matrix, matroid, on_pick=picks.append)
    ids = [items.ids[item] for item in chosen.selected]
    if as_json:
        fields = {
            name: getattr(chosen, name) for name in ("value", "ratio", "upper_bound", "bounds")
        }
        print_json(sys.stdout, {"selected": ids, **fields})
    else:
        _print(chosen, ids, len(items.ids))


def _print(chosen: Selection, ids: list[str], count: int) -> None:
    screen, grid = summary.console(sys.stdout), summary.table("id", "gain", "discriminant")
    for id, gain, discriminant in zip(ids, chosen.gains, chosen.discriminants, strict=True):
        grid.add_row(
            printable(id), wording.amount(gain), f"{discriminant:.3g}" if discriminant else "-"
        )
    screen.print(
        f"Selected {len(ids):,} of {count:,} items, worth {wording.amount(chosen.value)}",
        style="bold",
    )
    screen.print(grid)
    screen.print(
        f"That is at least {wording.percent(chosen.ratio)} of the best selection: "
        f"none is worth more than {wording.amount(chosen.upper_bound, up=True)}."
    )
