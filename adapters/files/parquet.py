"""Rows from a Parquet file."""

from collections.abc import Iterator
from typing import Any

from adapters.errors import UsageError, require_extra
from adapters.files.grid import Grid
from adapters.files.rows import Row, as_cell
from adapters.files.text import TextFile, Unreadable

_BATCH_CELLS = 20_000


class Parquet(Grid):
    """Reads a Parquet file as rows, a batch at a time, with the columns' names as row 0."""

    format = "Parquet"
    has_headings = True

    def __init__(self, file: TextFile) -> None:
        require_extra("pyarrow", "parquet", f"{file.name} is a Parquet file, which")
        from pyarrow import parquet  # type: ignore[import-untyped]

        path = file.saved()
        try:
            self._source = file.closing(parquet.ParquetFile(path, page_checksum_verification=True))
            metadata, schema = self._source.metadata, self._source.schema_arrow
            groups = map(metadata.row_group, range(metadata.num_row_groups))
            size = sum(group.total_byte_size for group in groups)
            index = (schema.pandas_metadata or {}).get("index_columns", [])
            self._names: list[str] = list(schema.names)
            # pandas stores its index last, and writes it first in a CSV file.
            self._order = sorted(range(len(schema)), key=lambda at: self._names[at] not in index)
        except Exception as error:  # Arrow has errors of many types for damage.
            raise UsageError(f"{file.name}: {_damaged(error)}") from None
        file.check_expansion(size)

    def read(self) -> Iterator[Row]:
        names = (self._names[at] for at in self._order)
        yield Row(0, ["" if x.startswith("__index_level_") else as_cell(x) for x in names])
        line = 0
        for columns in self._batches():
            for values in zip(*columns, strict=True):
                line += 1
                yield Row(line, [as_cell(value) for value in values])

    def _batches(self) -> Iterator[list[list[Any]]]:
        size = 1 + _BATCH_CELLS // max(1, len(self._order))
        try:
            for batch in self._source.iter_batches(size, use_threads=False):
                batch.validate(full=True)
                yield [_values(batch.column(at)) for at in self._order]
        except Exception as error:
            raise Unreadable(_damaged(error)) from None


def _values(column: Any) -> list[Any]:
    if str(column.type) == "float":
        # By way of its shortest text, so that a 32-bit 0.9 stays 0.9.
        column = column.cast("string").cast("double")
    elif str(column.type).endswith("[ns]"):
        column = column.cast("string")  # Python's own times have no nanoseconds.
    return list(column.to_pylist())


def _damaged(error: Exception) -> str:
    return f"the Parquet file is damaged: {str(error).strip()[:200]}"
