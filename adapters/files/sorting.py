"""Sorting in bounded memory: runs go to a temporary file, and are merged from there."""

import contextlib
import heapq
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any, TypeVar

from adapters.errors import Failure, explain

Item = TypeVar("Item", bound=tuple[Any, ...])

_RUN_BYTES = 48 << 20
# The merge holds one block of each run.
_BLOCKS_IN_A_RUN = 500


def in_order(sized_items: Iterable[tuple[Item, int]]) -> Iterator[Item]:
    """Sort items that may not fit in memory. Each comes with about how many bytes it takes."""
    run: list[Item] = []
    runs: list[list[int]] = []
    size = 0
    try:
        with contextlib.ExitStack() as cleanup:
            file = None
            for item, item_bytes in sized_items:
                run.append(item)
                size += item_bytes
                if size > _RUN_BYTES:
                    file = file or cleanup.enter_context(tempfile.TemporaryFile())
                    runs.append(_write(file, run))
                    size = 0
            if file is None:
                yield from sorted(run)
            else:
                runs.append(_write(file, run))
                yield from heapq.merge(*(_read(file, starts) for starts in runs))
    except OSError as error:
        problem = f"cannot sort the table in {tempfile.gettempdir()}: {explain(error)}"
        raise Failure(f"{problem}; TMPDIR names another folder") from None


def _write(file: IO[bytes], run: list[Item]) -> list[int]:
    """Sort a run, write it out and empty it. Returns where its blocks start."""
    run.sort()
    starts, length = [], 1 + len(run) // _BLOCKS_IN_A_RUN
    for first in range(0, len(run), length):
        starts.append(file.tell())
        pickle.dump(run[first : first + length], file)
    run.clear()
    return starts


def _read(file: IO[bytes], starts: list[int]) -> Iterator[Any]:
    for start in starts:
        file.seek(start)
        yield from pickle.load(file)
