"""Which format of table a file has."""

from collections.abc import Callable

from adapters.errors import UsageError
from adapters.files.delimited import delimited_grids
from adapters.files.grid import Grid
from adapters.files.layout import Layout
from adapters.files.npy import Matrix
from adapters.files.parquet import Parquet
from adapters.files.text import TextFile
from adapters.files.workbook import sheets_of

_BINARY: dict[str, Callable[[TextFile, Layout], list[Grid]]] = {
    "a workbook": sheets_of,
    "a Parquet file": lambda file, _: [Parquet(file)],
    "a NumPy matrix": lambda file, _: [Matrix(file)],
}


def grids_of(file: TextFile, layout: Layout, trim: bool = True) -> list[Grid]:
    """Each way in which the file could be read as rows."""
    reader = _BINARY.get(file.binary or "")
    if layout.sheet and reader is not sheets_of:
        raise UsageError(f"{file.name} is not a workbook, so {layout.option('sheet')} cannot apply")
    return reader(file, layout) if reader else delimited_grids(file, trim)
